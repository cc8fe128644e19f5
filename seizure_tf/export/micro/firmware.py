"""What `export --c-source` writes: the model's bytes and, for a given amplifier, the whole detector."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from seizure_tf.detection.detector import load_detector
from seizure_tf.errors import InputError
from seizure_tf.export.micro.c_detector import detector_sources, table_bytes
from seizure_tf.export.micro.c_source import c_source_files
from seizure_tf.export.micro.c_text import identifier
from seizure_tf.export.micro.needs import arena_bytes
from seizure_tf.export.micro.pipeline import amplifier, plan_pipeline
from seizure_tf.export.serialize import read_graph
from seizure_tf.exported.entries import read_tflite
from seizure_tf.exported.interpreter import choose_runtime
from seizure_tf.exported.metadata import own_metadata
from seizure_tf.exported.model import ExportedModel, load_model
from seizure_tf.files import PathLike, write_bytes, write_text
from seizure_tf.recordings.recording import Recording

# The detector's own code for a Cortex-M4F with gcc -Os, rounded up. `make test-arm` holds it.
CODE_BYTES = 4096
LEFT_OUT = (
    "TFLite Micro's interpreter and kernels, the C library, the stack, the self-test and your own firmware"
)


@dataclass(frozen=True)
class BoardNeeds:
    """What the C detector takes of a microcontroller, in bytes."""

    leads: tuple[str, ...]
    """The channels or pairs that it judges."""
    flash: dict[str, int]
    """The `model`, the `tables`, and at most this much `code` on a Cortex-M4F."""
    ram: dict[str, int]
    """At most this much `state` and `arena`."""

    @property
    def flash_bytes(self) -> int:
        return sum(self.flash.values())

    @property
    def ram_bytes(self) -> int:
        return sum(self.ram.values())

    def to_dict(self) -> dict[str, Any]:
        totals = {"flash_bytes": self.flash_bytes, "ram_bytes": self.ram_bytes}
        return {**asdict(self), **totals, "left_out": LEFT_OUT}


@dataclass(frozen=True)
class CExport:
    file: Path
    """The .tflite file that the C holds."""
    c_source: tuple[Path, ...]
    needs: BoardNeeds | None
    """None where only the model was written."""

    def to_dict(self) -> dict[str, Any]:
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
    """Write a finished .tflite file, or a shipped model, as C. It needs no TensorFlow.

    Parameters
    ----------
    out : a copy of the file goes here, and the C beside it; by default its own name, in the current folder
    sfreq, n_chans : the amplifier's rate in Hz and its number of channels. With them the C is the whole
        detector, and without them the model alone
    channels : the amplifier's electrodes, in the order of its samples
    """
    header = amplifier(sfreq, n_chans, channels)
    source = load_model(model).path
    content, target = read_tflite(source), checked_path(Path(out or source.name))
    sources, needs = firmware_sources(content, target, header, source)
    if not (target.is_file() and target.samefile(source)):
        write_bytes(target, content)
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
    if header is None:
        return c_source_files(content, target), None
    source = source or target
    model = ExportedModel(source, content, own_metadata(content, source), 1, choose_runtime())
    pipeline = plan_pipeline(load_detector(model), header)
    sources = c_source_files(content, target)
    for name, text in detector_sources(pipeline, identifier(target.stem)).items():
        sources[target.with_name(name)] = text
    flash = {"model": len(content), "tables": table_bytes(pipeline), "code": CODE_BYTES}
    ram = {"state": pipeline.state_bytes, "arena": arena_bytes(read_graph(content))}
    return sources, BoardNeeds(pipeline.signal.names, flash, ram)
