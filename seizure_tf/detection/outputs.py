"""Where results go. Output never replaces an input, nor any file of another kind."""

import os
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Literal

from seizure_tf.errors import InputError
from seizure_tf.files import PathLike, cannot_write
from seizure_tf.recordings.collection import recording_paths
from seizure_tf.recordings.seizures.annotations import events_file
from seizure_tf.scoring.pairs import DETECTIONS_SUFFIX, recording_stem

DEFAULT_FOLDER = "detections"

_KINDS = {
    "tsv": ("--out", b"onset", "a table of events"),
    "html": ("--report", b"<!doctype html", "a report"),
}


def inputs_of(recording: Path | None) -> list[Path]:
    """A recording, and the table that annotates it."""
    if recording is None or not recording.name or not os.path.exists(recording):  # noqa: PTH110 (never raises)
        return []
    return [recording, *filter(None, [events_file(recording)])]


def plan_outputs(
    given: Sequence[Path], out: str | None, report: Path | None, model: Path
) -> dict[Path, Path]:
    """Each recording's TSV file, with every name checked. A folder stands for the recordings in it."""
    unique: dict[str, Path] = {}
    for path in given:
        for found in _recordings_in(path):
            unique.setdefault(os.path.abspath(found), found)  # noqa: PTH100
    recordings = list(unique.values())
    plan = dict(zip(recordings, _tsv_paths(recordings, out), strict=True))
    inputs = _identities([model, *(file for path in recordings for file in inputs_of(path))])
    for tsv in plan.values():
        _check(tsv, "tsv", inputs)
    if report:
        _check(report, "html", inputs)
        if report.resolve() in {tsv.resolve() for tsv in plan.values()}:
            raise InputError(f"--out and --report both name {report}. Give each its own file.")
    return plan


def _recordings_in(path: Path) -> list[Path]:
    if os.path.isdir(path) and path.suffix.lower() != ".mff":  # noqa: PTH112 (never raises)
        with suppress(InputError):  # reading it then says so, and the other recordings go on
            return [
                found for found in recording_paths(path) if not found.name.endswith(DETECTIONS_SUFFIX)
            ] or [path]
    return [path]


def _tsv_paths(recordings: Sequence[Path], out: str | None) -> list[Path]:
    """One file for each recording. `out` is a folder unless it has a suffix and is not one already."""
    target = Path(out or DEFAULT_FOLDER)
    if out and not out.endswith(("/", os.sep)) and not target.is_dir() and (target.suffix or target.exists()):
        if len(recordings) > 1:
            raise InputError(f"--out {out} is one file, for {len(recordings)} recordings. Give a folder.")
        return [target]
    paths = [Path(os.path.abspath(path)) for path in recordings]  # noqa: PTH100 (links keep their names)
    names = [Path(recording_stem(path) + DETECTIONS_SUFFIX) for path in paths]
    if len(set(names)) < len(names):  # the same name in two folders: keep the folders
        root = os.path.commonpath([path.parent for path in paths])
        names = [path.parent.relative_to(root) / name for path, name in zip(paths, names, strict=True)]
    counts = Counter(names)  # the same name in two formats: keep the suffixes
    return [
        target / (name if counts[name] == 1 else name.with_name(path.name + DETECTIONS_SUFFIX))
        for path, name in zip(paths, names, strict=True)
    ]


def check_output(path: PathLike, kind: Literal["tsv", "html"], inputs: Iterable[Path]) -> None:
    """Refuse, before any work is done, a name that must not or cannot be written."""
    _check(Path(path), kind, _identities(inputs))


def _identities(paths: Iterable[Path]) -> set[tuple[int, int]]:
    """What a file is under any name or link."""
    return {(found.st_dev, found.st_ino) for found in map(os.stat, filter(os.path.exists, paths))}


def _check(path: Path, kind: str, inputs: set[tuple[int, int]]) -> None:
    flag, beginning, what = _KINDS[kind]
    try:
        if not path.exists():
            _check_folder(path)
            return
        if _identities([path]) & inputs:
            raise InputError(f"{path} is an input, and is not replaced. Give {flag} another name.")
        if not path.is_file():
            raise InputError(
                f"Cannot write {path}: it is not a regular file. Give {flag} the name of a file."
            )
        with path.open("rb") as file:
            head = file.read(64).lstrip(b"\xef\xbb\xbf \r\n").lower()
    except OSError as error:
        raise cannot_write(path, error) from error
    if head and not head.startswith(beginning):
        raise InputError(f"{path} exists and is not {what}, so it is not replaced. Give {flag} another name.")


def _check_folder(path: Path) -> None:
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    if not folder.is_dir() or not os.access(folder, os.W_OK | os.X_OK):
        raise InputError(f"Cannot write {path}: {folder} is not a writable folder. Choose another place.")
