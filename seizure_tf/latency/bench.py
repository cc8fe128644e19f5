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
from seizure_tf.exported.describe import recorded_accuracy, recorded_multiply_adds
from seizure_tf.exported.entries import is_unchanged, read_tflite
from seizure_tf.exported.first_run import example_inputs, try_model, window_call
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

_BUSY_BELOW_CPU_SHARE = 0.8
# Two timings of one file differ by nearly this much.
_CLEARLY_SLOWER = 1.05


@dataclass(frozen=True, eq=False)
class BenchResult:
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
    """Every timed call."""
    p50_ms: float
    p90_ms: float
    p99_ms: float
    max_ms: float
    budget_ms: float
    peak_memory_bytes: int | None
    """Of a process that only loads this model and runs it, Python included. None on Windows."""
    profile: list[OperatorTime] | None = None
    multiply_adds: int | None = None
    """Those that the file executes for one window. None if a loop hides them."""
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

    def to_dict(self) -> dict[str, Any]:
        """The object that `bench --json` prints."""
        figures = {name: value for name, value in vars(self).items() if name not in ("metadata", "times_ms")}
        return figures | {
            "file": str(self.file),
            "profile": None if self.profile is None else [asdict(row) for row in self.profile],
            "within_budget": self.within_budget,
            "int8_is_slower": self.int8_is_slower,
            "n_calls": len(self.times_ms),
            "model": self.metadata and self.metadata.model,
            "precision": self.metadata and self.metadata.precision,
            "accuracy": self.accuracy,
            "simulated": self.metadata and self.metadata.simulated,
        }


def bench(
    files: PathLike | Sequence[PathLike],
    threads: int = 1,
    budget_ms: float = 6.0,
    runtime: str | None = None,
    profile: bool = False,
    seconds: float = 1.0,
) -> list[BenchResult]:
    """Time single windows of each file, interleaved, for about `seconds` a file. Any TFLite model will do."""
    paths = [model_file(file) for file in ([files] if isinstance(files, str | os.PathLike) else files)]
    for name, value in (("budget", budget_ms), ("time to measure", seconds)):
        if not 0 < value < math.inf:
            raise InputError(f"The {name} must be a number above 0, not {value:g}.")
    runtime = choose_runtime(runtime)
    contents = [read_tflite(path) for path in paths]
    metadata = [find_metadata(content, path) for content, path in zip(contents, paths, strict=True)]
    trials = [try_model(path, threads, runtime) for path in paths]

    calls, work = {}, []
    for place, (path, content, about) in enumerate(zip(paths, contents, metadata, strict=True)):
        interpreter = open_interpreter(content, path, threads, runtime)
        calls[place] = window_call(interpreter, example_inputs(interpreter))
        multiply_adds, n_operators = count_work(interpreter)
        work.append(
            (
                recorded_multiply_adds(about.export if about else {})
                if multiply_adds is None
                else multiply_adds,
                n_operators,
            )
        )
        if about and not is_unchanged(content, path):
            warn_changed(path)
        elif about and (twin := in_float32(content)):
            interpreter = open_interpreter(twin, path, threads, runtime)
            calls[len(paths) + place] = window_call(interpreter, example_inputs(interpreter))
    wall_s, cpu_s = time.perf_counter(), time.process_time()
    with explained(", ".join(map(str, paths)), runtime):
        times_ms = time_interleaved(calls, seconds)
    cpu_share = (time.process_time() - cpu_s) / (time.perf_counter() - wall_s)
    if cpu_share < _BUSY_BELOW_CPU_SHARE:
        log.warning(f"The machine is busy, which inflates p99: bench had a core {cpu_share:.0%} of the time.")

    p50_ms = {key: float(np.median(times)) for key, times in times_ms.items()}
    return [
        BenchResult(
            file=path,
            size_bytes=len(contents[place]),
            metadata=metadata[place],
            runtime=runtime,
            runtime_version=runtime_version(runtime),
            threads=threads,
            processor=processor_name(),
            system=system_name(),
            times_ms=times_ms[place],
            p50_ms=p50_ms[place],
            p90_ms=float(np.percentile(times_ms[place], 90)),
            p99_ms=float(np.percentile(times_ms[place], 99)),
            max_ms=float(times_ms[place].max()),
            budget_ms=budget_ms,
            peak_memory_bytes=trials[place].peak_memory_bytes,
            profile=profile_operators(path, threads, runtime) if profile else None,
            multiply_adds=work[place][0],
            n_operators=work[place][1],
            float32_p50_ms=p50_ms.get(len(paths) + place),
        )
        for place, path in enumerate(paths)
    ]
