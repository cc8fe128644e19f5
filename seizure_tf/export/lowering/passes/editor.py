"""Rewriting a graph by rules, each of which looks at one operator and at what made its inputs."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import replace

import numpy as np

from seizure_tf.export.graph import BINARY_OPTIONS, Graph, Op, Shape, Tensor
from seizure_tf.export.lowering import trunk

_UNARY = {
    "ABS", "ELU", "EXP", "GELU", "HARD_SWISH", "LEAKY_RELU", "LOG", "LOGISTIC", "NEG", "RELU", "RELU6",
    "RSQRT", "SQRT", "SQUARE", "TANH",
}  # fmt: skip
ELEMENTWISE = _UNARY | BINARY_OPTIONS.keys()


class Editor(Graph):
    """The new graph, as far as a sweep has come."""

    def __init__(self, old: Graph) -> None:
        super().__init__(old.inputs, takes_batches=old.takes_batches)
        self.made_by: dict[Tensor, Op] = {}
        self.n_readers = old.count_readers()
        """Too many until the next sweep, where a rule has left an operator unread."""

    def source(self, tensor: Tensor, kinds: Collection[str], shared: bool = False) -> Op | None:
        """The operator of these kinds that made a tensor. Unless `shared`, nothing else may read it."""
        op = self.made_by.get(tensor)
        is_free = op and op.kind in kinds and may_change(op) and (shared or self.n_readers[tensor] == 1)
        return op if is_free else None

    def unpadded(self, convolution: Op) -> tuple[Tensor, trunk.Geometry]:
        """A convolution's input before any zeros were put around it, and its geometry with those zeros."""
        x, geometry = convolution.inputs[0], trunk.geometry_of(convolution)
        pad = self.source(x, ["PAD"], shared=True)
        if pad is None or pad.inputs[1].data is None or pad.inputs[1].data[[0, 3]].any():
            return x, geometry
        (top, bottom), (left, right) = (pad.inputs[1].data[1:3] + geometry.margins).tolist()
        return pad.inputs[0], replace(geometry, margins=((top, bottom), (left, right)))


Rule = Callable[[Editor, Op], Tensor | None]
"""Appends what takes the operator's place and returns its result, or returns None."""


def may_change(op: Op) -> bool:
    result, *others = op.outputs
    return not (op.fixed or others) and result.dtype == np.float32 and len(result.shape) > 1


def again(graph: Graph, op: Op, inputs: Sequence[Tensor], shape: Shape) -> Tensor:
    """The operator once more, on other inputs."""
    graph.ops.append(replace(op, inputs=list(inputs), outputs=[Tensor(tuple(shape))]))
    return graph.ops[-1].output


def swept(graph: Graph, rules: Sequence[Rule]) -> Graph:
    """Each operator rewritten by the first rule that takes it. The same object if none took any."""
    editor, new = Editor(graph), dict[Tensor, Tensor]()
    for op in graph.ops:
        if any(tensor in new for tensor in op.inputs):
            op = replace(op, inputs=[new.get(tensor, tensor) for tensor in op.inputs])
        start, editor.layer = len(editor.ops), op.layer
        result = next(filter(None, (rule(editor, op) for rule in rules)), None) if may_change(op) else None
        if result is None:
            editor.ops[start:] = [op]
        else:
            new[op.output] = result
            editor.n_readers[result] += editor.n_readers[op.output]
            editor.n_readers.update(tensor for added in editor.ops[start:] for tensor in added.inputs)
        editor.made_by.update((added.output, added) for added in editor.ops[start:])
    return editor.computing([new.get(tensor, tensor) for tensor in graph.outputs]) if new else graph


def settled(graph: Graph, rules: Sequence[Rule]) -> Graph:
    """Swept until no rule takes anything."""
    while (rewritten := swept(graph, rules)) is not graph:
        graph = rewritten
    return graph
