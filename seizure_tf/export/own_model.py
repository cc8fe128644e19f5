"""Exporting a Keras model that was trained elsewhere, with no run."""

import logging
import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from seizure_tf.datasets.dataset import Dataset, WindowArrays, Windows
from seizure_tf.datasets.registry import AnyData, given_dataset, load_dataset, tasks_of_data
from seizure_tf.datasets.spec import DataRequest
from seizure_tf.errors import InputError
from seizure_tf.export.conversion import ExportOptions
from seizure_tf.export.export import ExportResult, export_checked
from seizure_tf.exported.shipped import shipped_models
from seizure_tf.files import PathLike
from seizure_tf.models.own import forms
from seizure_tf.models.own.contract import input_shape_of, under_contract, window_of
from seizure_tf.models.own.keras_file import load_keras, opens_only_here, read_config, stored_input_shape
from seizure_tf.models.own.user_code import python_files
from seizure_tf.runs.run import MODEL_FILE, is_run
from seizure_tf.training.windows import in_memory, thinned

if TYPE_CHECKING:
    import keras

log = logging.getLogger(__name__)

_MOST_FOR_CALIBRATION = 500
_MOST_FOR_THE_CHECK = 5000
_FEWEST_WINDOWS = 8


@dataclass(frozen=True)
class _OwnModel:
    """An `Exportable`."""

    name: str
    record: dict[str, Any]
    model: "Path | keras.Model"
    imports: tuple[Path, ...]
    parts: dict[str, WindowArrays]

    @property
    def opens_only_here(self) -> bool:
        return not isinstance(self.model, Path) or opens_only_here(self.model, self.imports)

    def load_model(self) -> "keras.Model":
        model = load_keras(self.model, self.imports) if isinstance(self.model, Path) else self.model
        title = self.model.name
        if not model.built:
            raise InputError(f"{title} was never built, so it has no weights yet. Train it first.")
        shape = self.record["n_times"], self.record["n_chans"]
        return under_contract(lambda: model, *shape, len(self.record["classes"]), title)

    def windows(self, part: str) -> WindowArrays:
        return self.parts[part]


def export_model(
    model: "keras.Model | PathLike",
    data: AnyData | None = None,
    precision: str = "float32",
    out: PathLike | None = None,
    force: bool = False,
    c_source: bool = False,
    *,
    sfreq: float | None = None,
    imports: Sequence[PathLike] = (),
    exact: bool = False,
    keep_int8: bool = False,
) -> ExportResult:
    """Convert a trained Keras model, check the result against it on `data`, and write it.

    Parameters
    ----------
    model : a model or its `.keras` file. Its outputs are in the order of the data's classes.
    data : labelled windows, in any form that `train` takes. Some calibrate, and others check.
    precision, out, force, c_source, exact, keep_int8 : as for `export_run`
    sfreq : the rate of a pair `(x, y)`, or the rate at which the model reads a folder of recordings
    imports : Python files that define the custom layers of a `.keras` file
    """
    source, windows = open_own_model(model, data, sfreq, imports)
    name = source.name
    if any(file.stem == f"{name}-{precision}" for file in shipped_models().values()):
        name += "-own"  # in a checkout, the default file would replace the shipped one
    source = replace(
        source, name=name, record=source.record | {"model": name}, parts=_calibration_and_check(windows)
    )
    result = export_checked(source, ExportOptions(precision, out, force, c_source, exact=exact))
    _warn_if_at_chance(result, source.parts["validation"])
    return result


def open_own_model(
    model: Any, data: AnyData | None, sfreq: float | None, imports: Sequence[PathLike], **request: Any
) -> tuple[_OwnModel, Windows]:
    """A model that has no run, as its data describes it, and that data. `request` changes what is loaded."""
    model, shape = _checked(model)
    name = model.stem if isinstance(model, Path) else forms.as_file_name(model.name)
    files = python_files(imports)
    windows = _windows(data, sfreq, *window_of(shape), **request)
    dataset = windows.dataset
    note = (
        f"The model may have been trained on the windows of {dataset.name}, so the check shows only that the "
        "file answers as Keras does. No test accuracy is recorded."
    )
    record = {
        "model": name,
        "classes": dataset.classes,
        "sfreq": dataset.sfreq,
        "n_times": windows.n_times,
        "n_chans": dataset.n_chans,
        "channels": dataset.channels,
        "conditioning": dataset.conditioning,
        "trained_on": {
            "data": "unknown data",
            "task": dataset.task,
            "split": None,
            "checked_on": dataset.name,
            "notes": [note],
            "fingerprints": dataset.fingerprints_of(windows.recordings),
        },
    }
    return _OwnModel(name, record, model, files, {}), windows


