"""Exporting a Keras model that was trained elsewhere, with no run."""

import logging
import os
import shlex
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from seizure_tf.datasets.dataset import Dataset, WindowArrays, Windows
from seizure_tf.datasets.registry import AnyData, given_dataset, load_dataset, locate, tasks_of_data
from seizure_tf.datasets.spec import DataRequest
from seizure_tf.datasets.windowed.given import for_model, for_task
from seizure_tf.errors import InputError
from seizure_tf.export.conversion import ExportOptions
from seizure_tf.export.export import ExportResult, export_checked
from seizure_tf.exported.model import load_model
from seizure_tf.exported.shipped import shipped_models
from seizure_tf.files import PathLike
from seizure_tf.keras_compat import KerasModel
from seizure_tf.models.own import forms
from seizure_tf.models.own.contract import sizes_of, under_contract
from seizure_tf.models.own.keras_file import load_keras, opens_only_here
from seizure_tf.models.own.saved_model import is_keras_file, is_other_format
from seizure_tf.models.own.user_code import python_files
from seizure_tf.recordings.labels.wording import is_seizure
from seizure_tf.runs.run import MODEL_FILE, is_run
from seizure_tf.training.windows import in_memory, thinned

log = logging.getLogger(__name__)

_MOST_FOR_CALIBRATION = 500
_MOST_FOR_THE_CHECK = 5000
_FEWEST_WINDOWS = 8
_FROM_THE_DATA = ("classes", "sfreq", "n_chans", "channels", "conditioning")
_WITH_THEIR_OWN_RATE = ("bonn", "uci", "bern")


@dataclass(frozen=True)
class _OwnModel:
    """An `Exportable`."""

    name: str
    record: dict[str, Any]
    model: "Path | KerasModel"
    imports: tuple[Path, ...]
    parts: dict[str, WindowArrays]

    @property
    def opens_only_here(self) -> bool:
        return not isinstance(self.model, Path) or opens_only_here(self.model, self.imports)

    def load_model(self) -> KerasModel:
        model = load_keras(self.model, self.imports) if isinstance(self.model, Path) else self.model
        title = self.model.name
        if not model.built:
            raise InputError(f"{title} was never built, so it has no weights yet. Train it first.")
        shape = self.record["n_times"], self.record["n_chans"]
        return under_contract(lambda: model, *shape, len(self.record["classes"]), title)

    def windows(self, part: str) -> WindowArrays:
        return self.parts[part]


def export_model(
    model: "KerasModel | PathLike",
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
    task: str | None = None,
    classes: Sequence[str] | str | None = None,
    seizure_labels: Sequence[str] = (),
) -> ExportResult:
    """Convert a trained Keras model, check the result against it on `data`, and write it.

    A third of the windows, at most 500, calibrate, and up to 5,000 others check the file. A warning is logged
    if the model's balanced accuracy on those is no better than chance, or much better with its outputs in
    another order.

    Parameters
    ----------
    model : keras.Model or path
        A trained model, or its `.keras` or `.h5` file from Keras 2 or 3.
    data : Dataset, mne.Epochs, tuple or path
        Labelled windows `[n, n_times, n_chans]` in µV, or recordings, in any form that `train` takes.
    precision : {"float32", "float16", "dynamic", "int8"}
        The file's number format.
    out : path, optional
        The file to write. By default `models_export/<model>-<precision>.tflite`.
    force : bool
        Write the file even if it fails the check, which otherwise raises `CheckFailedError`.
    c_source : bool
        Also write a `.h` and `.c` pair beside the file.
    sfreq : float, optional
        The rate in Hz of a pair `(x, y)`, or the rate at which the model reads a folder of recordings.
    imports : sequence of paths
        Python files that define the custom layers of the model's file.
    exact : bool
        Compress nothing, so that only rounding changes the outputs.
    keep_int8 : bool
        Accepted, and has no effect.
    task : str, optional
        The data's task, such as "five-class". By default the one that fits the number of outputs.
    classes : sequence of str, optional
        The data's classes in the order of the model's outputs. By default in the data's own order.
    seizure_labels : sequence of str
        Further labels that mean a seizure.

    Returns
    -------
    ExportResult
        The file, its metadata, and the result of the check.

    Examples
    --------
    >>> result = seizure_tf.export_model("mine.h5", "windows.npz", "int8")  # doctest: +SKIP
    >>> result.file.name, result.parity.failures  # doctest: +SKIP
    ('mine-int8.tflite', ())
    """
    source, windows = open_own_model(model, data, sfreq, imports, task, classes, seizure_labels)
    name = source.name
    if any(file.stem == f"{name}-{precision}" for file in shipped_models().values()):
        name += "-own"  # in a checkout, the default file would replace the shipped one
    parts = _calibration_and_check(windows)
    source = replace(source, name=name, record=source.record | {"model": name}, parts=parts)
    result = export_checked(source, ExportOptions(precision, out, force, c_source, exact=exact))
    _warn_if_at_chance(result, parts["validation"])
    return result


