"""Multi-head attention over the steps of a sequence."""

from typing import Any

import numpy as np
from keras import layers

from seizure_tf.export.graph import Array, Graph, Tensor, array, constant
from seizure_tf.export.lowering import trunk
from seizure_tf.export.lowering.families import Lowering
from seizure_tf.export.lowering.families.activations import softmax
from seizure_tf.keras_compat import is_plain_attention

_HIDDEN = -1e9


class _Projection:
    """A sequence with the kernel `[inputs, heads, depth]` and the bias `[heads, depth]` that project it."""

    def __init__(self, x: Tensor, dense: Any, gain: float = 1) -> None:
        self.x, self.kernel = x, array(dense.kernel) * gain
        self.bias = np.zeros(self.kernel.shape[1:]) if dense.bias is None else array(dense.bias) * gain

    def by_head(self, graph: Graph) -> Tensor:
        """`[n, heads, steps, depth]`"""
        y = _dense(graph, self.x, self.kernel, self.bias)
        return graph.transpose(graph.reshape(y, (*self.x.shape[:2], *self.bias.shape)), (0, 2, 1, 3))


def _dense(graph: Graph, x: Tensor, kernel: Array, bias: Array) -> Tensor:
    return trunk.dense(graph, x, trunk.Weights(kernel.reshape(x.shape[-1], -1), bias.ravel()))


def _multi_head(
    graph: Graph,
    layer: Any,
    query: Tensor,
    value: Tensor,
    key: Tensor | None = None,
    *,
    use_causal_mask: bool = False,
    return_attention_scores: bool = False,
) -> Any:
    output = array(layer.output_dense.kernel)
    if not is_plain_attention(layer) or {len(query.shape), len(value.shape), output.ndim} != {3}:
        return None
    q = _Projection(query, layer.query_dense, layer.key_dim**-0.5)
    k, v = _Projection(key or value, layer.key_dense), _Projection(value, layer.value_dense)
    bias = array(layer.output_dense.bias) if layer.use_bias else np.zeros(output.shape[-1])
    (n, n_steps, _), n_keys = query.shape, value.shape[1]

    def attend(queries: Tensor, keys: Tensor, values: Tensor, rows_a_step: int) -> tuple[Tensor, Tensor]:
        scores = graph.matmul(queries, keys, transposed=True)
        if use_causal_mask:
            future = np.triu(np.full((n_steps, n_keys), _HIDDEN), 1)
            scores = graph.add(scores, constant(future.repeat(rows_a_step, axis=0)))
        weighting = softmax(graph, scores)
        return graph.matmul(weighting, values), weighting

    if not return_attention_scores and _has_wide_heads(q, k, v, output.shape[-1]):
        # The keys' weights move into the queries', and the values' into the output's. All heads then read
        # the sequence itself. The keys' bias adds the same to a whole row of scores, which softmax ignores.
        weights = (np.einsum("...hd,khd->...hk", w, k.kernel) for w in (q.kernel, q.bias))
        queries = graph.reshape(_dense(graph, query, *weights), (n, -1, k.x.shape[-1]))
        mixed, _ = attend(queries, k.x, value, layer.num_heads)
        joined, shift = np.einsum("vhd,hdo->hvo", v.kernel, output), np.einsum("hd,hdo->o", v.bias, output)
        return _dense(graph, graph.reshape(mixed, (n, n_steps, -1)), joined, bias + shift)

    mixed, weighting = attend(q.by_head(graph), k.by_head(graph), v.by_head(graph), 1)
    y = _dense(graph, graph.reshape(graph.transpose(mixed, (0, 2, 1, 3)), (n, n_steps, -1)), output, bias)
    return (y, weighting) if return_attention_scores else y


def _has_wide_heads(q: _Projection, k: _Projection, v: _Projection, n_outputs: int) -> bool:
    """Whether a head has more multiply-adds in its own depth than it would in the width of the sequence."""
    (_, n_steps, q_width), (_, n_keys, k_width), v_width = q.x.shape, k.x.shape, v.x.shape[-1]
    k_depth, v_depth = k.kernel.shape[-1], v.kernel.shape[-1]
    for_a_key, for_a_value = n_steps * (q_width + n_keys), n_steps * (n_keys + n_outputs)
    in_depth = k_depth * (for_a_key + n_keys * k_width) + v_depth * (for_a_value + n_keys * v_width)
    return in_depth >= k_width * for_a_key + v_width * for_a_value


LOWERINGS: dict[type, Lowering] = {layers.MultiHeadAttention: _multi_head}
