"""Rules that give the converter's operators the forms that the other passes and quantization know."""

import numpy as np

from seizure_tf.export.graph import Op, Tensor, constant
from seizure_tf.export.lowering import trunk
from seizure_tf.export.lowering.passes.editor import Editor, again


def _weighted(editor: Editor, op: Op) -> Tensor | None:
    if op.role or op.kind not in (*trunk.WEIGHTED, "BATCH_MATMUL"):
        return None
    x, matrix, *_ = op.inputs
    if op.computed_inputs != [x]:
        return None
    if op.kind in trunk.CONVOLUTIONS:
        return trunk.repeated(editor, op, x, trunk.weights_of(op))
    if op.kind == "FULLY_CONNECTED":
        weights = trunk.weights_of(op)
    elif matrix.data.size == np.prod(matrix.shape[-2:]) and not op.options.adjX:
        kernel = matrix.data.reshape(matrix.shape[-2:])
        kernel = kernel.T if op.options.adjY else kernel
        weights = trunk.Weights(kernel, np.zeros(kernel.shape[1]))
    else:
        return None
    if x.shape[-1] != len(weights.kernel) or len(x.shape) == 1:
        x = editor.reshape(x, (-1, len(weights.kernel)))
    return editor.reshape(trunk.dense(editor, x, weights), op.output.shape)


def _reshaping(editor: Editor, op: Op) -> Tensor | None:
    return editor.reshape(op.inputs[0], op.output.shape) if op.kind in ("EXPAND_DIMS", "SQUEEZE") else None


def _slicing(editor: Editor, op: Op) -> Tensor | None:
    if op.kind != "STRIDED_SLICE" or op.options.ellipsisMask or op.options.newAxisMask or op.options.offset:
        return None
    x, begin, end, strides = op.inputs
    if any(tensor.data is None for tensor in (begin, end, strides)) or np.any(strides.data != 1):
        return None
    for axis, (first, last) in enumerate(zip(begin.data, end.data, strict=True)):
        first = None if op.options.beginMask >> axis & 1 else first
        last = None if (op.options.endMask | op.options.shrinkAxisMask) >> axis & 1 else last
        span = range(x.shape[axis])[first:last]
        x = editor.slice(x, axis, span.start, 1 if op.options.shrinkAxisMask >> axis & 1 else len(span))
    return editor.reshape(x, op.output.shape)


def _constant_operand(editor: Editor, op: Op) -> Tensor | None:
    """As the second input of an ADD or a MUL."""
    if op.kind not in ("ADD", "MUL", "SUB", "DIV"):
        return None
    (a, b), shape = op.inputs, op.output.shape
    if op.kind in ("ADD", "MUL") and a.data is not None and b.data is None:
        return again(editor, op, [b, a], shape)
    if op.kind in ("ADD", "MUL") or b.data is None or op.activation:
        return None
    if op.kind == "SUB":
        return editor.add(a, constant(-b.data))
    return editor.multiply(a, constant(1 / b.data)) if np.abs(b.data).min() > 1e-30 else None


RULES = (_weighted, _reshaping, _slicing, _constant_operand)
