"""`detect --join`'s two tables: `seizures.csv`, with a row for each seizure, and `patients.csv`."""

import csv
import io
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

from seizure_tf.errors import InputError
from seizure_tf.files import write_bytes
from seizure_tf.intervals import Interval, joined, total_s, without
from seizure_tf.recordings.timeline import CONTIGUOUS_S, Break, Timeline, breaks_in

Row = dict[str, Any]

COLUMNS = {
    "seizures.csv": (
        "patient", "start", "duration_s", "confidence", "onset_channels", "side", "files", "onset_s",
    ),
    "patients.csv": (
        "patient", "hours_recorded", "hours_usable", "seizures", "seizure_burden_s",
        "seizure_burden_min_per_h", "longest_seizure_s", "start", "files", "failed_files", "gaps", "overlaps",
    ),
}  # fmt: skip


def placements(timelines: Sequence[Timeline]) -> dict[int, Row]:
    """What `--join` adds to each file's result: whose it is, its start, and a gap or overlap before it."""
    by_patient, placed = defaultdict(list), {}
    for line in timelines:
        by_patient[line.patient].append(line)
    for patient, lines in by_patient.items():
        breaks = {one.files[1]: _break_facts(one) for one in breaks_in(lines)}
        for line in lines:
            for index, file in zip(line.indices, line.files, strict=True):
                start = file.start.isoformat(" ") if line.start and file.start else None
                facts = {"patient": patient, "file": file.name, "start": start}
                placed[index] = facts | {"break": breaks.get(file.name)}
    return placed


def _break_facts(one: Break) -> Row:
    return {"kind": one.kind, "start": _text(one.start), "duration_s": one.duration_s, "after": one.files[0]}


def summarise(results: Iterable[Row]) -> tuple[list[Row], list[Row]]:
    """The rows of both tables, from `detect_files(join=True)`. What two files both hold counts once."""
    by_patient = defaultdict(list)
    for result in results:
        by_patient[result["patient"]].append(result)
    seizures, patients = [], []
    for patient, own in sorted(by_patient.items()):
        examined = [result for result in own if "error" not in result]
        dated = [result for result in examined if result["start"]]
        clocks = [*filter(None, [dated]), *([result] for result in examined if not result["start"])]
        found = [{"patient": patient, **row} for clock in clocks for row in _seizures(clock)]
        recorded_s, usable_s = _covered_s(clocks, "not_recorded"), _covered_s(clocks, "no_signal")
        lengths_s = [row["duration_s"] for row in found]
        kinds = [result["break"]["kind"] for result in own if result["break"]]
        counted = {
            "seizures": len(found),
            "seizure_burden_s": round(sum(lengths_s), 1),
            "seizure_burden_min_per_h": round(60 * sum(lengths_s) / (usable_s or 1), 3),
            "longest_seizure_s": max(lengths_s, default=0),
        }
        seizures += found
        patients.append({
            "patient": patient,
            "hours_recorded": round(recorded_s / 3600, 4),
            "hours_usable": round(usable_s / 3600, 4),
            **(counted if usable_s else dict.fromkeys(counted)),  # a failure must not read as no seizure
            "start": min((result["start"][:19] for result in dated), default=None),
            "files": len(own),
            "failed_files": len(own) - len(examined),
            "gaps": kinds.count("gap"),
            "overlaps": kinds.count("overlap"),
        })  # fmt: skip
    return seizures, patients


def _on_one_clock(results: Sequence[Row]) -> Iterator[tuple[float, Row]]:
    first = results[0]["start"] and datetime.fromisoformat(results[0]["start"])
    for result in results:
        yield (datetime.fromisoformat(result["start"]) - first).total_seconds() if first else 0.0, result


def _covered_s(clocks: Sequence[Sequence[Row]], lacking: str) -> float:
    """The time that any file holds outside its spans of the kind `lacking`."""

    def spans(results: Sequence[Row]) -> Iterator[Interval]:
        for at_s, result in _on_one_clock(results):
            holes = [(span["onset_s"], span["onset_s"] + span["duration_s"]) for span in result[lacking]]
            yield from ((at_s + a, at_s + b) for a, b in without([(0, result["duration_s"])], holes))

    return sum(total_s(joined(spans(results))) for results in clocks)


def _seizures(results: Sequence[Row]) -> list[Row]:
    """Each file lists every seizure that it holds a part of. Those that meet on the clock are one."""
    pieces = [
        (at_s + one["onset_s"], at_s, one, r) for at_s, r in _on_one_clock(results) for one in r["seizures"]
    ]
    rows: list[Row] = []
    first_s = end_s = 0.0
    for onset_s, _, seizure, result in sorted(pieces, key=lambda piece: (round(piece[0], 2), piece[1])):
        # An event ends with its last whole window, so up to a hop before its file does.
        if rows and onset_s <= end_s + 2 * CONTIGUOUS_S and result["file"] not in rows[-1]["files"]:
            if seizure["onset_s"] >= 0:  # else the engine has carried it over from the file before
                end_s = max(end_s, onset_s + seizure["duration_s"])
            rows[-1]["files"].append(result["file"])
        else:
            first_s, end_s = onset_s, onset_s + seizure["duration_s"]
            start, after = result["start"], timedelta(seconds=seizure["onset_s"])
            start = start and _text(datetime.fromisoformat(start) + after)
            rows.append({**seizure, "start": start, "files": [result["file"]]})
        rows[-1]["duration_s"] = round(end_s - first_s, 1)
    return rows


def _text(moment: datetime) -> str:
    return (moment + timedelta(seconds=0.5)).isoformat(" ", "seconds")


def check_tables(folder: Path) -> None:
    """Refuse to replace a table of the user's own, before any work is done."""
    for name, columns in COLUMNS.items():
        path = folder / name
        head = path.read_bytes()[:200].removeprefix(b"\xef\xbb\xbf") if path.is_file() else b""
        if path.exists() and not head.startswith(",".join(columns[:5]).encode()):
            raise InputError(f"{path} is not detect's own, so it is not replaced. Give --out another folder.")


def write_tables(folder: Path, results: Sequence[Row]) -> None:
    for (name, columns), rows in zip(COLUMNS.items(), summarise(results), strict=True):
        table = io.StringIO()
        writer = csv.writer(table, lineterminator="\n")
        writer.writerows([columns, *([_cell(row[column]) for column in columns] for row in rows)])
        # Excel needs the byte order mark to read UTF-8, and some programs trip over it.
        text = table.getvalue()
        write_bytes(folder / name, text.encode("ascii" if text.isascii() else "utf-8-sig", "replace"))


def _cell(value: object) -> object:
    """A name may not start a spreadsheet's formula, even in one that splits cells at semicolons."""
    if isinstance(value, list):
        return ";".join(str(_cell(item)) for item in value)
    if not isinstance(value, str):
        return value
    return re.sub(r"(^|;)(?=[\s\"]*[=+@-])", r"\1'", "".join(c if c.isprintable() else " " for c in value))
