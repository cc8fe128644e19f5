"""Computing only the steps that something reads.

A TCN that is read at its last step needs, in a layer of dilation 8, only every eighth step. Steps are a
tensor's last axis but one, and those that are needed are always a `range`.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from math import gcd

from seizure_tf.export.graph import Graph, Op, Tensor, constant
from seizure_tf.export.lowering import trunk
from seizure_tf.export.lowering.passes.editor import ELEMENTWISE, again, may_change

# Where more than this fraction is needed, picking the steps out costs what it saves.
_MOST_NEEDED = 0.75


def only_needed_steps(graph: Graph) -> Graph:
    plan = _plan(graph)
    new = Graph(graph.inputs, takes_batches=graph.takes_batches)
    held: dict[Tensor, tuple[Tensor, range]] = {}

    def whole(tensor: Tensor) -> Tensor:
        return held[tensor][0] if tensor in held else tensor

    def take(tensor: Tensor, steps: range) -> Tensor:
        return _taken(new, *held.get(tensor, (tensor, range(tensor.shape[-2]))), steps, tensor.shape[-2])

    for op in graph.ops:
        new.layer = op.layer
        if op not in plan:
            new.ops.append(replace(op, inputs=list(map(whole, op.inputs))))
            continue
        steps, reads = plan[op]
        inputs = [take(tensor, reads[tensor]) if tensor in reads else whole(tensor) for tensor in op.inputs]
        held[op.output] = _on_steps(new, op, inputs, steps), steps
    return new.computing(list(map(whole, graph.outputs)))


def _plan(graph: Graph) -> dict[Op, tuple[range, dict[Tensor, range]]]:
    """For each operator that can do less: the steps that it must compute, and those that it then reads."""
    plan = {}
    needed_whole, needed = set(graph.outputs), defaultdict[Tensor, list[range]](list)
    for op in reversed(graph.ops):
        result, reads = op.output, None
        if may_change(op) and len(result.shape) > 2:
            steps = range(result.shape[-2]) if result in needed_whole else _covering(needed[result])
            if len(steps) <= _MOST_NEEDED * result.shape[-2] or op.kind == "SLICE":
                reads = _reads(op, steps)
        if not reads or not all(_inside(span, tensor.shape[-2]) for tensor, span in reads.items()):
            needed_whole.update(op.inputs)
            continue
        plan[op] = steps, reads
        needed_whole.update(set(op.inputs) - reads.keys())
        for tensor, span in reads.items():
            needed[tensor].append(_inside(span, tensor.shape[-2]))
    return plan


def _reads(op: Op, steps: range) -> dict[Tensor, range] | None:
    """The steps of the inputs that these steps of the result depend on. Those beyond an end are zeros."""
    x, shape = op.inputs[0], op.output.shape
    if op.role == "trunk" and op.kind in trunk.CONVOLUTIONS:
        geometry, taps = trunk.geometry_of(op), op.inputs[1].shape[2]
        first, last = (step * geometry.strides[1] - geometry.margins[1][0] for step in (steps[0], steps[-1]))
        return {x: range(first, last + (taps - 1) * geometry.dilation[1] + 1, _grid(steps, geometry, taps))}
    if op.kind in ("SLICE", "PAD"):
        others_stay = (x.shape[:-2], x.shape[-1]) == (shape[:-2], shape[-1]) and op.inputs[1].data is not None
        if not others_stay or (op.kind == "PAD" and len(shape) != 4):
            return None
        shift = int(op.inputs[1].data[-2] if op.kind == "SLICE" else -op.inputs[1].data[-2, 0])
        return {x: range(steps.start + shift, steps.stop + shift, steps.step)}
    if op.kind in ELEMENTWISE or (op.kind == "CONCATENATION" and op.options.axis in (-1, len(shape) - 1)):
        return {tensor: steps for tensor in op.inputs if tensor.shape[-2:-1] == shape[-2:-1]}
    within_a_step = {
        "RESHAPE": x.shape[-2:] == shape[-2:],
        "FULLY_CONNECTED": op.role == "trunk",
        "MEAN": x.shape[:-1] == shape[:-1],
        "PRELU": all(len(slopes.shape) == 1 for slopes in op.inputs[1:] if slopes),
    }
    return {x: steps} if within_a_step.get(op.kind) else None


def _on_steps(graph: Graph, op: Op, inputs: Sequence[Tensor], steps: range) -> Tensor:
    shape = (*op.output.shape[:-2], len(steps), op.output.shape[-1])
    if op.kind in ("SLICE", "PAD", "RESHAPE"):
        return graph.reshape(inputs[0], shape)
    if op.kind not in trunk.CONVOLUTIONS:
        return again(graph, op, inputs, shape)
    old, taps = trunk.geometry_of(op), op.inputs[1].shape[2]
    grid = _grid(steps, old, taps)
    geometry = trunk.Geometry(
        (old.strides[0], steps.step * old.strides[1] // grid if len(steps) > 1 else 1),
        (old.margins[0], (0, 0)),
        (old.dilation[0], old.dilation[1] // grid if taps > 1 else 1),
    )
    return trunk.convolution(graph, inputs[0], trunk.weights_of(op), geometry)


def _grid(steps: range, geometry: trunk.Geometry, taps: int) -> int:
    """The distance between the samples that a convolution reads for these steps."""
    return gcd(steps.step * geometry.strides[1] * (len(steps) > 1), geometry.dilation[1] * (taps > 1)) or 1


def _taken(graph: Graph, x: Tensor, held: range, steps: range, n_steps: int) -> Tensor:
    """These steps, of a tensor `x` that holds only `held` of its `n_steps`."""
    inside, axis = _inside(steps, n_steps), len(x.shape) - 2
    if x.data is not None:
        x = constant(x.data[..., inside, :])
    elif len(inside) == 1 or inside.step == held.step:
        x = graph.slice(x, axis, held.index(inside[0]), len(inside))
    else:  # XNNPACK has no slice with a step, so neighbours become one row, of which a part is kept
        stride, first, n_chans = inside.step // held.step, held.index(inside[0]), x.shape[-1]
        start = max(min(first, len(held) - stride * len(inside)), 0)
        x = graph.slice(x, axis, start, min(stride * len(inside), len(held) - start))
        x = graph.pad(x, {axis: (0, stride * len(inside) - x.shape[axis])})
        rows = graph.reshape(x, (*x.shape[:axis], len(inside), stride * n_chans))
        x = graph.slice(rows, axis + 1, (first - start) * n_chans, n_chans)
    before = steps.index(inside[0])
    return trunk.zero_padded(graph, x, ((0, 0), (before, len(steps) - before - len(inside))))


def _inside(steps: range, n_steps: int) -> range:
    start = steps.start % steps.step if steps.start < 0 else steps.start
    return range(start, min(steps.stop, n_steps), steps.step)


def _covering(spans: Sequence[range]) -> range:
    start = min(span[0] for span in spans)
    step = gcd(*(span[0] - start for span in spans), *(span.step for span in spans if len(span) > 1))
    return range(start, max(span[-1] for span in spans) + 1, step or 1)
