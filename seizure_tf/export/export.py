"""A Keras model to a .tflite file that is proven to answer as it does."""

import logging
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from seizure_tf import __version__
from seizure_tf.datasets.dataset import SEIZURE
from seizure_tf.errors import CheckFailedError, InputError, unknown_choice
from seizure_tf.export.convert_in_child import PRECISIONS, Exportable, convert_in_child
from seizure_tf.export.fallback import Examined, first_that_passes
from seizure_tf.export.micro.firmware import BoardNeeds, checked_path, firmware_sources
from seizure_tf.export.micro.pipeline import amplifier
from seizure_tf.export.parity import Parity, compare, failures_on_broken_signals
from seizure_tf.exported.interpreter import choose_runtime
from seizure_tf.exported.metadata import Metadata, with_metadata
from seizure_tf.exported.model import ExportedModel, load_model
from seizure_tf.files import PathLike, atomic_path, write_text
from seizure_tf.recordings.recording import Recording
from seizure_tf.runs.run import Run, load_run
from seizure_tf.scoring.windows import score_windows

log = logging.getLogger(__name__)

EXPORT_FOLDER = Path("models_export")

_FROM_THE_RUN = (
    "model", "classes", "sfreq", "n_times", "n_chans", "trained_on",
    "channels", "conditioning", "threshold", "alarm", "event_rule", "montage", "hop_s", "operating_curve",
)  # fmt: skip


@dataclass(frozen=True)
class ExportResult:
    file: Path
    size_bytes: int
    metadata: Metadata
    parity: Parity
    float_parts: list[str]
    """The layers that an int8 or dynamic file leaves in float."""
    lstms: list[dict[str, Any]]
    """How each LSTM was lowered."""
    c_source: tuple[Path, ...] = ()
    needs: BoardNeeds | None = None
    """Of the C detector, where one was written."""

    def to_dict(self) -> dict[str, Any]:
        """What `export --json` prints and the run records."""
        return {
            "file": str(self.file.resolve()),
            "run": self.metadata.run,
            "model": self.metadata.model,
            "precision": self.metadata.precision,
            "size_bytes": self.size_bytes,
            "int8_share": self.metadata.int8_share,
            **self.metadata.export,
            "metrics": self.metadata.metrics,
            "c_source": [str(path.resolve()) for path in self.c_source],
            "needs": self.needs and self.needs.to_dict(),
        }


class ParityError(CheckFailedError):
    """The converted model does not answer as Keras does. `parity` holds the figures."""

    parity: Parity


def export_run(
    run: Run | PathLike | None = None,
    precision: str = "float32",
    out: PathLike | None = None,
    force: bool = False,
    c_source: bool = False,
    sfreq: float | None = None,
    n_chans: int | None = None,
    channels: Sequence[str] | str | None = None,
    exact: bool = False,
    keep_int8: bool = False,
) -> ExportResult:
    """Convert a run, check the result against Keras on the run's validation windows, and write it.

    Parameters
    ----------
    run : a run or its folder; by default the newest under `runs/`
    precision : "float32", "float16", "dynamic" or "int8"
    out : the file to write; by default `models_export/<run>-<precision>.tflite`
    force : write the file even if it fails the check, which otherwise raises `CheckFailedError`
    c_source : also write a `.h` and `.c` pair beside the file
    sfreq, n_chans, channels : also write the whole detector in C for this amplifier, as `export_c` does
    exact : cut no layer and approximate no LSTM, so that the file differs from the model by rounding alone
    keep_int8 : for a model of your own, do not put layers in float because this processor is slow in int8
    """
    run = load_run(run)
    result = export_checked(
        run, precision, out, force, c_source, amplifier(sfreq, n_chans, channels), exact, keep_int8
    )
    try:
        run.add_export(result.to_dict())
    except InputError as error:
        log.warning(f"{result.file} is written, but the run does not record it. {error}")
    return result


