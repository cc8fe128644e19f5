"""A Keras model to a .tflite file that is proven to match it."""

import logging
from collections.abc import Sequence
from dataclasses import asdict, dataclass, fields, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from seizure_tf import __version__
from seizure_tf.backend import native_noise_hidden, start_tensorflow
from seizure_tf.datasets.dataset import SEIZURE
from seizure_tf.errors import CheckFailedError, InputError, SeizureTfError
from seizure_tf.export.conversion import Conversion, Converted, Exportable, ExportOptions
from seizure_tf.export.micro.firmware import BoardNeeds, checked_path, firmware_sources
from seizure_tf.export.micro.pipeline import amplifier
from seizure_tf.export.parity import Parity, Probabilities, by_second, compare, failures_on_broken_signals
from seizure_tf.exported.interpreter import choose_runtime
from seizure_tf.exported.metadata import Metadata, with_metadata
from seizure_tf.exported.model import ExportedModel, load_model
from seizure_tf.files import PathLike, atomic_path, write_text
from seizure_tf.models.own.contract import adapters_of
from seizure_tf.processes.child import ChildFailedError, call_in_child
from seizure_tf.runs.run import Run, load_run
from seizure_tf.schema import ModelInfo, kind_of
from seizure_tf.scoring.windows import score_windows

log = logging.getLogger(__name__)

EXPORT_FOLDER = Path("models_export")

_FINER_INT8_TOLERANCES = (0.002, 0.0005, 0.0)
_EVENT_METRICS = ("n_found", "n_seizures", "n_false", "hours", "false_alarms_per_day")
# A GPU would put its own kernels into the traced layers, and its arithmetic into Keras's outputs.
_NO_GPUS = {"CUDA_VISIBLE_DEVICES": "-1", "HIP_VISIBLE_DEVICES": "-1"}


@dataclass(frozen=True)
class ExportResult:
    """A written and checked file, as `export_run` and `export_model` return it.

    Attributes
    ----------
    file : Path
        The .tflite file.
    size_bytes : int
        Its size, metadata included.
    metadata : Metadata
        What the file records of itself, with its own test metrics.
    parity : Parity
        The file against Keras on the validation windows.

    Examples
    --------
    >>> export_run("runs/mine", "int8").parity.agreement  # doctest: +SKIP
    0.998
    """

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
    """The converted model does not match Keras. `parity` holds the metrics."""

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
    run : Run or path, optional
        By default the newest under `runs/`.
    precision : {"float32", "float16", "dynamic", "int8"}
        Of the weights and the arithmetic. Input and output are always float32.
    out : path, optional
        The file to write. By default `models_export/<run>-<precision>.tflite`.
    force : bool
        Write the file even if it fails the check, which otherwise raises `CheckFailedError`.
    c_source : bool
        Also write the model as C, beside the file.
    sfreq : float, optional
        An amplifier's rate in Hz. With it, the whole detector is written in C, as by `export_c`.
    n_chans : int, optional
        That amplifier's number of channels.
    channels : list of str, optional
        Its electrodes, in the order of its samples.
    exact : bool
        Compress no layer and approximate no LSTM, so that the file differs from the model by rounding alone.
    keep_int8 : bool
        Has no effect: no export depends on the processor that makes it.

    Returns
    -------
    ExportResult
        The file, its metadata and the result of the check.

    Examples
    --------
    >>> export_run("runs/mine", "int8", "mine.tflite").size_bytes  # doctest: +SKIP
    92336
    """
    run = load_run(run)
    options = ExportOptions(precision, out, force, c_source, amplifier(sfreq, n_chans, channels), exact)
    result = export_checked(run, options)
    try:
        run.add_export(result.to_dict())
    except InputError as error:
        log.warning(f"{result.file} is written, but the run does not record it. {error}")
    return result


class Checked(NamedTuple):
    """A conversion and its check against Keras, not yet written."""

    conversion: Conversion
    metadata: Metadata
    parity: Parity
    probabilities: Probabilities
    """The file's, for the validation windows."""

    @property
    def content(self) -> bytes:
        return with_metadata(self.conversion.flatbuffer, self.metadata)


def export_checked(source: Exportable, options: ExportOptions) -> ExportResult:
    """Convert, check and write: the same for a run and for a user's own model."""
    # A run's name holds its time, so the default is never the name of a shipped model.
    default = EXPORT_FOLDER / f"{source.name}-{options.precision}.tflite"
    target = default if options.out is None else checked_path(Path(options.out))
    with atomic_path(target) as temporary:
        temporary.touch()  # an unwritable folder shows before the conversion, not after
        temporary.unlink()
        log.info(f"Converting {source.name} to {options.precision}.")
        conversion, metadata, parity, expected = checked = first_that_passes(source, options)
        if parity.failures:
            _enforce(parity, source.name, options)
        content = checked.content
        sources, needs = (
            firmware_sources(content, target, options.amplifier) if options.for_micro else ({}, None)
        )
        temporary.write_bytes(content)
        found = load_model(temporary).predict(source.windows("validation").x)
        if not np.array_equal(found, expected, equal_nan=True):
            raise CheckFailedError(
                f"{target} gave other outputs once it was written, so it was not kept. Export again."
            )
        for path, text in sources.items():
            write_text(path, text)
    parts, lstms = conversion.float_parts, conversion.lstms
    return ExportResult(target, len(content), metadata, parity, parts, lstms, tuple(sources), needs)


