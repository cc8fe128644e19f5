"""Where results go. Output never replaces an input, nor any file of another kind."""

import os
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Literal

from seizure_tf.detection.edf_annotations import EQUIPMENT
from seizure_tf.errors import InputError, unknown_choice
from seizure_tf.files import PathLike, cannot_write
from seizure_tf.recordings.collection import recording_paths
from seizure_tf.recordings.labels.annotations import label_files
from seizure_tf.recordings.labels.events_labels import events_name
from seizure_tf.recordings.labels.events_tsv import COLUMNS, read_events
from seizure_tf.recordings.read import EDF_SUFFIXES
from seizure_tf.recordings.references import recording_stem
from seizure_tf.scoring.pairing import DETECTIONS_SUFFIX

DEFAULT_FOLDER = "detections"
LAYOUTS = ("flat", "bids")

Kind = Literal["tsv", "edf", "html"]

_KINDS = {
    "tsv": ("--out", "a table of events"),
    "edf": ("--out", "a file of annotations that detect wrote"),
    "html": ("--report", "a report"),
}
_EDF_HEADER_BYTES = 256


def inputs_of(recording: Path | None) -> list[Path]:
    """A recording, and the files that label it."""
    if recording is None or not recording.name or not os.path.exists(recording):  # noqa: PTH110 (never raises)
        return []
    return [recording, *label_files(recording)]


def kind_of(out: Path) -> Kind:
    return "edf" if out.suffix.lower() == ".edf" else "tsv"


def plan_outputs(
    given: Sequence[Path], out: str, report: Path | None, model: Path, layout: str = "flat"
) -> dict[Path, Path]:
    """Each recording's output file, with every name checked. A folder stands for the recordings in it."""
    if layout not in LAYOUTS:
        raise unknown_choice("--layout", layout, LAYOUTS)
    unique: dict[Path, Path] = {}
    for path in given:
        for found in _recordings_in(path):
            unique.setdefault(_absolute(found), found)
    recordings, target = list(unique), Path(out or DEFAULT_FOLDER)
    is_file = out and not out.endswith(("/", os.sep)) and not target.is_dir()
    if is_file and (target.suffix or target.exists()):
        if layout == "bids" or len(recordings) > 1:
            cause = "--layout bids" if layout == "bids" else f"{len(recordings)} recordings"
            raise InputError(f"--out {out} is one file, for {cause}. Give a folder.")
        outputs = [target]
    elif layout == "bids":
        outputs = _mirrored(recordings, _bids_root(given, recordings), target)
    else:
        outputs = [target / name for name in _flat_names(recordings)]
    inputs = cache(lambda: _identities([model, *(file for path in recordings for file in inputs_of(path))]))
    for output in outputs:
        _check(output, kind_of(output), inputs)
    if report:
        _check(report, "html", inputs)
        if report.resolve() in {output.resolve() for output in outputs}:
            raise InputError(f"--out and --report both name {report}. Give each its own file.")
    return dict(zip(unique.values(), outputs, strict=True))


def _absolute(path: Path) -> Path:
    return Path(os.path.abspath(path))  # noqa: PTH100 (links keep their names)


def _recordings_in(path: Path) -> list[Path]:
    if os.path.isdir(path) and path.suffix.lower() != ".mff":  # noqa: PTH112 (never raises)
        with suppress(InputError):  # reading it then says so, and the other recordings go on
            return [
                found for found in recording_paths(path) if not found.name.endswith(DETECTIONS_SUFFIX)
            ] or [path]
    return [path]


def _flat_names(paths: Sequence[Path]) -> list[Path]:
    names = [Path(recording_stem(path) + DETECTIONS_SUFFIX) for path in paths]
    if len(set(names)) < len(names):  # the same name in two folders: keep the folders
        root = os.path.commonpath([path.parent for path in paths])
        names = [path.parent.relative_to(root) / name for path, name in zip(paths, names, strict=True)]
    counts = Counter(names)  # the same name in two formats: keep the suffixes
    return [
        name if counts[name] == 1 else name.with_name(path.name + DETECTIONS_SUFFIX)
        for path, name in zip(paths, names, strict=True)
    ]


