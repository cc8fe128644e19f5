"""What runs and exported files say about a model, as typed data that reads and writes their JSON."""

import json
import math
import operator
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields
from functools import cache, partial
from typing import Annotated, Any, Literal, TypeVar, get_origin

import cattrs

from seizure_tf.errors import InputError, unknown_choice
from seizure_tf.files import to_json

T = TypeVar("T")
Json = dict[str, Any]
Kind = Literal["classifier", "detector", "predictor", "adapted"]

Count = Annotated[int, lambda value: value > 0]
Positive = Annotated[float, lambda value: 0 < value < math.inf]
Fraction = Annotated[float, lambda value: 0 <= value <= 1]


class InvalidKeyError(InputError):
    """A JSON object lacks `key`, or holds a wrong value under it."""

    def __init__(self, key: str) -> None:
        super().__init__(key)
        self.key = key

    def __str__(self) -> str:
        return f"There is no valid {self.key!r}."


@dataclass(frozen=True, kw_only=True)
class Provenance:
    """A model's training data, stored as `trained_on`. It goes into exported files, so it names nobody."""

    data: str | None = None
    task: str | None = None
    simulated: bool | None = None
    split: str | None = None
    grouped_by: str | None = None
    seed: int | None = None
    """The split's seed."""
    checksum: str | None = None
    notes: tuple[str, ...] = ()
    fingerprints: tuple[str, ...] | None = None
    """Of the training and validation recordings, from `Dataset.fingerprints_of`."""
    recordings_sha: tuple[str, ...] | None = None
    """The same from `recording_sha`, for recordings that `detect` can read."""
    test_share: float | None = None
    """With `seed`, it lets `evaluate` make a random split again."""
    adaptation: Json | None = None
    """The sensitivity to simulated seizures, accumulated over all adaptations."""
    other: Json = field(default_factory=dict)
    """Keys that this version does not know. They are written back unchanged."""

    def to_dict(self) -> Json:
        known = {key: value for key, value in asdict(self).items() if value is not None and key != "other"}
        return known | self.other


@dataclass(frozen=True, kw_only=True)
class ModelInfo:
    """All that is needed to run a model. A run and its exported files hold it under the same keys."""

    model: str
    classes: tuple[str, ...]
    sfreq: Positive
    n_times: Count
    n_chans: Count
    trained_on: Provenance
    channels: tuple[str, ...] | None = None
    """Names in input order. None where the model takes any one channel."""
    conditioning: Json | None = None
    """The preprocessing, from `Conditioning.to_dict`."""
    threshold: Fraction | None = None
    alarm: Json | None = None
    """A predictor's rule for raising an alarm."""
    event_rule: Json | None = None
    """A detector's rule for joining windows into events. None for the default."""
    montage: str | None = None
    """Is "bipolar" where the model reads bipolar channels. None for channels as recorded."""
    hop_s: Positive | None = None
    """The time between windows that the event rule and the threshold were set for. None for the default."""
    operating_curve: Json | None = None
    """Rising `thresholds` with their `false_alarms_per_day`, on `hours` of held-out background."""
    streaming: Json | None = None
    """How a streaming model carries its state from step to step. The key is absent for other models."""

    def model_fields(self) -> Json:
        """The fields of `ModelInfo` alone, as arguments for another record of the same model."""
        return {f.name: getattr(self, f.name) for f in fields(ModelInfo)}

    def to_dict(self) -> Json:
        """The JSON. Of the optional keys, those that format 1 has always had are written as null."""
        always = {f.name for f in fields(ModelInfo)} - {"streaming"}
        stored = {key: value for key, value in vars(self).items() if value is not None or key in always}
        return json.loads(to_json(stored | {"trained_on": self.trained_on.to_dict()}))


@dataclass(frozen=True, kw_only=True)
class RunRecord(ModelInfo):
    """The content of `run.json`."""

    kind: Kind
    metrics: Json
    """Under "validation", "test" and "cross_validation". An adapted run has none."""
    task: str | None = None
    seed: int | None = None
    settings: Json | None = None
    recipe: Json | None = None
    split: Json | None = None
    test_by_group: Json | None = None
    history: list[Json] | None = None
    best_epoch: int | None = None
    own_model: Json | None = None
    prediction: Json | None = None
    adaptation: Json | None = None
    compression: Json | None = None
    name: str = ""
    n_weights: int | None = None
    finished_at: str | None = None
    versions: Json | None = None
    exports: list[Json] = field(default_factory=list)

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "RunRecord":
        return structure({"kind": kind_of(stored), **stored}, cls)


def kind_of(stored: Mapping[str, Any]) -> Kind:
    """The kind of run. Older records have no `kind`, and their other keys tell it."""
    telling: dict[str, Kind] = {"adaptation": "adapted", "alarm": "predictor", "hop_s": "detector"}
    told: list[Kind] = [kind for key, kind in telling.items() if stored.get(key)]
    return stored.get("kind") or (told[0] if told else "classifier")


def structure(stored: Any, cls: type[T]) -> T:
    """The dataclass from its JSON. No value is converted, and unknown keys are ignored."""
    try:
        return _converter().structure(stored, cls)
    except cattrs.ClassValidationError as errors:
        noted, others = errors.group_exceptions()
        raise InvalidKeyError(noted[0][1].name) if noted else others[0] from None


def known_settings(cls: Any, key: str, stored: Mapping[str, Any] | None) -> Json:
    """Arguments for the dataclass `cls`. An unknown one is refused: ignoring it would change the results."""
    known = [field.name for field in fields(cls)]
    for name in stored or {}:
        if name not in known:
            raise unknown_choice(f"{key} setting", name, known)
    return dict(stored or {})


def _of_type(allowed: tuple[type, ...], value: Any, _: Any = None) -> Any:
    if type(value) not in allowed:
        raise TypeError(value)
    return value


def _in_range(value: Any, cls: Any) -> Any:
    if not cls.__metadata__[0](_converter().structure(value, cls.__origin__)):
        raise ValueError(value)
    return value


@cache
def _converter() -> cattrs.Converter:
    """By default cattrs would read "7" as a number, and a string as a tuple of letters."""
    converter, known = cattrs.Converter(), {f.name for f in fields(Provenance)}
    for cls, allowed in {str: (str,), bool: (bool,), int: (int,), float: (int, float)}.items():
        converter.register_structure_hook(cls, partial(_of_type, allowed))
    compound: dict[Any, Any] = {
        int | str | None: partial(_of_type, (int, str, type(None))),
        Json: lambda value, _: dict(_of_type((dict,), value)),
        tuple[str, ...]: lambda value, _: tuple(_of_type((str,), v) for v in _of_type((list, tuple), value)),
    }
    for annotation, hook in compound.items():
        converter.register_structure_hook_func(partial(operator.eq, annotation), hook)
    converter.register_structure_hook_func(lambda cls: get_origin(cls) is Annotated, _in_range)
    by_fields = converter.get_structure_hook(Provenance)

    def provenance(stored: Json, cls: type) -> Provenance:
        return by_fields({**stored, "other": {k: v for k, v in stored.items() if k not in known}}, cls)

    converter.register_structure_hook(Provenance, provenance)
    return converter
