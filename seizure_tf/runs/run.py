"""The run folder. It holds all that `export` and `evaluate` need, so it works after the data has moved."""

import os
import platform
import zipfile
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

from seizure_tf import __version__
from seizure_tf.datasets.dataset import Signal, WindowArrays
from seizure_tf.errors import InputError
from seizure_tf.files import LimitError, PathLike, atomic_path, open_npz, read_json, write_json, write_text
from seizure_tf.keras_compat import KerasModel
from seizure_tf.models.own import keras_file
from seizure_tf.models.own.user_code import python_files
from seizure_tf.schema import InvalidKeyError, Kind, RunRecord, kind_of

FORMAT_VERSION = 1
RUNS = Path("runs")
RECORD_FILE = "run.json"
MODEL_FILE = "model.keras"
WINDOWS_FILE = "windows.npz"
REPORT_FILE = "report.html"
CONFIG_FILE = "config.toml"
PENDING_FILE = "pending.json"
"""Holds the settings while a run is unfinished."""

_TIME_FORMAT = "%Y%m%d-%H%M%S"


@dataclass(frozen=True)
class Run:
    """A finished training run, as `train` and `load_run` give it.

    Parameters
    ----------
    path : Path
        The run's folder.
    record : dict
        The content of `run.json`. `info` gives the same as typed data.
    imports : tuple of Path
        Python files that define the model's custom layers.

    Examples
    --------
    >>> from seizure_tf import load_run
    >>> run = load_run()  # doctest: +SKIP
    >>> run.kind, run.metrics["test"]["window"]["accuracy"]  # doctest: +SKIP
    >>> run.load_model().predict(run.windows("test").x)  # doctest: +SKIP
    """

    path: Path
    record: dict[str, Any]
    imports: tuple[Path, ...] = ()

    def __repr__(self) -> str:
        info = self.info
        accuracy = info.metrics.get("test", {}).get("window", {}).get("accuracy")
        return (
            f"<Run {os.fspath(self.path)!r}: {info.model}, {info.kind}, trained on {info.trained_on.data}\n"
            f" [{info.n_times}, {info.n_chans}] at {info.sfreq:g} Hz to {', '.join(info.classes)}"
            + ("" if accuracy is None else f"\n test accuracy by window {accuracy:.1%}")
            + ">"
        )

    @property
    def info(self) -> RunRecord:
        try:
            return RunRecord.from_dict(self.record)
        except InvalidKeyError as error:
            raise InputError(f"{_damaged(self.path / RECORD_FILE)} {error}") from error

    @property
    def kind(self) -> Kind:
        """One of "classifier", "detector", "predictor" and "adapted"."""
        return kind_of(self.record)

    @property
    def name(self) -> str:
        """Holds the time, so that a file named after it never replaces another run's or a shipped model."""
        return self.record["name"]

    @property
    def metrics(self) -> dict[str, Any]:
        return self.record["metrics"]

    @property
    def report(self) -> Path:
        return self.path / REPORT_FILE

    @property
    def opens_only_here(self) -> bool:
        """Whether the model has custom layers that only this process may know."""
        return keras_file.opens_only_here(self.path / MODEL_FILE, self.imports)

    def load_model(self) -> KerasModel:
        try:
            return keras_file.load_keras(self.path / MODEL_FILE, self.imports)
        except keras_file.DamagedModelError as error:
            raise _damaged(self.path / MODEL_FILE) from error

    def windows(self, part: str) -> WindowArrays:
        """The stored "calibration" (from training), "validation" or "test" windows."""
        names = ("x", "labels", "recordings", "onsets_s", "groups")
        return WindowArrays(*(self._stored(f"{part}_{name}", name in names[:2]) for name in names))

    def test_probabilities(self) -> Signal:
        """The Keras model's outputs for the stored test windows, `[n, n_classes]`."""
        return self._stored("test_probabilities")

    def _stored(self, name: str, required: bool = True) -> Any:
        try:
            with open_npz(self.path / WINDOWS_FILE) as stored:
                return stored[name] if required or name in stored else None
        except LimitError:
            raise
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile) as error:
            raise _damaged(self.path / WINDOWS_FILE) from error

    def add_export(self, entry: dict[str, Any]) -> None:
        """Record an export, in place of an earlier one of the same file, and redraw the report."""
        earlier = read_json(self.path / RECORD_FILE)["exports"]
        self.record["exports"] = [e for e in earlier if e["file"] != str(entry["file"])] + [entry]
        self.save()

    def save(self) -> None:
        """Write `run.json` and the report."""
        from seizure_tf.reports.adaptation import adaptation_report
        from seizure_tf.reports.run_report import run_report

        write_json(self.path / RECORD_FILE, self.record)
        self.record.update(read_json(self.path / RECORD_FILE))  # the same plain values as after loading
        if self.kind == "adapted":  # it was fitted to all of its data, and has no test windows
            write_text(self.report, adaptation_report(self.record))
        else:
            write_text(self.report, run_report(self.record, self.windows("test"), self.test_probabilities()))


def _damaged(path: Path) -> InputError:
    return InputError(f"{path} is missing or damaged. Restore it from a copy, or train again.")


