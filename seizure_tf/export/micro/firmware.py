"""What `export --c-source` writes: the network in plain C and, for a given amplifier, the whole detector."""

import logging
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from importlib.resources import files
from pathlib import Path
from typing import Any

from seizure_tf.detection.detector import load_detector
from seizure_tf.errors import InputError
from seizure_tf.export.micro import for_micro
from seizure_tf.export.micro.c_text import array, defines, header_text, identifier, renamed
from seizure_tf.export.micro.network import Network, generate_network
from seizure_tf.export.micro.pipeline import Pipeline, amplifier, plan_pipeline
from seizure_tf.export.micro.selftest import expected_results
from seizure_tf.export.serialize import read_graph
from seizure_tf.exported.entries import read_tflite
from seizure_tf.exported.interpreter import choose_runtime
from seizure_tf.exported.metadata import Metadata, own_metadata
from seizure_tf.exported.model import ExportedModel, load_model
from seizure_tf.files import PathLike, write_bytes, write_text
from seizure_tf.recordings.recording import Recording

log = logging.getLogger(__name__)

# For a Cortex-M4F with gcc -Os and newlib-nano, rounded up. `make test-arm` checks them on a linked image.
_DETECTOR_CODE_BYTES = 4800
_STREAMING_CODE_BYTES = 2400
_LIBRARY_FLASH_BYTES = 10_000
_LIBRARY_RAM_BYTES = 2200  # with the buffer of printf
_BLOCK_ROWS = 32
_STACK_BYTES = 800
_STACK_BYTES_A_CHANNEL = 24

_DETECTOR_FILES = (
    "eeg_detector.h", "eeg_detector.c", "eeg_events.c", "eeg_signal.c", "eeg_stages.h", "eeg_micro.h",
    "eeg_selftest.c",
)  # fmt: skip
_STREAMING_FILES = ("eeg_seconds.h", "eeg_quality.h")
_WINDOW_FILES = ("eeg_windows.h",)

_TABLES = """\
/* The coefficients, written by seizure-tf. */
#include "eeg_config.h"

/* The network is compiled here, as part of this file. */
#define EEG_TABLES_C
#include "eeg_network.c\""""


@dataclass(frozen=True)
class BoardNeeds:
    """What a complete program with the C detector takes of a Cortex-M4F, in bytes, at most."""

    leads: tuple[str, ...]
    """The channels that it classifies."""
    flash: dict[str, int]
    """The `model`'s weights, the `tables`, the `code` and the `c_library`."""
    ram: dict[str, int]
    """The `state`, the network's `arena`, the `stack`, a block of 32 `samples` and the `c_library`."""
    left_out: str = "your own firmware"

    @property
    def flash_bytes(self) -> int:
        return sum(self.flash.values())

    @property
    def ram_bytes(self) -> int:
        return sum(self.ram.values())

    def to_dict(self) -> dict[str, Any]:
        return {**asdict(self), "flash_bytes": self.flash_bytes, "ram_bytes": self.ram_bytes}


@dataclass(frozen=True)
class CExport:
    """What `export_c` wrote.

    Parameters
    ----------
    file : Path
        The .tflite file beside the C.
    c_source : tuple of Path
        The C files.
    needs : BoardNeeds or None
        The detector's `flash_bytes` and `ram_bytes`, and their parts. None where only the model was written.

    Examples
    --------
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     result = seizure_tf.export_c("scalp-cnn", f"{folder}/eeg.tflite")
    >>> [path.name for path in result.c_source]
    ['eeg.h', 'eeg.c', 'eeg_network.c', 'eeg_network.h', 'eeg_ops.h']
    """

    file: Path
    c_source: tuple[Path, ...]
    needs: BoardNeeds | None

    def to_dict(self) -> dict[str, Any]:
        """What `export --c-source --json` prints."""
        return {
            "file": str(self.file.resolve()),
            "c_source": [str(path.resolve()) for path in self.c_source],
            "needs": self.needs and self.needs.to_dict(),
        }


def export_c(
    model: PathLike,
    out: PathLike | None = None,
    *,
    sfreq: float | None = None,
    n_chans: int | None = None,
    channels: Sequence[str] | str | None = None,
) -> CExport:
    """Write a finished .tflite file, or a shipped model, as plain C. It needs no TensorFlow.

    Parameters
    ----------
    model : path or str
        A .tflite file, a shipped model's name, or "default".
    out : path, optional
        The copy of the file for TFLite Micro, with the C beside it. By default the model's own name, in the
        current folder. If that is the model's own file, it stays as it is.
    sfreq : float, optional
        The amplifier's rate in Hz. With it the C is the whole detector, and without it the network alone.
    n_chans : int, optional
        The number of values in a row of the amplifier's samples.
    channels : sequence of str, or str, optional
        The amplifier's electrodes, in the order of its samples. A string has commas between them.

    Returns
    -------
    CExport
        The files, and the flash and RAM that the detector needs, in bytes.

    Examples
    --------
    >>> import tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     result = seizure_tf.export_c("default", f"{folder}/eeg.tflite", sfreq=250, channels="F7,T7,P7")
    >>> result.needs.leads
    ('F7-T7', 'T7-P7')
    """
    header = amplifier(sfreq, n_chans, channels)
    source = load_model(model).path
    content, target = read_tflite(source), checked_path(Path(out or source.name))
    sources, needs = firmware_sources(content, target, header, source)
    if not (target.is_file() and target.samefile(source)):
        write_bytes(target, for_micro.fit_for_micro(content, source))
    for path, text in sources.items():
        write_text(path, text)
    return CExport(target, tuple(sources), needs)


