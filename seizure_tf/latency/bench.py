"""How long a .tflite file takes for one window on this machine."""

import logging
import math
import os
import time
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from seizure_tf.errors import InputError
from seizure_tf.exported.arithmetic import count_work
from seizure_tf.exported.describe import recorded_accuracy, recorded_events, recorded_multiply_adds
from seizure_tf.exported.entries import is_unchanged, read_tflite
from seizure_tf.exported.first_run import Shapes, example_call, input_signatures, try_model, with_input_shapes
from seizure_tf.exported.interpreter import choose_runtime, explained, open_interpreter, runtime_version
from seizure_tf.exported.metadata import Metadata, find_metadata
from seizure_tf.exported.model import warn_changed
from seizure_tf.exported.shipped import model_file
from seizure_tf.files import PathLike
from seizure_tf.latency.profile import OperatorTime
from seizure_tf.latency.profile import profile as profile_operators
from seizure_tf.latency.rewriting import in_float32
from seizure_tf.latency.timing import processor_name, system_name, time_interleaved

log = logging.getLogger(__name__)

_LEAST_CPU_FRACTION = 0.8
# Two timings of one file differ by nearly this much.
_CLEARLY_SLOWER = 1.05
_PERCENTILES = {"p50_ms": 50, "p90_ms": 90, "p99_ms": 99, "max_ms": 100}
FULL_MONTAGE = 18


@dataclass(frozen=True, eq=False)
class BenchResult:
    """One file's times on this machine, as `bench` returns them.

    Attributes
    ----------
    p50_ms, p90_ms, p99_ms, max_ms : float
        Percentiles of the time for one window, in milliseconds.
    times_ms : ndarray of shape (n_calls,)
        Every timed call.
    multiply_adds : int or None
        Those that the file executes for one window.

    Examples
    --------
    >>> (result,) = bench("default")  # doctest: +SKIP
    >>> result.within_budget  # doctest: +SKIP
    True
    """

    file: Path
    size_bytes: int
    metadata: Metadata | None
    """None for a file that another tool made."""
    runtime: str
    runtime_version: str
    threads: int
    processor: str
    system: str
    times_ms: NDArray[np.float64] = field(repr=False)
    p50_ms: float
    p90_ms: float
    p99_ms: float
    max_ms: float
    budget_ms: float
    peak_memory_bytes: int | None
    """Of a process that only loads this model and runs it, Python included. None on Windows."""
    profile: list[OperatorTime] | None = None
    multiply_adds: int | None = None
    n_operators: int | None = None
    float32_p50_ms: float | None = None
    """For our int8 and dynamic files, the time of the same operators in float32."""

    @property
    def int8_is_slower(self) -> bool:
        """Whether this processor runs the file's operators faster in float32."""
        return self.float32_p50_ms is not None and self.p50_ms > _CLEARLY_SLOWER * self.float32_p50_ms

    @property
    def within_budget(self) -> bool:
        """Whether p99 keeps to the budget."""
        return self.p99_ms <= self.budget_ms

    @property
    def accuracy(self) -> float | None:
        """The accuracy on test windows that the file records. `bench` does not measure it."""
        return recorded_accuracy(self.metadata.metrics) if self.metadata else None

    @property
    def events(self) -> dict[str, Any] | None:
        """For a detector, the seizures found and the false alarms a day that the file records."""
        return recorded_events(self.metadata.to_dict()) if self.metadata else None

    @property
    def second_of_eeg_ms(self) -> float | None:
        """For a detector, the network's median time for one second of 18 channels."""
        if not (self.metadata and self.events):
            return None
        return self.p50_ms * math.ceil(FULL_MONTAGE / self.metadata.n_chans) / (self.metadata.hop_s or 1)

    def to_dict(self) -> dict[str, Any]:
        """The object that `bench --json` prints."""
        numbers = {name: value for name, value in vars(self).items() if name not in ("metadata", "times_ms")}
        return numbers | {
            "file": str(self.file),
            "profile": None if self.profile is None else [asdict(row) for row in self.profile],
            "within_budget": self.within_budget,
            "int8_is_slower": self.int8_is_slower,
            "n_calls": len(self.times_ms),
            "model": self.metadata and self.metadata.model,
            "precision": self.metadata and self.metadata.precision,
            "accuracy": self.accuracy,
            "events": self.events,
            "second_of_eeg_ms": self.second_of_eeg_ms,
            "simulated": self.metadata and self.metadata.simulated,
        }