def timestamp() -> str:
    return datetime.now().strftime(_TIME_FORMAT)


def _run_name(folder: Path) -> str:
    folder = folder.resolve()
    if folder.parent.name == "folds":
        return f"{_run_name(folder.parent.parent)}-fold-{folder.name}"
    try:
        datetime.strptime(folder.name[: len(timestamp())], _TIME_FORMAT)
    except ValueError:
        return f"{timestamp()}-{folder.name}"
    return folder.name


@dataclass(frozen=True)
class Result:
    """The content of a run folder."""

    record: RunRecord
    model: KerasModel
    windows: Mapping[str, WindowArrays]
    """Under "calibration", "validation" and "test"."""
    test_probabilities: Signal

    @classmethod
    def of(cls, run: Run, **changes: Any) -> "Result":
        """A finished run again, with changes to its record."""
        windows = {part: run.windows(part) for part in ("calibration", "validation", "test")}
        return cls(replace(run.info, **changes), run.load_model(), windows, run.test_probabilities())

    def write(self, folder: Path, report: bool = True) -> Run:
        """`run.json` comes last, so a folder that has it is whole."""
        import keras
        import tensorflow

        keras_file.save_keras(self.model, folder / MODEL_FILE)
        arrays: dict[str, Any] = {
            f"{part}_{name}": values
            for part, stored in self.windows.items()
            for name, values in vars(stored).items()
            if values is not None
        }
        with atomic_path(folder / WINDOWS_FILE) as temporary:
            np.savez(temporary, test_probabilities=self.test_probabilities, **arrays)
        versions = {"seizure-tf": __version__, "python": platform.python_version()}
        versions |= {module.__name__: module.__version__ for module in (tensorflow, keras, np)}
        record = replace(self.record, name=_run_name(folder), n_weights=self.model.count_params(), exports=[])
        record = replace(record, finished_at=datetime.now(UTC).isoformat(), versions=versions)
        run = Run(folder, {"format_version": FORMAT_VERSION, "name": record.name} | record.to_dict())
        if report:
            run.save()
        else:
            write_json(folder / RECORD_FILE, run.record)
        return run


def is_run(path: Path) -> bool:
    return (path / RECORD_FILE).is_file()


def resume_command(folder: Path) -> str:
    """The command that an unfinished run belongs to."""
    with suppress(InputError, TypeError):
        if "compress" in read_json(folder / PENDING_FILE):
            return "compress"
    return "train"


def newest_run() -> Run | None:
    """The run under `runs/` that finished last."""

    def finished(record: Path) -> float:
        try:
            return datetime.fromisoformat(read_json(record)["finished_at"]).timestamp()
        except (ValueError, KeyError, TypeError):  # a damaged run is reported only if it is the newest
            return record.stat().st_mtime

    records = sorted(RUNS.glob(f"*/{RECORD_FILE}"))
    return _opened(max(records, key=finished)) if records else None


def load_run(path: "PathLike | Run | None" = None, imports: Sequence[PathLike] = ()) -> Run:
    """Open a finished run.

    Parameters
    ----------
    path : str, Path or Run, optional
        Its folder, a file in it, or its name under `runs/`. By default the newest run there.
    imports : list of str or Path
        Python files that define the model's custom layers. They run when the model is loaded.

    Returns
    -------
    Run
        The run. Its model and windows are read on request.

    Examples
    --------
    >>> from seizure_tf import load_run
    >>> load_run("runs/first").metrics["test"]["window"]["accuracy"]  # doctest: +SKIP
    """
    if imports:
        return replace(load_run(path), imports=python_files(imports))
    if isinstance(path, Run):
        return path
    if path is None:
        if newest := newest_run():
            return load_run(newest.path)
        advice = "Make one with `seizure-tf train`"
        if marker := next(RUNS.glob(f"*/{PENDING_FILE}"), None):
            advice = f"Go on with `seizure-tf {resume_command(marker.parent)} --resume`"
        raise InputError(f"There is no finished run under {RUNS.resolve()}. {advice}.")
    folder = Path(path)
    if folder.is_file() and folder.name in (RECORD_FILE, MODEL_FILE):
        folder = folder.parent
    elif not folder.exists() and (RUNS / folder).is_dir():
        folder = RUNS / folder
    if (folder / PENDING_FILE).exists() and not is_run(folder):
        command = f"seizure-tf {resume_command(folder)} --resume --out {folder}"
        raise InputError(f"{folder} is unfinished. Go on with `{command}`.")
    if not is_run(folder):
        fault = f"is not a run: it has no {RECORD_FILE}" if folder.exists() else "does not exist"
        raise InputError(f"{folder} {fault}. Give a folder that `seizure-tf train` wrote.")
    run = _opened(folder / RECORD_FILE)
    run.info  # noqa: B018 (checks every key)
    return run


def _opened(path: Path) -> Run:
    record = read_json(path)
    version = record.get("format_version") if isinstance(record, dict) else None
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this seizure-tf reads up to {FORMAT_VERSION}. "
            "Upgrade seizure-tf."
        )
    if not isinstance(version, int) or not {"name", "exports"} <= set(record):
        raise _damaged(path)
    return Run(path.parent, record)