def checked_path(out: Path) -> Path:
    if out.suffix.lower() != ".tflite":
        example = out / "model.tflite" if out.is_dir() or not out.name else out.with_suffix(".tflite")
        raise InputError(f"Cannot export to {out}: the name must end in .tflite, as in {example}.")
    return out


def firmware_sources(
    content: bytes, target: Path, header: Recording | None, source: Path | None = None
) -> tuple[dict[Path, str], BoardNeeds | None]:
    """The text of each file beside `target`, for the amplifier of `header`. Writes nothing."""
    source, name = source or target, identifier(target.stem)
    graph, metadata = read_graph(content), own_metadata(content, source)
    pipeline = None
    if header is not None:
        model = ExportedModel(source, content, metadata, 1, choose_runtime())
        pipeline = plan_pipeline(load_detector(model), header, graph)
    network, micro_content = generate_network(graph), for_micro.fit_for_micro(content, source)
    _check_kernels(network.unsupported, for_micro.lacking_on_micro(read_graph(micro_content)), metadata)

    texts = {**_stored(["eeg_ops.h"]), **network.sources(in_detector=pipeline is not None)}
    if pipeline:
        texts |= _detector_sources(pipeline, network, micro_content)
    written = {renamed(file, name): renamed(text, name) for file, text in sorted(texts.items())}
    if pipeline:  # only the declarations are renamed, since a channel may be called EEG_1
        tables = (array(renamed(declared, name), values) for declared, _, values in pipeline.tables)
        written[f"{name}_tables.c"] = "\n\n".join([renamed(_TABLES, name), *tables]) + "\n"
    sources = for_micro.c_source_files(micro_content, target)
    sources |= {target.with_name(file): text for file, text in written.items()}
    return sources, _needs(pipeline, network, micro_content) if pipeline else None


def _check_kernels(lacking_in_c: str | None, lacking_on_micro: str | None, metadata: Metadata) -> None:
    model = f"{metadata.model} in {metadata.precision}"
    if lacking_in_c and lacking_on_micro:
        raise InputError(
            f"TFLite Micro cannot run {model}: it has no kernel for {lacking_on_micro}. The plain C has none "
            f"for {lacking_in_c}. Export without --c-source, or choose what they run, such as edge-cnn with "
            "--int8."
        )
    if lacking_in_c:
        log.warning(f"The plain C has no kernel for {lacking_in_c}, so {model} needs TFLite Micro.")
    if lacking_on_micro:
        log.warning(f"TFLite Micro has no kernel for {lacking_on_micro}, so {model} runs only as plain C.")


def _stored(names: Sequence[str]) -> dict[str, str]:
    return {name: (files("seizure_tf.export.micro") / "c" / name).read_text("ascii") for name in names}


def _detector_sources(pipeline: Pipeline, network: Network, micro_content: bytes) -> dict[str, str]:
    """All but the tables, for the name `eeg`."""
    sources = _stored(_DETECTOR_FILES + (_STREAMING_FILES if pipeline.is_streaming else _WINDOW_FILES))
    for file, expected in (
        ("eeg_selftest.c", expected_results(pipeline, has_network=not network.unsupported)),
        ("eeg_micro.h", for_micro.glue_constants(micro_content, pipeline.seizure_output)),
    ):
        sources[file] = sources[file].replace("/* EXPECTED */", expected)
    size = pipeline.state_bytes + network.arena_bytes + 4
    groups = pipeline.settings | {"Memory": {"STATE_BYTES": (size, "sizeof(eeg_detector) is at most this")}}
    constants = "\n\n".join(f"/* {heading} */\n{defines(own, 'EEG_')}" for heading, own in groups.items())
    tables = "\n".join(f"/* {meaning} */\nextern {declared};" for declared, meaning, _ in pipeline.tables)
    comment = "The detector's sizes and settings, written by seizure-tf. To change one, export again."
    if pipeline.detector.model.metadata.simulated:
        comment += "\n * The model was trained on simulated EEG only."
    sources["eeg_config.h"] = header_text(comment, "EEG_CONFIG_H", "stdint.h", constants, tables)
    return sources


def _needs(pipeline: Pipeline, network: Network, micro_content: bytes) -> BoardNeeds:
    flash = {
        "model": network.weight_bytes,
        "tables": pipeline.table_bytes,
        "code": _DETECTOR_CODE_BYTES + _STREAMING_CODE_BYTES * pipeline.is_streaming + network.code_bytes,
        "c_library": _LIBRARY_FLASH_BYTES + network.math_bytes,
    }
    ram = {
        "state": pipeline.state_bytes,
        "arena": network.arena_bytes,
        "stack": _STACK_BYTES + _STACK_BYTES_A_CHANNEL * max(len(pipeline.inputs), len(pipeline.terms)),
        "samples": 4 * _BLOCK_ROWS * len(pipeline.inputs),
        "c_library": _LIBRARY_RAM_BYTES,
    }
    if not network.unsupported:
        return BoardNeeds(pipeline.signal.names, flash, ram)
    flash["model"], ram["arena"] = len(micro_content), for_micro.arena_bytes(read_graph(micro_content))
    left_out = "TFLite Micro's interpreter, kernels and stack, and your own firmware"
    return BoardNeeds(pipeline.signal.names, flash, ram, left_out)
