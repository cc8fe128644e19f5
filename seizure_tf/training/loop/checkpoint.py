"""The state of a fit after an epoch, in one file, so that an interrupted fit goes on exactly."""

import json
import zipfile
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from seizure_tf.errors import InputError
from seizure_tf.files import atomic_path, open_npz, parse_json


@dataclass
class FitState:
    history: list[dict[str, float]] = field(default_factory=list)
    best_epoch: int = 0
    best_weights: list[NDArray[Any]] = field(default_factory=list)


def save_checkpoint(path: Path, state: FitState, variables: Sequence[Any]) -> None:
    """`variables` are the model's and the optimizer's, with the state of dropout's random numbers."""
    arrays: dict[str, Any] = {f"now_{i}": np.asarray(v.numpy()) for i, v in enumerate(variables)}
    arrays |= {f"best_{i}": weights for i, weights in enumerate(state.best_weights)}
    summary = {"history": state.history, "best_epoch": state.best_epoch, "n_best": len(state.best_weights)}
    with atomic_path(path) as temporary, temporary.open("wb") as file:
        np.savez(file, summary=json.dumps(summary), **arrays)


def restore_checkpoint(path: Path, variables: Sequence[Any]) -> FitState:
    try:
        with open_npz(path) as stored:
            summary = parse_json(str(stored["summary"]), path)
            for i, variable in enumerate(variables):
                variable.assign(stored[f"now_{i}"])
            best = [stored[f"best_{i}"] for i in range(summary["n_best"])]
    except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(
            f"{path} is damaged or belongs to another model. Delete it to train from the first epoch."
        ) from error
    return FitState(summary["history"], summary["best_epoch"], best)
