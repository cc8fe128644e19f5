"""The `chbNN-summary.txt` files of CHB-MIT, which list the seizures of each recording."""

import re
from pathlib import Path

from seizure_tf.errors import InputError
from seizure_tf.files import PathLike
from seizure_tf.intervals import Period, merged
from seizure_tf.recordings.labels.labels import Convention, Labels
from seizure_tf.recordings.recording import Recording
from seizure_tf.recordings.text import names_in, read_lines, trim

_ENDING = "-summary.txt"
# A seizure's own number is not read: some lines have none, and one has the wrong one.
_LINE = re.compile(
    r"(file\s+name|number\s+of\s+seizures[^:]*|seizure\s*\d*\s*(start|end)\s+time)\s*:\s*(.*)", re.IGNORECASE
)


def read_summary(path: PathLike) -> dict[str, tuple[Period, ...]]:
    """The seizures in each file that the summary lists, by the file's name.

    Its clock times run past 24 hours or are absent, and are not read. EDF headers have the true ones.
    """
    counts: dict[str, int] = {}
    times: dict[str, list[float]] = {}
    name = None
    for number, line in enumerate(read_lines(path), 1):
        if not (match := _LINE.fullmatch(" ".join(trim(line).split()))):
            continue
        kind, edge, value = match[1].lower(), (match[2] or "").lower(), match[3]
        amount = re.fullmatch(r"(\d{1,9}(?:\.\d+)?)\s*(s|secs?|seconds?)?", value, re.IGNORECASE)
        if kind.startswith("file"):
            name = Path(value).name
            times[name] = []
        elif name is None or amount is None:
            raise _bad(
                path, number, f"{trim(line)!r} needs a file name above it and a number after the colon"
            )
        elif not edge:
            counts[name] = int(float(amount[1]))
        elif (edge == "end") != len(times[name]) % 2 or (
            edge == "end" and float(amount[1]) <= times[name][-1]
        ):
            raise _bad(path, number, "each seizure needs a start time, and then a later end time")
        else:
            times[name].append(float(amount[1]))
    if not times:
        raise InputError(f"{path} is not a CHB-MIT summary: it has no line 'File Name:'. Fetch it again.")
    for name, edges in times.items():
        if len(edges) != 2 * counts.get(name, len(edges) // 2):
            raise InputError(
                f"{path} gives {len(edges)} start and end times for {name}, which does not fit its number of "
                "seizures. Correct it or fetch it again."
            )
    return {name: tuple(map(Period, edges[::2], edges[1::2])) for name, edges in times.items()}


def _bad(path: PathLike, line_number: int, cause: str) -> InputError:
    return InputError(f"{path}, line {line_number}: {cause}. Correct that line or fetch the file again.")


def _read(path: Path, recording: Recording | None, seizure_labels: tuple[str, ...]) -> Labels | None:
    listed, name = read_summary(path), Path(recording.name).name if recording else ""
    return Labels(merged(listed[name])) if name in listed else None


CONVENTION = Convention(
    files=lambda path: [path.with_name(name) for name in names_in(path.parent) if name.endswith(_ENDING)],
    read=_read,
    named=re.compile(f".*{_ENDING}"),
    lists_several=True,
)
