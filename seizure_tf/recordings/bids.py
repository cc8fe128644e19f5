"""What the names and the tables of a BIDS folder say about a recording."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

from seizure_tf.errors import InputError
from seizure_tf.phrases import some_of
from seizure_tf.recordings.cells import content_lines, find_dialect, is_missing
from seizure_tf.recordings.channels.units import is_plausible, microvolts_per, typical_amplitude
from seizure_tf.recordings.recording import Channel, Recording
from seizure_tf.recordings.text import names_in, while_unchanged

_OTHER_MODALITY = re.compile(r"ecg|ekg|emg|eog|mov|motion|acc|meg|nirs|physio|stim|ppg|eda|resp|beh|func")
_IMPLANTED = ("SEEG", "ECOG", "DBS", "IEEG")
# From a recording up to its data set: the modality, the session, the subject and the root.
_LEVELS = 4


def entities(name: str) -> dict[str, str]:
    """`sub-01_task-rest_eeg.edf` gives `{"sub": "01", "task": "rest"}`."""
    return dict(re.findall(r"(?:^|_)([a-z]+)-([^_.]+)", name))


def is_other_modality(path: Path) -> bool:
    """Whether the file holds what was recorded beside the EEG, such as the ECG or motion."""
    suffix = path.name.partition(".")[0].rpartition("_")[2]
    if "sub" not in entities(path.name) or suffix in ("eeg", "ieeg"):
        return False
    folder = path.parent.name if path.parent.parent.name.startswith(("sub-", "ses-")) else None
    return suffix == folder or any(_OTHER_MODALITY.fullmatch(name or "") for name in (suffix, folder))


def sidecar(path: Path, ending: str) -> Path | None:
    """The file such as `channels.tsv` that applies: beside `path`, or inherited from a folder above."""
    stem = re.sub(r"_(i?eeg|events)$", "", Path(path.name.removesuffix(".gz")).stem)
    if (own := path.with_name(f"{stem}_{ending}")).is_file():
        return own
    mine = entities(path.name)
    for folder in path.absolute().parents[: _LEVELS if "sub" in mine else 0]:
        by_subject = _inheritable(folder, ending)
        names = (*by_subject.get(None, ()), *by_subject.get(mine["sub"], ()))
        if shared := [name for name in names if entities(name).items() <= mine.items()]:
            return folder / max(shared, key=len)
        if not re.match(r"(sub|ses)-|i?eeg$", folder.name):
            break
    return None


@while_unchanged
def _inheritable(folder: Path, ending: str) -> dict[str | None, list[str]]:
    """By subject, the files with this ending whose names are otherwise all entities."""
    found: dict[str | None, list[str]] = {}
    for name in names_in(folder, re.compile(rf"([a-z]+-[^_.]+_)*{re.escape(ending)}")):
        found.setdefault(entities(name).get("sub"), []).append(name)
    return found


def with_channel_table(recording: Recording) -> Recording:
    """Follow the type, the unit and the status that `channels.tsv` gives each channel."""
    table = recording.path and sidecar(recording.path, "channels.tsv")
    if not table:
        return recording
    rows = _rows_for(recording.channels, _read_rows(table))
    channels = [_as_listed(c, row) for c, row in zip(recording.channels, rows, strict=True)]
    recording = replace(recording, channels=tuple(channels), companions=(*recording.companions, table))
    if unlisted := [channel.name for channel, row in zip(channels, rows, strict=True) if not row]:
        recording = recording.noted(f"{table.name} does not list {some_of(unlisted)}.")
    return _with_listed_units(recording, [_unit(row) for row in rows], table.name)


def _read_rows(table: Path) -> list[dict[str, str]]:
    lines = [line for _, line in content_lines(table)]
    for place, line in enumerate(lines):
        dialect = find_dialect([line])
        keys = [cell.lower() for cell in dialect.split(line)]
        if "name" in keys and {"type", "status", "units", "unit"} & set(keys):
            return [dict(zip(keys, dialect.split(row), strict=False)) for row in lines[place + 1 :]]
    raise InputError(f"{table} lacks the columns name, type and units. Correct it, or move it away.")


def _rows_for(channels: Sequence[Channel], rows: Sequence[dict[str, str]]) -> list[dict[str, str]]:
    """By name. Converters tidy names, so failing that by a tidy name, or by place if the counts agree."""

    def tidy(name: str) -> str:
        return re.sub(r"^(eeg|pol)\b|-ref$|[\s._]", "", name.casefold())

    exact = {row.get("name", ""): row for row in reversed(rows)}
    tidied = {tidy(name): row for name, row in exact.items()}
    found = [exact.get(channel.name) or tidied.get(tidy(channel.name), {}) for channel in channels]
    in_order = len(rows) == len(channels) and all(a in ({}, b) for a, b in zip(found, rows, strict=True))
    return list(rows) if in_order else found


def _unit(row: Mapping[str, str]) -> str | None:
    unit = row.get("units") or row.get("unit") or ""
    return None if is_missing(unit) else unit


def _as_listed(channel: Channel, row: Mapping[str, str]) -> Channel:
    kind, unusable = row.get("type", "").upper(), channel.unusable
    if row.get("status", "").lower() == "bad":
        unusable = "marked bad in channels.tsv"
    elif not is_missing(kind) and kind not in ("EEG", *_IMPLANTED):
        unusable = f"of type {kind} in channels.tsv"
    unit = channel.unit
    if not microvolts_per(unit) and (unit is None or microvolts_per(_unit(row))):
        unit = _unit(row)
    return replace(channel, unit=unit, unusable=unusable, implanted=channel.implanted or kind in _IMPLANTED)


def _with_listed_units(recording: Recording, listed: Sequence[str | None], table: str) -> Recording:
    """Where the header and the table disagree, the amplitudes decide: converters get both wrong."""
    disputed: dict[tuple[str | None, str | None], list[int]] = {}
    for index, (channel, unit) in enumerate(zip(recording.channels, listed, strict=True)):
        if microvolts_per(unit) and microvolts_per(unit) != microvolts_per(channel.unit):
            disputed.setdefault((channel.unit, unit), []).append(index)
    channels, notes = list(recording.channels), []
    for (own, unit), indices in disputed.items():
        gain = microvolts_per(own) or 1
        amplitude = typical_amplitude(recording, indices, gain) or 0
        if not is_plausible(amplitude * gain) and is_plausible(amplitude * (microvolts_per(unit) or 1)):
            notes.append(
                f"Its header says {own} and {table} says {unit}, which fits the samples and is used."
            )
            channels = [replace(c, unit=unit) if i in indices else c for i, c in enumerate(channels)]
    return replace(recording, channels=tuple(channels)).noted(*notes)