def open_own_model(
    model: Any,
    data: AnyData | None,
    sfreq: float | None,
    imports: Sequence[PathLike],
    task: str | None = None,
    classes: Sequence[str] | str | None = None,
    seizure_labels: Sequence[str] = (),
) -> tuple[_OwnModel, Windows]:
    """A model that has no run, as its data describes it, and that data. See `export_model`."""
    if not forms.is_keras_model(model):
        model = _model_path(model)
    name = model.stem if isinstance(model, Path) else forms.as_file_name(model.name)
    (n_times, n_chans, n_units), files = sizes_of(model), python_files(imports)
    request = DataRequest(task or "", sfreq or 0, n_times or 0, n_chans or 1)
    dataset = _dataset(data, replace(request, seizure_labels=tuple(seizure_labels)), max(n_units or 2, 2))
    dataset.check_rate(sfreq)
    dataset = _in_order(dataset, classes) if classes else dataset
    windows = dataset.windows(dataset.n_times or request.n_times)
    note = (
        f"The model may have been trained on the windows of {dataset.name}, so the check shows only that the "
        "file gives Keras's outputs. No test accuracy is recorded."
    )
    trained_on = {"data": "unknown data", "task": dataset.task, "split": None, "checked_on": dataset.name}
    marks = {"notes": [note], "fingerprints": dataset.fingerprints_of(windows.recordings)}
    record = {key: getattr(dataset, key) for key in _FROM_THE_DATA}
    record |= {"model": name, "n_times": windows.n_times, "trained_on": trained_on | marks}
    return _OwnModel(name, record, model, files, {}), windows


def is_model_file(path: Path | None) -> bool:
    """Whether this names a model by itself, and not a run or the model in one."""
    if not path or path.suffix in (".json", ".tflite") or (path.name == MODEL_FILE and is_run(path.parent)):
        return False
    return path.suffix == ".py" or is_other_format(path) or is_keras_file(path)


def _model_path(model: Any) -> Path:
    if not isinstance(model, str | os.PathLike) or Path(model).suffix == ".py":
        given = model if isinstance(model, str | os.PathLike) else f"A {type(model).__name__}"
        raise InputError(
            f"{given} is no trained Keras 3 model. Give a builder or a .py file to `train` first. Save a "
            'model of Keras 2 with model.save("mine.h5"), and give that file.'
        )
    if is_run(path := Path(model).expanduser()):
        raise InputError(f"{path} is a run, which holds its own windows. Export it without --data.")
    return path


def _dataset(data: AnyData | None, request: DataRequest, n_classes: int) -> Dataset:
    """For the task that is asked for, or else for one with `n_classes` classes, the binary one first."""
    if data is None:
        raise InputError(
            "A model without a run needs labelled windows, to calibrate and to check the file. Give --data "
            "windows.npz, with the keys x ([n, n_times, n_chans] in µV), y and sfreq."
        )
    given = given_dataset(data, request.sfreq or None)
    if not (request.n_times or (given and given.n_times)):
        raise InputError("The model does not fix the length of its window. Give it windows, in an .npz.")
    if given:
        has_seizures = any(is_seizure(name, request.seizure_labels) for name in given.classes)
        is_binary = has_seizures and len(given.classes) > n_classes == 2
        task = request.task or ("binary" if is_binary else given.task)
        return given if task == given.task else for_task(given, task, request.seizure_labels)
    tasks, collection = tasks_of_data(str(data))[0], locate(str(data))[0]
    if not request.sfreq and not (collection and collection.name in _WITH_THEIR_OWN_RATE):
        raise InputError(f"{data} must be resampled to the rate that the model was trained at. Give --sfreq.")
    fitting = [task for task in tasks if (task == "binary") == (n_classes == 2)] or tasks
    return load_dataset(data, replace(request, task=request.task or fitting[0]))


def _in_order(dataset: Dataset, classes: Sequence[str] | str) -> Dataset:
    names = tuple(name.strip() for name in (classes.split(",") if isinstance(classes, str) else classes))
    ordered = for_model(dataset, names)
    if ordered.classes != names or len(set(names)) < len(names):
        raise InputError(
            f"--classes is {','.join(names)}, and {dataset.name} has {','.join(dataset.classes)}. "
            "Give each of those once, in the order of the model's outputs."
        )
    return ordered if dataset.n_times else replace(ordered, task=dataset.task)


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
    """By balanced accuracy, which is 1 / n_classes for any constant prediction, however unequal they are."""
    from scipy.optimize import linear_sum_assignment

    classes, predicted = result.metadata.classes, load_model(result.file).predict(check.x).argmax(axis=1)
    present, counts = np.unique(check.labels, return_counts=True)
    recalls = np.array([np.bincount(predicted[check.labels == c], minlength=len(classes)) for c in present])
    recalls = recalls / counts[:, None]  # [true class, output]
    accuracy = recalls[range(len(present)), present].mean()
    chance = 1 / (len(present) if len(present) > 1 else len(classes))
    luck = 1.645 * np.sqrt(np.sum(chance * (1 - chance) / counts)) / len(present)  # one-sided, 95%
    margin = max(luck, chance / 10)
    rows, outputs = linear_sum_assignment(recalls, maximize=True)
    found = f"The model's balanced accuracy on {len(check):,} windows is {accuracy:.0%}"
    found += f", no better than chance ({chance:.0%})" * bool(accuracy < chance + margin)
    best = recalls[rows, outputs].mean()
    if len(present) == len(classes) and best > accuracy + max(2 * margin, 0.2):
        order = ",".join(classes[row] for row in np.argsort(outputs))
        log.warning(
            f"{found}, and {best:.0%} with its outputs in another order. If that is their order, "
            f"export it again with --classes {shlex.quote(order)}"
        )
    elif accuracy < chance + margin:
        log.warning(
            f"{found}. Check that it is trained, that it takes µV, and that its outputs are in the order "
            f"{', '.join(classes)}. Give another order with --classes."
        )