def _bids_root(given: Sequence[Path], recordings: Sequence[Path]) -> Path:
    """The folder that holds all that was given. For a part of one subject, the data set's own root."""
    folders = [path if path not in recordings else path.parent for path in map(_absolute, given)]
    root = Path(os.path.commonpath(folders))
    for folder in (root, *root.parents):
        if folder.name.startswith("sub-") and all(p.name.startswith(f"{folder.name}_") for p in recordings):
            return folder.parent
    return root


def _mirrored(recordings: Sequence[Path], root: Path, target: Path) -> list[Path]:
    outputs: dict[Path, Path] = {}
    for path in recordings:
        output = target / path.parent.relative_to(root) / events_name(path)
        if outputs.setdefault(output, path) != path:
            raise InputError(
                f"{outputs[output]} and {path} would both be written to {output}. Give one of them, or leave "
                "out --layout bids."
            )
        if output.parent.resolve() == path.parent.resolve():
            raise InputError(
                f"{output} would lie beside its recording and pass for its labels, which are not replaced. "
                f"Give --out a folder other than {target}."
            )
    return list(outputs)


def check_output(path: PathLike, kind: Kind, inputs: Iterable[Path]) -> None:
    """Refuse, before any work is done, a name that must not or cannot be written."""
    _check(Path(path), kind, lambda: _identities(inputs))


def _identities(paths: Iterable[Path]) -> set[tuple[int, int]]:
    """What a file is under any name or link."""
    return {(found.st_dev, found.st_ino) for found in map(os.stat, filter(os.path.exists, paths))}


def _check(path: Path, kind: Kind, inputs: Callable[[], set[tuple[int, int]]]) -> None:
    flag, what = _KINDS[kind]
    try:
        if not path.exists():
            _check_folder(path)
            if kind == "tsv" and path.suffix.lower() in EDF_SUFFIXES:
                raise InputError(f"{path} would hold a table, under a recording's name. End it in .tsv.")
            return
        if _identities([path]) & inputs():
            raise InputError(f"{path} is an input, and is not replaced. Give {flag} another name.")
        if not path.is_file():
            raise InputError(
                f"Cannot write {path}: it is not a regular file. Give {flag} the name of a file."
            )
        with path.open("rb") as file:
            head = file.read(_EDF_HEADER_BYTES)
    except OSError as error:
        raise cannot_write(path, error) from error
    if not _is_of_kind(head, kind):
        raise InputError(f"{path} exists and is not {what}, so it is not replaced. Give {flag} another name.")
    may_be_labels = kind == "tsv" and head.strip() and not path.name.endswith(DETECTIONS_SUFFIX)
    if may_be_labels and _holds_labels(path, head):
        raise InputError(f"{path} holds labels, and is not replaced. Give {flag} another name.")


def _is_of_kind(head: bytes, kind: Kind) -> bool:
    text = head.lstrip(b"\xef\xbb\xbf \r\n").lower()
    if kind == "edf":  # one signal, which is that of the annotations
        return not text or (EQUIPMENT.encode() in head[88:168].split() and head[252:].strip() == b"1")
    return not text or text.startswith(b"onset" if kind == "tsv" else b"<!doctype html")


def _holds_labels(path: Path, head: bytes) -> bool:
    """A table that `detect` wrote gives a confidence for each event."""
    try:
        table = read_events(path)
    except InputError:  # a monitor that was cut off can leave such a table
        return not head.startswith("\t".join(COLUMNS).encode())
    return table.reviewed or any(event.confidence is None for event in table.events)


def _check_folder(path: Path) -> None:
    folder = next(parent for parent in path.absolute().parents if parent.exists())
    if not folder.is_dir() or not os.access(folder, os.W_OK | os.X_OK):
        raise InputError(f"Cannot write {path}: {folder} is not a writable folder. Choose another place.")
