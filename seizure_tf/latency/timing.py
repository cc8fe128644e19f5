"""Timing several calls side by side, and naming the machine that they ran on."""

import platform
import re
import struct
import subprocess
import sys
import time
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

import numpy as np
from numpy.typing import NDArray

Key = TypeVar("Key")

_TURN_S = 0.05
_WARM_UP_S = 0.1
_CALLS_FOR_P99 = 300
_MIN_CALLS = 5
_MAX_STRETCH = 10


def time_interleaved(
    calls: Mapping[Key, Callable[[], object]], seconds: float = 1.0
) -> dict[Key, NDArray[np.float64]]:
    """The wall time in ms of every single call, after a warm-up.

    The calls take turns of 50 ms, so that a busy moment of the machine hits all of them. Each gets `seconds`;
    a slow one gets up to ten times as long, to reach enough calls for a 99th percentile.
    """
    for call in calls.values():
        _turn(call, _WARM_UP_S)
    times_ns: dict[Key, list[int]] = {key: [] for key in calls}
    spent_s = dict.fromkeys(calls, 0.0)
    while waiting := [key for key in calls if not _is_enough(len(times_ns[key]), spent_s[key], seconds)]:
        for key in waiting:
            turn = _turn(calls[key], min(_TURN_S, seconds))
            spent_s[key] += sum(turn) / 1e9
            # The first call of a turn finds another model's weights in the cache.
            times_ns[key] += turn[1:] if len(calls) > 1 and len(turn) > 1 else turn
    return {key: np.array(times) / 1e6 for key, times in times_ns.items()}


def _is_enough(n_calls: int, spent_s: float, seconds: float) -> bool:
    if n_calls >= _CALLS_FOR_P99:
        return spent_s >= seconds
    return n_calls >= _MIN_CALLS and spent_s >= _MAX_STRETCH * seconds


def _turn(call: Callable[[], object], seconds: float) -> list[int]:
    clock, times_ns = time.perf_counter_ns, []
    deadline = clock() + seconds * 1e9
    while True:
        start = clock()
        call()
        stop = clock()
        times_ns.append(stop - start)
        if stop >= deadline:
            return times_ns


def processor_name() -> str:
    """The board's or the processor's own name, and the architecture."""
    name = ""
    with suppress(OSError, subprocess.SubprocessError):
        if sys.platform == "linux":
            name = name_in_cpuinfo(Path("/proc/cpuinfo").read_text(errors="replace"))
        elif sys.platform == "darwin":
            name = subprocess.check_output(["sysctl", "-n", "machdep.cpu.brand_string"], text=True).strip()
    return f"{name or platform.processor() or 'unknown processor'} ({platform.machine()})"


def name_in_cpuinfo(cpuinfo: str) -> str:
    # A Raspberry Pi names the board under "Model"; a 64-bit ARM kernel gives no "model name".
    for key in ("Model", "model name", "Hardware"):
        if found := re.search(rf"^{key}[ \t]*:[ \t]*(\S.*)$", cpuinfo, re.MULTILINE):
            return " ".join(found[1].split())
    return ""


def system_name() -> str:
    return f"{platform.system()}, {8 * struct.calcsize('P')}-bit Python {platform.python_version()}"
