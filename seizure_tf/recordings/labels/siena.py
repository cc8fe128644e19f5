"""Siena's `Seizures-list-PNxx.txt`: free text, with the clock times of each recording and seizure.

Its slips are read as meant: times past midnight, `16:13.23`, `1 6.49.25`, `PNO6` with a letter O. Three
change a time, and give a note: two times for one edge, an end that is an hour late, and a registration start
that is not the header's.
"""

import re
from dataclasses import dataclass, field
from pathlib import Path

from seizure_tf.errors import InputError
from seizure_tf.intervals import merged
from seizure_tf.recordings.labels.labels import Convention, Labels
from seizure_tf.recordings.recording import Recording
from seizure_tf.recordings.text import names_in, read_lines, trim

_NAME = re.compile(r"seizures?[-_ ]list.*\.txt", re.IGNORECASE)
_LINE = re.compile(
    r"(file\s*name|(registration|seizure)?\s*\d*\s*(start|end)\s*time)\s*:?\s*(.*)", re.IGNORECASE
)
_CLOCK = re.compile(r"(?<![\d.:])(\d ?\d|\d) ?[.:] ?(\d\d) ?[.:] ?(\d\d)(?!\d)([^;\d]*)")
_DAY_S, _HOUR_S = 86_400, 3600


@dataclass
class _Listed:
    """What the list says of one recording. Times are seconds since midnight."""

    start_s: int | None = None
    edges: list[tuple[int, int]] = field(default_factory=list)
    """The line and the time of each seizure's start and end, in turn."""
    notes: list[str] = field(default_factory=list)


def _key(name: str) -> str:
    """The list has PNO6, with a letter, for PN06."""
    return (
        re.sub(r"(?<=pn)o|\s", lambda m: "0" * (m[0] == "o"), name.lower()).removesuffix(".edf").rstrip("-")
    )


def _parse(path: Path) -> dict[str, _Listed]:
    listed: dict[str, _Listed] = {}
    current = None
    for number, line in enumerate(read_lines(path), 1):
        if not (match := _LINE.fullmatch(" ".join(trim(line).split()))):
            if re.match(r"\W*(seizure|start|end)", line, re.IGNORECASE) and _CLOCK.search(line):
                raise _bad(path, number, f"{trim(line)!r} is not understood")
            continue
        whose, edge, value = (match[2] or "").lower(), (match[3] or "").lower(), match[4]
        if not edge:
            current = listed.setdefault(_key(value), _Listed())
        elif current is None:
            raise _bad(path, number, "no file is named above it")
        elif whose == "registration":
            if edge == "start" and current.start_s is None and _CLOCK.search(value):
                current.start_s = _time(path, number, value, current)
        elif (edge == "end") != len(current.edges) % 2:
            raise _bad(path, number, "each seizure needs a start time, and then an end time")
        else:
            current.edges.append((number, _time(path, number, value, current)))
    if not listed:
        raise InputError(f"{path} is not a list as Siena's are: it has no line 'File name:'. Move it away.")
    return listed


def _time(path: Path, number: int, value: str, listed: _Listed) -> int:
    """Of several times, the one in the EEG, or else the first."""
    times = _CLOCK.findall(value)
    chosen = next((time for time in times if "electr" in time[3].lower()), times[0] if times else None)
    hour, minute, second = (int(part.replace(" ", "")) for part in chosen[:3]) if chosen else (99, 0, 0)
    if hour > 24 or minute > 59 or second > 59:
        raise _bad(path, number, f"{value!r} is not a time such as 19.58.36")
    if len(times) > 1:
        listed.notes.append(
            f"{path}, line {number}: of {value!r}, {hour:02}.{minute:02}.{second:02} is used."
        )
    return (_HOUR_S * hour + 60 * minute + second) % _DAY_S


def _entry(listed: dict[str, _Listed], recording: Path) -> _Listed | None:
    """By name. PN01.edf stands for PN01-1.edf where that is the patient's only recording."""
    if (key := _key(recording.name)) in listed:
        return listed[key]
    patient = key.partition("-")[0]
    others = [
        n for n in names_in(recording.parent) if n.lower().endswith(".edf") and _key(n).startswith(patient)
    ]
    return listed.get(patient) if len(others) == 1 else None


def _read(path: Path, recording: Recording | None, seizure_labels: tuple[str, ...]) -> Labels | None:
    assert recording is not None
    assert recording.path is not None
    if not (entry := _entry(_parse(path), recording.path)):
        return None
    if len(entry.edges) % 2:
        raise _bad(path, entry.edges[-1][0], "the seizure has no end time")
    zero_s, seizures = _zero(path, entry, recording), []
    for (_, onset_s), (number, end_s) in zip(entry.edges[::2], entry.edges[1::2], strict=True):
        at_s, length_s = (onset_s - zero_s) % _DAY_S, (end_s - onset_s) % _DAY_S
        if not 0 < length_s < _DAY_S / 2:
            raise _bad(path, number, "the seizure ends before it starts")
        if at_s + length_s > recording.duration_s > at_s and 0 < length_s - _HOUR_S < _HOUR_S / 6:
            length_s -= _HOUR_S
            entry.notes.append(
                f"{path}, line {number}: the seizure would outlast its recording. The hour is taken for a "
                f"slip, which leaves it {length_s} s."
            )
        seizures.append((float(at_s), float(at_s + length_s)))
    return Labels(merged(seizures), notes=tuple(entry.notes))


def _zero(path: Path, entry: _Listed, recording: Recording) -> int:
    """The clock time of the first sample. The list has slips here, so the header's wins where it fits."""
    clock = recording.time_of_day
    header_s = _HOUR_S * clock.hour + 60 * clock.minute + clock.second if clock else None
    if header_s is None and entry.start_s is None:
        raise InputError(f"{path} gives no registration start time for {recording.name}. Add that line.")
    if header_s is None or entry.start_s is None or header_s == entry.start_s:
        return header_s or entry.start_s or 0
    fits = header_s and all((at - header_s) % _DAY_S < recording.duration_s for _, at in entry.edges[::2])
    entry.notes.append(
        f"{path} and the header of {Path(recording.name).name} disagree on when it starts. The "
        f"{'header' if fits else 'list'} is followed."
    )
    return header_s if fits else entry.start_s


def _bad(path: Path, line_number: int, cause: str) -> InputError:
    return InputError(f"{path}, line {line_number}: {cause}. Correct that line.")


CONVENTION = Convention(
    files=lambda path: [path.with_name(name) for name in names_in(path.parent, _NAME)],
    read=_read,
    named=_NAME,
    lists_several=True,
)