def export_checked(
    source: Exportable,
    precision: str,
    out: PathLike | None,
    force: bool,
    c_source: bool,
    header: Recording | None = None,
    exact: bool = False,
    keep_int8: bool = False,
) -> ExportResult:
    """Convert, check and write: the same for a run and for a user's own model."""
    if precision not in PRECISIONS:
        raise unknown_choice("precision", precision, PRECISIONS)
    # A run's name holds its time, so the default is never the name of a shipped model.
    target = EXPORT_FOLDER / f"{source.name}-{precision}.tflite" if out is None else checked_path(Path(out))
    with atomic_path(target) as temporary:
        temporary.touch()  # an unwritable folder shows before the conversion, not after
        temporary.unlink()
        log.info(f"Converting {source.name} to {precision}.")
        # Rates of false alarms rest on a few rare windows, which no error budget sees.
        exact = exact or bool(source.record.get("operating_curve"))
        is_own = not isinstance(source, Run) or "own_model" in source.record
        timed = is_own and not (keep_int8 or c_source or header)
        conversion, metadata, parity, answers = first_that_passes(
            partial(_examine, source, precision, target, timed), exact
        )
        _enforce(parity, source, precision, force)
        content = with_metadata(conversion.flatbuffer, metadata)
        sources, needs = firmware_sources(content, target, header) if c_source or header else ({}, None)
        temporary.write_bytes(content)
        if not np.array_equal(
            load_model(temporary).predict(source.windows("validation").x), answers, equal_nan=True
        ):
            raise CheckFailedError(
                f"{target} gave other answers once it was written, so it was not kept. Export again."
            )
        for path, text in sources.items():
            write_text(path, text)

    return ExportResult(
        target,
        len(content),
        metadata,
        parity,
        conversion.float_parts,
        conversion.lstms,
        tuple(sources),
        needs,
    )


def _examine(
    source: Exportable, precision: str, target: Path, timed: bool, exact: bool, int8_tolerance: float | None
) -> Examined:
    """One conversion, checked against Keras, with its own scores in its metadata."""
    (conversion,), keras_answers = convert_in_child(source, [precision], exact, int8_tolerance, timed)
    recorded = {key: source.record[key] for key in _FROM_THE_RUN if key in source.record}
    is_run = isinstance(source, Run)
    metadata = Metadata(**recorded, precision=conversion.precision, run=source.name if is_run else None)
    model = ExportedModel(target, conversion.flatbuffer, metadata, 1, choose_runtime())
    validation = source.windows("validation")
    answers = model.predict(validation.x)
    threshold = 0.5 if metadata.threshold is None else metadata.threshold
    parity = compare(keras_answers, answers, validation.labels, _positive_class(metadata), threshold)
    parity = replace(parity, failures=(*parity.failures, *failures_on_broken_signals(model, validation.x[0])))

    # The test windows are scored for the record. They decide nothing.
    parts = {}
    if is_run:  # only a run knows which windows its model never saw
        test = source.windows("test")
        parts = {"validation": (validation, answers), "test": (test, model.predict(test.x))}
    metrics = {
        name: score_windows(windows.labels, probabilities, metadata.classes, windows.recordings)
        for name, (windows, probabilities) in parts.items()
        if len(probabilities)
    }
    export = {
        "seizure_tf": __version__,
        "parity": asdict(parity),
        "float_parts": conversion.float_parts,
        "float_reasons": conversion.float_reasons,
        "lstms": conversion.lstms,
        "adapters": conversion.adapters,
        "multiply_adds": conversion.multiply_adds,
        "exact": conversion.is_exact,
        "cuts": conversion.cuts,
        "approximation": conversion.approximation,
    }
    metadata = replace(metadata, metrics=metrics, export=export, int8_share=conversion.int8_share)
    return Examined(conversion, metadata, parity, answers)


def _positive_class(metadata: Metadata) -> int | None:
    name = (metadata.alarm or {}).get("positive_class", SEIZURE)
    return metadata.classes.index(name) if name in metadata.classes and len(metadata.classes) == 2 else None


def _enforce(parity: Parity, source: Exportable, precision: str, force: bool) -> None:
    if not parity.failures:
        return
    verdict = f"{source.name} in {precision} fails the check against Keras: {'; '.join(parity.failures)}."
    if not force:
        finer = {"int8": "Try --dynamic or --float16", "dynamic": "Try --float16", "float16": "Try float32"}
        advice = finer.get(precision, "Train the model again")
        error = ParityError(f"{verdict} No file was written. {advice}, or give --force to write it anyway.")
        error.parity = parity
        raise error
    log.warning(f"{verdict} It is written because of --force, and records the failure.")
