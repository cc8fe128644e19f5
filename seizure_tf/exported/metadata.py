"""What an exported file says about itself: JSON in the flatbuffer's metadata, under the name `seizure_tf`."""

import json
import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, field, fields
from typing import Any

from seizure_tf.errors import InputError
from seizure_tf.exported.entries import damaged, read_entry, read_tflite, with_entry
from seizure_tf.files import PathLike, parse_json, to_json

FORMAT_VERSION = 1
ENTRY_NAME = "seizure_tf"


@dataclass(frozen=True)
class Metadata:
    model: str
    classes: tuple[str, ...]
    sfreq: float
    n_times: int
    n_chans: int
    precision: str
    trained_on: dict[str, Any] = field(default_factory=dict)
    metrics: dict[str, Any] = field(default_factory=dict)
    """This very file's scores, under "test" and "validation"."""
    channels: tuple[str, ...] | None = None
    """Names in input order. None where the model takes any one channel."""
    conditioning: dict[str, Any] | None = None
    threshold: float | None = None
    alarm: dict[str, Any] | None = None
    """A predictor's rule for raising an alarm."""
    event_rule: dict[str, Any] | None = None
    """A detector's rule for joining windows into events. None for the default."""
    run: str | None = None
    export: dict[str, Any] = field(default_factory=dict)
    """How the file was converted and checked."""
    montage: str | None = None
    """Is "bipolar" where the model reads pairs of neighbouring electrodes. None for channels as recorded."""
    hop_s: float | None = None
    """The time between windows that the event rule and the threshold were set for. None for the default."""
    operating_curve: dict[str, Any] | None = None
    """Rising `thresholds` with their `false_alarms_per_day`, on `hours` of background that was not fitted."""
    int8_share: float | None = None
    """The share of the file's multiply-adds that are int8, from 0 to 1."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "classes", tuple(self.classes))
        if self.channels is not None:
            object.__setattr__(self, "channels", tuple(self.channels))

    @property
    def simulated(self) -> bool:
        """Whether the model has seen only simulated EEG."""
        return bool(self.trained_on.get("simulated"))

    def to_dict(self) -> dict[str, Any]:
        """The JSON as the file holds it."""
        return json.loads(to_json({"format_version": FORMAT_VERSION, **asdict(self)}))


def read_metadata(path: PathLike) -> Metadata:
    """The metadata of an exported file. Needs no interpreter."""
    return own_metadata(read_tflite(path), path)


def own_metadata(content: bytes, source: PathLike) -> Metadata:
    """The metadata of a model that must be one of ours. `source` names it in errors."""
    metadata = find_metadata(content, source)
    if metadata is None:
        raise InputError(
            f"{source} is a TFLite model without seizure-tf's metadata, so its classes and sampling rate are "
            "unknown. Use a file written by `seizure-tf export`; `bench` and `inspect` take any model."
        )
    return metadata


def find_metadata(content: bytes, source: PathLike) -> Metadata | None:
    """The metadata of a model, or None if another tool made it. `source` names it in errors."""
    entry = read_entry(content, ENTRY_NAME, source)
    if entry is None:
        return None
    try:
        stored = parse_json(entry, source)
    except ValueError as error:
        raise damaged(source) from error
    if not isinstance(stored, dict) or not _is_count(stored.get("format_version")):
        raise _invalid(source, "format_version")
    if stored["format_version"] > FORMAT_VERSION:
        raise InputError(
            f"{source} has format version {stored['format_version']}, newer than the {FORMAT_VERSION} that "
            "this seizure-tf reads. Upgrade seizure-tf."
        )
    for key, is_valid in (_REQUIRED | _OPTIONAL).items():
        if (key in _REQUIRED or stored.get(key) is not None) and not is_valid(stored.get(key)):
            raise _invalid(source, key)
    return Metadata(**{f.name: stored[f.name] for f in fields(Metadata) if stored.get(f.name) is not None})


def with_metadata(flatbuffer: bytes, metadata: Metadata) -> bytes:
    """The model with this metadata in it, in place of any it had. Make this the last change to a file."""
    return with_entry(flatbuffer, ENTRY_NAME, json.dumps(metadata.to_dict(), separators=(",", ":")).encode())


def _invalid(source: PathLike, key: str) -> InputError:
    return InputError(f"{source}: its metadata has no valid {key!r}. Copy or export the file again.")


def _is_count(value: Any) -> bool:
    return type(value) is int and value > 0


def _is_positive(value: Any) -> bool:
    return type(value) in (int, float) and 0 < value < math.inf


def _is_text(value: Any) -> bool:
    return isinstance(value, str)


def _is_names(value: Any) -> bool:
    return isinstance(value, list) and all(map(_is_text, value))


def _is_object(value: Any) -> bool:
    return isinstance(value, dict)


_REQUIRED: dict[str, Callable[[Any], bool]] = {
    "model": _is_text,
    "classes": _is_names,
    "sfreq": _is_positive,
    "n_times": _is_count,
    "n_chans": _is_count,
    "precision": _is_text,
    "trained_on": _is_object,
    "metrics": _is_object,
}
_OPTIONAL: dict[str, Callable[[Any], bool]] = {
    "channels": _is_names,
    "conditioning": _is_object,
    "threshold": lambda value: type(value) in (int, float) and 0 <= value <= 1,
    "alarm": _is_object,
    "event_rule": _is_object,
    "run": _is_text,
    "export": _is_object,
    "montage": _is_text,
    "hop_s": _is_positive,
    "operating_curve": _is_object,
    "int8_share": lambda value: type(value) in (int, float) and 0 <= value <= 1,
}
