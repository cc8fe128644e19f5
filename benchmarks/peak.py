"""This processor's best rate of multiply-adds on one thread: python -m benchmarks.peak

It is the fastest of several large convolutions, run by the kernels that run our files.
"""

import numpy as np

from benchmarks.cases import tflite_call
from seizure_tf.export.graph import Graph, Tensor
from seizure_tf.export.lowering import trunk
from seizure_tf.export.quantization.quantize import Observed, to_int8
from seizure_tf.export.serialize import write_graph
from seizure_tf.latency.timing import time_interleaved

_N_POSITIONS = 336
_DEPTH = 8  # enough layers that converting the input to int8 does not count


def measure_peaks(seconds: float = 0.3) -> dict[str, float]:
    """Multiply-adds a second in "int8" and "float32"."""
    rng = np.random.default_rng(0)
    calls, work, same = {}, {}, trunk.Geometry(margins=((0, 0), (1, 1)))
    for n_chans in (128, 256, 512):
        graph = Graph([Tensor((1, 1, _N_POSITIONS, n_chans))])
        tensors = list(graph.inputs)
        for _ in range(_DEPTH):
            weights = trunk.Weights(
                rng.normal(0, (3 * n_chans) ** -0.5, (1, 3, n_chans, n_chans)), np.zeros(n_chans)
            )
            tensors.append(trunk.convolution(graph, tensors[-1], weights, same))
        graph = graph.computing(tensors[-1:])
        window = rng.normal(size=tensors[0].shape).astype(np.float32)
        int8 = to_int8(graph, graph.ops, dict.fromkeys(tensors, Observed(-4, 4, np.zeros(n_chans))))
        for precision, stored in (("int8", int8), ("float32", graph)):
            calls[precision, n_chans] = tflite_call(write_graph(stored), window)
            work[precision, n_chans] = graph.multiply_adds
    rates = {
        key: work[key] / np.median(times_ms) * 1e3
        for key, times_ms in time_interleaved(calls, seconds).items()
    }
    return {name: float(max(r for (p, _), r in rates.items() if p == name)) for name in ("int8", "float32")}


if __name__ == "__main__":
    print("| Precision | Peak, G multiply-adds/s |\n|---|---|")
    for precision, rate in measure_peaks().items():
        print(f"| {precision} | {rate / 1e9:.0f} |")