def first_that_passes(source: Exportable, options: ExportOptions) -> Checked:
    """The fast form, or else the exact one, or else ever less of it in int8. If all fail, the exact one."""
    failed: list[str] = []

    def instead_of(earlier: Checked, form: str, how: str, tolerance: float | None = None) -> Checked:
        failed.append(f"{form} failed the check: {'; '.join(earlier.parity.failures)}")
        log.info(f"{failed[-1]}. Converting {how}.")
        return _checked(source, replace(options, exact=True, int8_tolerance=tolerance), failed)

    # Rates of false alarms rest on a few rare windows, which no error budget sees.
    exact = options.exact or kind_of(source.record) in ("detector", "adapted")
    first = _checked(source, replace(options, exact=exact), failed)
    if first.parity.failures and not first.conversion.is_exact:
        first = instead_of(first, "The fast form", "to the exact form")
    last = first
    for tolerance in () if first.metadata.streaming else _FINER_INT8_TOLERANCES:
        if last.parity.failures and options.precision == "int8" and (fraction := last.conversion.int8_share):
            last = instead_of(last, f"The form with {fraction:.0%} in int8", "with less in int8", tolerance)
    return first if last.parity.failures else last


def _checked(source: Exportable, options: ExportOptions, fallbacks: Sequence[str]) -> Checked:
    """One conversion, checked against Keras, with its own metrics in its metadata."""
    conversion, expected = convert_in_child(source, options)
    recorded = {f.name: source.record[f.name] for f in fields(ModelInfo) if f.name in source.record}
    is_run = isinstance(source, Run)
    metadata = Metadata(**recorded, precision=conversion.precision, run=source.name if is_run else None)
    model = ExportedModel(Path(source.name), conversion.flatbuffer, metadata, 1, choose_runtime())
    validation = source.windows("validation")
    found = model.predict(validation.x)
    threshold = 0.5 if metadata.threshold is None else metadata.threshold
    checked, labels = by_second(model, validation) if metadata.streaming else (found, validation.labels)
    parity = compare(expected, checked, labels, _positive_class(metadata), threshold)
    parity = replace(parity, failures=(*parity.failures, *failures_on_broken_signals(model, validation.x[0])))

    # The test windows are scored for the record. They decide nothing.
    metrics = {}
    if is_run:  # only a run knows which windows its model never saw
        # A streaming model's check runs on training data.
        for part in ("test",) if metadata.streaming else ("validation", "test"):
            if len(windows := source.windows(part)):
                outputs = found if part == "validation" else model.predict(windows.x)
                metrics[part] = score_windows(windows.labels, outputs, metadata.classes, windows.recordings)
    export = {
        "seizure_tf": __version__,
        "parity": asdict(parity),
        "float_parts": conversion.float_parts,
        "float_reasons": conversion.float_reasons,
        "lstms": conversion.lstms,
        "adapters": conversion.adapters,
        "multiply_adds": conversion.multiply_adds,
        "exact": conversion.is_exact,
        "cuts": conversion.compressed,
        "approximation": conversion.approximation,
        "fallbacks": list(fallbacks),
        "events": _events(source.record.get("metrics") or {}),
    }
    metadata = replace(metadata, metrics=metrics, export=export, int8_share=conversion.int8_share)
    return Checked(conversion, metadata, parity, found)


def convert_in_child(source: Exportable, options: ExportOptions) -> Converted:
    """The converter can crash, and the parent needs no TensorFlow."""
    options = replace(options, out=None, amplifier=None, c_source=options.for_micro)  # these may not pickle
    if source.opens_only_here:
        with native_noise_hidden():
            return convert_run(source, options)
    try:
        return call_in_child(convert_run, source, options, environment=_NO_GPUS)
    except ChildFailedError as cause:
        raise SeizureTfError(
            f"Converting {source.name} failed: {cause}. No file was written. "
            "Run the command again with --verbose to see the converter's log."
        ) from None


def convert_run(source: Exportable, options: ExportOptions) -> Converted:
    start_tensorflow()
    import tensorflow as tf

    from seizure_tf.export.convert import convert
    from seizure_tf.export.streaming import convert_streaming
    from seizure_tf.training.fit import predict

    with tf.device("CPU"):  # for devices that no variable hides, such as Apple's
        model, precision = source.load_model(), options.precision
        calibration, validation = source.windows("calibration").x, source.windows("validation").x
        if source.record.get("streaming"):
            return convert_streaming(model.layers[-1], precision, calibration, validation)
        care = options.exact, options.int8_tolerance, options.for_micro
        (conversion,) = convert(model, [precision], calibration, *care)
        return replace(conversion, adapters=adapters_of(model)), predict(model, validation)


def _events(metrics: dict[str, Any]) -> dict[str, Any] | None:
    """A detector's results by event, from its run. They are totals, and name nobody."""
    for part, of in (("cross_validation", "test patients in all folds"), ("test", "test patients")):
        if events := metrics.get(part, {}).get("events"):
            return {key: events.get(key) for key in _EVENT_METRICS} | {"of": of}
    return None


def _positive_class(metadata: Metadata) -> int | None:
    name = (metadata.alarm or {}).get("positive_class", SEIZURE)
    return metadata.classes.index(name) if name in metadata.classes and len(metadata.classes) == 2 else None


def _enforce(parity: Parity, name: str, options: ExportOptions) -> None:
    verdict = f"{name} in {options.precision} fails the check against Keras: {'; '.join(parity.failures)}."
    if not options.force:
        finer = {"int8": "Try --dynamic or --float16", "dynamic": "Try --float16", "float16": "Try float32"}
        advice = finer.get(options.precision, "Train the model again")
        error = ParityError(f"{verdict} No file was written. {advice}, or give --force to write it anyway.")
        error.parity = parity
        raise error
    log.warning(f"{verdict} It is written because of --force, and records the failure.")