def bench(
    files: PathLike | Sequence[PathLike],
    threads: int = 1,
    budget_ms: float = 6.0,
    runtime: str | None = None,
    profile: bool = False,
    seconds: float = 1.0,
    shape: Sequence[int] | Shapes = (),
) -> list[BenchResult]:
    """Time one window through each of some TFLite files, in turns. Any TFLite model will do.

    Parameters
    ----------
    files : path or list of paths
        The files, or shipped models' names.
    threads : int
        For the interpreter.
    budget_ms : float
        What the 99th percentile may take, in milliseconds.
    runtime : {"litert", "tflite-runtime", "tensorflow"}, optional
        By default the first that is installed.
    profile : bool
        Also time each operator.
    seconds : float
        About how long to time each file.
    shape : tuple of int, or one for each such input
        The size of an input that has a free axis besides the batch, such as `(1, 1280, 18)`.

    Returns
    -------
    list of BenchResult
        One for each file.

    Examples
    --------
    >>> [round(result.p99_ms, 2) for result in bench(["default", "mine.tflite"])]  # doctest: +SKIP
    [0.04, 0.71]
    """
    paths = [model_file(file) for file in ([files] if isinstance(files, str | os.PathLike) else files)]
    for name, value in (("budget", budget_ms), ("time to measure", seconds)):
        if not 0 < value < math.inf:
            raise InputError(f"The {name} must be a number above 0, not {value:g}.")
    runtime = choose_runtime(runtime)
    given: Any = [shape] if len(shape) and isinstance(shape[0], int | np.integer) else shape

    calls, facts = {}, list[dict[str, Any]]()
    for place, path in enumerate(paths):
        content = read_tflite(path)
        metadata, shapes = find_metadata(content, path), _shapes(path, content, given, len(paths) == 1)
        trial, resized = try_model(path, threads, runtime, shapes), with_input_shapes(content, shapes)
        calls[place] = example_call(interpreter := open_interpreter(resized, path, threads, runtime))
        multiply_adds, n_operators = count_work(interpreter)
        if multiply_adds is None and metadata:
            multiply_adds = recorded_multiply_adds(metadata.export)
        if metadata and not is_unchanged(content, path):
            warn_changed(path)
        elif metadata and (twin := in_float32(resized)):
            calls[len(paths) + place] = example_call(open_interpreter(twin, path, threads, runtime))
        facts.append(
            {
                "file": path,
                "size_bytes": len(content),
                "metadata": metadata,
                "peak_memory_bytes": trial.peak_memory_bytes,
                "profile": profile_operators(path, threads, runtime, shapes) if profile else None,
                "multiply_adds": multiply_adds,
                "n_operators": n_operators,
            }
        )
    wall_s, cpu_s = time.perf_counter(), time.process_time()
    with explained(", ".join(map(str, paths)), runtime):
        times_ms = time_interleaved(calls, seconds)
    if (fraction := (time.process_time() - cpu_s) / (time.perf_counter() - wall_s)) < _LEAST_CPU_FRACTION:
        log.warning(f"The machine is busy, which inflates p99: bench had a core {fraction:.0%} of the time.")

    for place, known in enumerate(facts):
        known |= {"runtime": runtime, "runtime_version": runtime_version(runtime), "threads": threads}
        known |= {"processor": processor_name(), "system": system_name(), "budget_ms": budget_ms}
        known |= {name: float(np.percentile(times_ms[place], q)) for name, q in _PERCENTILES.items()}
        if (twin_ms := times_ms.get(len(paths) + place)) is not None:
            known["float32_p50_ms"] = float(np.median(twin_ms))
    return [BenchResult(times_ms=times_ms[place], **known) for place, known in enumerate(facts)]


def _shapes(path: Path, content: bytes, given: Shapes, is_alone: bool) -> list[list[int]]:
    """A size for every input, or none if the file's own will do. A free first axis is a batch of one."""
    signatures = input_signatures(content, path)
    free = [place for place, sizes in enumerate(signatures) if -1 in sizes[1:] or sizes == [-1]]
    free = free or list(range(len(signatures))[: len(given) if is_alone else 0])
    if not free:
        return []
    takes = f"{path} takes {' and '.join(str(signatures[place]) for place in free)}"
    example = " ".join(_example_flag(signatures[place]) for place in free)
    if len(given) != len(free):
        raise InputError(f"{takes}, and its time depends on the size of each -1. Give them, as in {example}.")
    shapes = [list(map(abs, sizes)) for sizes in signatures]
    for place, shape in zip(free, given, strict=True):
        signature = signatures[place]
        shapes[place] = shape = [1, *shape] if len(shape) == len(signature) - 1 else list(shape)
        pairs = zip(shape, signature, strict=True)
        if len(shape) != len(signature) or not all(0 < n < 2**31 if k == -1 else n == k for n, k in pairs):
            raise InputError(f"{takes}, which {shape} does not fit. Give a shape such as {example}.")
    return shapes


def _example_flag(signature: list[int]) -> str:
    sizes = (n if n > 0 else 1280 if axis or len(signature) == 1 else 1 for axis, n in enumerate(signature))
    return f"--shape {','.join(map(str, sizes))}"
