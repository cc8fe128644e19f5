"""Recursive filters on SciPy's compiled loop, without the import of `scipy.signal`.

That import takes a second and 40 MB, which is more than filtering an hour of EEG does.
"""

import importlib.machinery
import importlib.util
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Loop = Callable[[Floats, Floats, Floats], None]


def run_sections(sections: Floats, rows: Floats, state: Floats) -> None:
    """Filter `[n_rows, n_samples]` by `[n_sections, 6]`, in place. `state` is `[n_rows, n_sections, 2]`."""
    _loop()(sections, rows, state)


def decay(pole: float, gain: float = 1.0) -> Floats:
    """The section for `y[n] = gain * x[n] + pole * y[n - 1]`."""
    return np.array([[gain, 0, 0, 1, -pole, 0]], np.float64)


@cache
def _loop() -> Loop:
    """The loop is private to SciPy, so it is taken only if it is there and gives a known result."""
    import scipy

    with suppress(ImportError, AttributeError, TypeError, ValueError):
        folder = str(Path(scipy.__file__).with_name("signal"))
        spec = importlib.machinery.PathFinder.find_spec("scipy.signal._sosfilt", [folder])
        if spec and spec.loader:
            module = importlib.util.module_from_spec(spec)
            spec.loader.exec_module(module)
            rows, state = np.array([[4.0, 0], [8, 0]]), np.zeros((2, 1, 2))
            module._sosfilt(decay(0.5), rows, state)
            if (rows.tolist(), state.tolist()) == ([[4, 2], [8, 4]], [[[1, 0]], [[2, 0]]]):
                return module._sosfilt
    return _public_loop


def _public_loop(sections: Floats, rows: Floats, state: Floats) -> None:
    from scipy.signal import sosfilt

    rows[:], state.swapaxes(0, 1)[:] = sosfilt(sections, rows, zi=state.swapaxes(0, 1))
