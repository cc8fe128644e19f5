"""Running a streaming model: a step whose state is carried from its outputs back to its inputs."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np

from seizure_tf.conditioning.baseline import BLOCK_S, N_LEVELS, SECOND, Floats

STREAMING = {"version": 1, "step_samples": SECOND}
"""As the metadata holds it. The version stands for the interface below and for `conditioning.baseline`."""
# The shapes that the file is stored with: one channel and one second. The states follow, on both sides.
INPUTS = {"samples": [1, 1, 1, SECOND], "baseline": [1, 1, 1, N_LEVELS], "has_baseline": [1, 1, 1, 1]}
OUTPUTS = {"probability": [1, 1, 1, 1], "levels": [1, 1, 1, N_LEVELS]}

Opener = Callable[[dict[int, list[int]]], Any]
"""New shapes by input to an interpreter."""


class Steps:
    """A file's interpreters, one for each number of channels and seconds. They hold no state of a signal."""

    def __init__(self, single: Any, open_resized: Opener) -> None:
        self._inputs, self._outputs = single.get_input_details(), single.get_output_details()
        self._open, self._interpreter = open_resized, lru_cache(8)(self._resized)
        self._allows_blocks: dict[int, bool] = {}

    def first_states(self, n_chans: int) -> list[Any]:
        """Zeros, which an int8 state writes as its zero point."""
        states = self._inputs[len(INPUTS) :]
        return [np.full((n_chans, *d["shape"][1:]), d["quantization"][1], d["dtype"]) for d in states]

    def run(self, samples: Floats, baseline: Floats, states: list[Any]) -> tuple[Floats, Floats]:
        """A `Step` that replaces the items of `states`. A whole block takes one call, which is faster."""
        if samples.shape[1] == BLOCK_S and self._gives_the_same_in_blocks(len(samples)):
            return self._call(samples, baseline, states)
        parts = [self._call(samples[:, i : i + 1], baseline, states) for i in range(samples.shape[1])]
        probabilities, levels = (np.concatenate(arrays, axis=1) for arrays in zip(*parts, strict=True))
        return probabilities, levels

    def _call(self, samples: Floats, baseline: Floats, states: list[Any]) -> tuple[Floats, Floats]:
        interpreter, context = self._interpreter(*samples.shape[:2]), baseline[:, None, None]
        values = [samples[:, :, None], context[..., :-1], context[..., -1:], *states]
        for details, value in zip(self._inputs, values, strict=True):
            interpreter.set_tensor(details["index"], np.ascontiguousarray(value))
        interpreter.invoke()
        probabilities, levels, *states[:] = (interpreter.get_tensor(d["index"]) for d in self._outputs)
        return probabilities[:, :, 0, 0], levels[:, :, 0]

    def _resized(self, n_chans: int, n_seconds: int) -> Any:
        shapes = {place: [n_chans, *d["shape"][1:]] for place, d in enumerate(self._inputs)}
        shapes[0][1] = n_seconds
        return self._open(shapes)

    def _gives_the_same_in_blocks(self, n_chans: int) -> bool:
        """A kernel may round differently for more rows, and results must not depend on the block size."""
        if n_chans not in self._allows_blocks:
            samples = np.random.default_rng(0).normal(0, 30, (n_chans, BLOCK_S, SECOND)).astype(np.float32)
            baseline, self._allows_blocks[n_chans] = np.ones((n_chans, N_LEVELS + 1), np.float32), False
            whole, parts = (f(samples, baseline, self.first_states(n_chans)) for f in (self._call, self.run))
            self._allows_blocks[n_chans] = all(map(np.array_equal, whole, parts))
        return self._allows_blocks[n_chans]
