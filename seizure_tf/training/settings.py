"""What the user asked of a training run, and its form in `config.toml`."""

import math
import tomllib
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from seizure_tf.errors import InputError
from seizure_tf.files import write_text
from seizure_tf.models.spec import Augmentation, Recipe
from seizure_tf.schema import InvalidKeyError, Json, known_settings, structure

EACH_PATIENT = "patients"
"""As `folds`: leave out each patient with seizures in turn."""

_NONE = "none"  # TOML has no null
_FLAGS = {
    "model": "the model",
    "from_run": "--from",
    "background_s": "--background",
    "seizure_labels": "--seizure-label",
    "imports": "--import",
    **{name: f"{name}=" for name in ("recipe", "class_weight", "callbacks")},
}


def _are_weights(value: Any) -> bool:
    weights: Any = value.values() if isinstance(value, dict) else [value, None]
    return value == "balanced" or all(type(w) in (int, float) and 0 <= w < math.inf for w in weights)


_Range = tuple[Callable[[Any], bool], str]
_COUNT: _Range = (lambda n: n >= 1, "1 or more")
_FRACTION: _Range = (lambda x: 0 <= x <= 1, "a number from 0 to 1")
_SEED: _Range = (lambda n: 0 <= n < 2**31, f"a number from 0 to {2**31 - 1}")
_RANGES: dict[str, _Range] = {
    **dict.fromkeys(("epochs", "batch_size", "max_epoch_windows", "stop_patience", "average_steps"), _COUNT),
    **dict.fromkeys(("label_smoothing", "plateau_factor"), _FRACTION),
    **dict.fromkeys(("seed", "split_seed"), _SEED),
    **dict.fromkeys(("learning_rate", "clip_norm"), (lambda x: 0 < x < math.inf, "a number above 0")),
    "weight_decay": (lambda x: 0 <= x < math.inf, "0 or more"),
    "folds": (
        lambda n: n == EACH_PATIENT or (not isinstance(n, str) and n >= 2),
        f"2 or more, or {EACH_PATIENT}, or leave it out for one split",
    ),
    "false_alarms_per_day": (lambda x: 0 <= x < math.inf, "a rate of 0 or more, such as 2"),
    "sfreq": (lambda x: 1 <= x < math.inf, "the samples in a second, such as 256"),
    "class_weight": (_are_weights, '"balanced", or weights of 0 or more by class, such as {"seizure": 3}'),
}


def flag_of(name: str) -> str:
    return _FLAGS.get(name, f"--{name.replace('_', '-')}")


def _check_ranges(values: Mapping[str, Any], title_of: Callable[[str], str]) -> None:
    for name, (is_valid, advice) in _RANGES.items():
        if values.get(name) is not None and not is_valid(values[name]):
            raise InputError(f"{title_of(name)} is {values[name]}. Give {advice}.")


@dataclass(frozen=True)
class TrainSettings:
    """The arguments of `train` that decide the result, as plain values."""

    model: str
    data: str
    """Like `model`: a registered name, an absolute path, or `<name>` for an object in memory."""
    task: str
    split: str = "grouped"
    folds: int | str | None = None
    epochs: int | None = None
    seed: int = 0
    preprocess: tuple[str, ...] = ()
    from_run: str | None = None
    background_s: float | None = None
    seizure_labels: tuple[str, ...] = ()
    learning_rate: float | None = None
    batch_size: int | None = None
    sfreq: float | None = None
    imports: tuple[str, ...] = ()
    false_alarms_per_day: float | None = None
    split_seed: int | None = None
    recipe: Json | None = None
    """Fields that replace those of the model's recipe."""
    class_weight: Any = None
    callbacks: tuple[str, ...] = ()
    """Their classes' names. The objects cannot be stored."""

    def __post_init__(self) -> None:
        _check_ranges(vars(self), lambda name: flag_of(name).rstrip("="))

    @property
    def seed_of_split(self) -> int:
        return self.seed if self.split_seed is None else self.split_seed

    def applied_to(self, recipe: Recipe) -> Recipe:
        """The recipe with the user's changes."""
        changes = known_settings(Recipe, "recipe", self.recipe)
        changes |= {n: v for n in ("epochs", "learning_rate", "batch_size") if (v := getattr(self, n))}
        if isinstance(inner := changes.get("augmentation"), dict):
            inner = known_settings(Augmentation, "augmentation", inner)
            changes["augmentation"] = asdict(recipe.augmentation) | inner
        try:
            changed = structure(asdict(recipe) | changes, Recipe) if changes else recipe
        except InvalidKeyError as error:
            raise InputError(
                f"The recipe's {error.key} cannot be {changes.get(error.key)!r}. See help(seizure_tf.Recipe)."
            ) from error
        _check_ranges(vars(changed), lambda name: f"The recipe's {name}")
        return changed


def write_config(path: Path, settings: TrainSettings, checksum: str | None) -> None:
    import tomlkit

    given = {name: value for name, value in asdict(settings).items() if value is not None and value != ()}
    if settings.recipe:
        given["recipe"] = {name: _NONE if value is None else value for name, value in settings.recipe.items()}
    given = ({"data_checksum": checksum} if checksum else {}) | given
    write_text(path, f"# Repeat this run with: seizure-tf train --config {path.name}\n{tomlkit.dumps(given)}")


def read_config(path: Path) -> tuple[Json, str | None]:
    """The settings that the file gives, and the checksum of the data that they were used on."""
    try:
        given = tomllib.loads(path.read_text(encoding="utf-8-sig"))
        checksum = given.pop("data_checksum", None)
        needed = dict.fromkeys(("model", "data", "task"), "")
        checked = structure(needed | known_settings(TrainSettings, "train", given), TrainSettings)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Give a run's config.toml.") from error
    except InputError as error:
        raise InputError(f"{path}: {error} Correct the file.") from error
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML in UTF-8 ({error}). Correct it.") from error
    if not given:  # it would train the default model without a word
        raise InputError(f"{path} holds no setting. Give a run's config.toml.")
    asked = {name: getattr(checked, name) for name in given}
    if checked.recipe:
        asked["recipe"] = {name: None if value == _NONE else value for name, value in checked.recipe.items()}
    return asked, checksum