def is_model_file(path: Path | None) -> bool:
    """Whether this names a model by itself, and not a run or the model in one."""
    suffixes = (".keras", ".py", *forms.OTHER_FORMATS)
    return bool(path and path.suffix in suffixes and not (path.name == MODEL_FILE and is_run(path.parent)))


def _checked(model: Any) -> tuple["Path | keras.Model", Any]:
    """The model or its file, and the shape of its input."""
    if forms.is_keras_model(model):
        return model, input_shape_of(model)
    if isinstance(model, str | os.PathLike):
        path = Path(model).expanduser()
        forms.refuse_other_format(path)
        if path.suffix == ".keras":
            return path, stored_input_shape(read_config(path))
    given = model if isinstance(model, str | os.PathLike) else f"A {type(model).__name__}"
    raise InputError(
        f"{given} is neither a trained Keras 3 model nor a .keras file. A run holds its own windows, and is "
        "exported without data. A builder or a .py file must go through `train` first."
    )


def _windows(
    data: AnyData | None, sfreq: float | None, n_times: int | None, n_chans: int | None, **request: Any
) -> Windows:
    if data is None:
        raise InputError(
            "A model without a run needs labelled windows, to calibrate and to check the file. Give --data "
            "windows.npz, with the keys x ([n, n_times, n_chans] in µV), y and sfreq."
        )
    dataset = given_dataset(data, sfreq)
    if dataset is None or dataset.n_times is None:
        if n_times is None:
            raise InputError("The model does not fix the length of its window. Give it windows, in an .npz.")
        dataset = dataset or _recordings(data, sfreq, n_times, n_chans or 1, **request)
    dataset.check_rate(sfreq)
    return dataset.windows(dataset.n_times or n_times or 0)


def _recordings(data: Any, sfreq: float | None, n_times: int, n_chans: int, **request: Any) -> Dataset:
    """A collection or a folder, for the task that is binary if there is one."""
    tasks, is_folder = tasks_of_data(data)
    if is_folder and sfreq is None:
        raise InputError(f"{data} must be resampled to the rate that the model was trained at. Give --sfreq.")
    task = "binary" if "binary" in tasks else tasks[0]
    return load_dataset(data, replace(DataRequest(task, sfreq or 0, n_times, n_chans), **request))


def _calibration_and_check(windows: Windows) -> dict[str, WindowArrays]:
    """A third of each class calibrates, from all over the data. The rest is the check."""
    by_class = np.argsort(windows.labels, kind="stable")[::3]
    places = np.sort(by_class[thinned(windows.labels[by_class], _MOST_FOR_CALIBRATION)])
    rest = np.setdiff1d(np.arange(len(windows)), places)
    if len(windows) >= _FEWEST_WINDOWS:
        calibration = in_memory(windows[places])
        check = in_memory(windows[rest], _MOST_FOR_THE_CHECK)
        used = {window.tobytes() for window in calibration.x}  # oversampled data holds copies
        check = check[np.array([window.tobytes() not in used for window in check.x])]
        if len(check):
            return {"calibration": calibration, "validation": check}
    raise InputError(
        f"{windows.dataset.name} has too few different windows to calibrate on some and check on others. "
        f"Give at least {_FEWEST_WINDOWS}, and a few hundred if you can."
    )


def _warn_if_at_chance(result: ExportResult, check: WindowArrays) -> None:
    accuracy, classes = result.parity.keras_accuracy, result.metadata.classes
    if accuracy < 1.1 / len(classes):
        log.warning(
            f"The Keras model itself gets only {accuracy:.0%} of {len(check):,} windows right. Check that it "
            f"is trained, that it takes µV, and that its outputs are in the order {', '.join(classes)}. "
            "If their order is another, give it with the data, in classes."
        )
