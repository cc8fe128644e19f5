"""What an exported file says about itself: JSON in the flatbuffer's metadata, under the name `seizure_tf`."""

import json
from dataclasses import asdict, dataclass, field
from typing import Any

from seizure_tf.errors import InputError
from seizure_tf.exported.entries import damaged, read_entry, read_tflite, with_entry
from seizure_tf.files import PathLike, parse_json, to_json
from seizure_tf.schema import Count, Fraction, InvalidKeyError, Json, ModelInfo, Positive, structure

FORMAT_VERSION = 1
ENTRY_NAME = "seizure_tf"


@dataclass(frozen=True)
class Metadata:
    """What an exported file says about its model. `read_metadata` gives it.

    Parameters
    ----------
    model : str
        The model's name.
    classes : tuple of str
        In the order of the outputs.
    sfreq : float
        The input's sampling rate in Hz.
    n_times, n_chans : int
        The input is `[n_times, n_chans]`, in µV.
    precision : str
        "float32", "float16", "dynamic" or "int8".
    trained_on : dict
        The training data, its split, and notes on their limits.
    metrics : dict
        This file's own scores, under "test" and "validation".
    channels : tuple of str, optional
        Names in input order. None where the model takes any one channel.
    conditioning : dict, optional
        The preprocessing, as the arguments of `Conditioning`.
    threshold : float, optional
        The probability from which a window is positive.
    alarm : dict, optional
        A predictor's rule for raising an alarm.
    event_rule : dict, optional
        A detector's rule for joining windows into events, as the arguments of `EventRule`.
    run : str, optional
        The name of the run that was exported.
    export : dict
        How the file was converted and checked.
    montage : str, optional
        "bipolar" where the model reads bipolar channels. None for channels as recorded.
    hop_s : float, optional
        The seconds between windows that the event rule and the threshold were set for.
    operating_curve : dict, optional
        Rising `thresholds` with their `false_alarms_per_day`, on `hours` of held-out background.
    int8_share : float, optional
        The fraction of the file's multiply-adds that are int8.
    streaming : dict, optional
        How a streaming model carries its state from step to step.

    Examples
    --------
    >>> from seizure_tf import Metadata
    >>> Metadata("mine", ("non-seizure", "seizure"), 256.0, 512, 1, "int8").simulated
    False
    """

    model: str
    classes: tuple[str, ...]
    sfreq: Positive
    n_times: Count
    n_chans: Count
    precision: str
    trained_on: Json = field(default_factory=dict)
    metrics: Json = field(default_factory=dict)
    channels: tuple[str, ...] | None = None
    conditioning: Json | None = None
    threshold: Fraction | None = None
    alarm: Json | None = None
    event_rule: Json | None = None
    run: str | None = None
    export: Json = field(default_factory=dict)
    montage: str | None = None
    hop_s: Positive | None = None
    operating_curve: Json | None = None
    int8_share: Fraction | None = None
    streaming: Json | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "classes", tuple(self.classes))
        if self.channels is not None:
            object.__setattr__(self, "channels", tuple(self.channels))

    @classmethod
    def of(cls, info: ModelInfo, **of_the_file: Any) -> "Metadata":
        """The metadata of a file that holds this model."""
        return cls(**ModelInfo(**info.model_fields()).to_dict() | of_the_file)

    @property
    def info(self) -> ModelInfo:
        """The part that the file shares with its run."""
        return structure(self.to_dict(), ModelInfo)

    @property
    def simulated(self) -> bool:
        """Whether the model has seen only simulated EEG."""
        return bool(self.trained_on.get("simulated"))

    def to_dict(self) -> dict[str, Any]:
        """The JSON as the file holds it."""
        stored = asdict(self)
        if self.streaming is None:
            del stored["streaming"]
        return json.loads(to_json({"format_version": FORMAT_VERSION, **stored}))


def read_metadata(path: PathLike) -> Metadata:
    """Read the metadata of an exported file, without an interpreter.

    Parameters
    ----------
    path : str or Path
        A `.tflite` file that `export` wrote.

    Returns
    -------
    Metadata
        The model's input, classes, threshold and training data.

    Examples
    --------
    >>> from seizure_tf import default_detector, read_metadata
    >>> read_metadata(default_detector()).classes
    ('non-seizure', 'seizure')
    """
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
    version = stored.get("format_version") if isinstance(stored, dict) else None
    if type(version) is not int or version < 1:
        raise _invalid(source, "format_version")
    if version > FORMAT_VERSION:
        raise InputError(
            f"{source} has format version {version}, newer than the {FORMAT_VERSION} that "
            "this seizure-tf reads. Upgrade seizure-tf."
        )
    given = {key: value for key, value in stored.items() if value is not None}
    try:
        return structure({"trained_on": None, "metrics": None} | given, Metadata)  # a file must have both
    except InvalidKeyError as error:
        raise _invalid(source, error.key) from error


def with_metadata(flatbuffer: bytes, metadata: Metadata) -> bytes:
    """The model with this metadata in it, in place of any it had. Make this the last change to a file."""
    return with_entry(flatbuffer, ENTRY_NAME, json.dumps(metadata.to_dict(), separators=(",", ":")).encode())


def _invalid(source: PathLike, key: str) -> InputError:
    return InputError(f"{source}: its metadata has no valid {key!r}. Copy or export the file again.")
