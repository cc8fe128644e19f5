"""Which operators between the int8 layers become int8 too, and over what range each tensor is rounded."""

from collections import Counter
from collections.abc import Collection, Mapping
from math import inf

from ai_edge_litert import schema_py_generated as schema

from seizure_tf.export.graph import Graph, Op, Tensor

Range = tuple[float, float]

# The numbers are the operators' versions for int8. Those that XNNPACK or a table does not serve are left
# out: their plain kernels take ten times as long as going through float.
MOVING = {"RESHAPE": 1, "MAX_POOL_2D": 2, "REDUCE_MAX": 2, "PAD": 2, "SLICE": 2, "TRANSPOSE": 2}
"""These only move or pick values, so they take int8 as it comes."""
ROUNDING = {
    "ADD": 2, "SUB": 2, "MUL": 2, "CONCATENATION": 2, "MEAN": 2, "AVERAGE_POOL_2D": 2, "RELU": 2, "RELU6": 2,
    "LEAKY_RELU": 2, "ELU": 1, "GELU": 2, "LOGISTIC": 2, "TANH": 2,
}  # fmt: skip
"""These round their result again."""

# Beyond these an activation no longer tells its inputs apart, so no steps are spent there.
_SATURATED = {
    "RELU": (0, inf),
    "RELU6": (0, 6),
    "ELU": (-6, inf),
    "GELU": (-4, inf),
    "TANH": (-4, 4),
    "LOGISTIC": (-8, 8),
}
_MOST_AVERAGED = 25


def computed_inputs(op: Op) -> list[Tensor]:
    return [tensor for tensor in op.inputs if tensor and tensor.data is None]


def can_follow(op: Op) -> bool:
    """Whether an operator without weights has a fast int8 form."""
    if op.fixed or max(len(tensor.shape) for tensor in (*op.outputs, *computed_inputs(op))) > 4:
        return False
    if op.kind == "AVERAGE_POOL_2D":  # it runs as a depthwise convolution
        size = op.options.filterHeight * op.options.filterWidth
        return op.options.padding == schema.Padding.VALID and size <= _MOST_AVERAGED
    if op.kind in ("MEAN", "SUB", "MUL"):  # a step's own statistics are few, and all its values hang on them
        widths = {tensor.shape[-1:] for tensor in (*op.outputs, *computed_inputs(op))}
        return len(widths) == 1
    return op.kind in MOVING or op.kind in ROUNDING


def spread(graph: Graph, chosen: Collection[Op], known: Collection[Tensor], may_round: bool) -> set[Op]:
    """The `chosen` operators, and those that carry int8 between them. The `known` tensors have a range."""

    def follows(op: Op) -> bool:
        has_ranges = all(tensor in known for tensor in (*op.outputs, *computed_inputs(op)))
        return can_follow(op) and (op.kind in MOVING or (may_round and has_ranges))

    wanted: set[Tensor] = set()
    for op in reversed(graph.ops):
        if op in chosen or (op.outputs[0] in wanted and follows(op)):
            wanted.update(op.inputs)

    in_int8, ops = set[Tensor](), set[Op]()
    for op in graph.ops:
        inputs, result = computed_inputs(op), op.outputs[0]
        given = [tensor for tensor in inputs if tensor in in_int8]
        if op not in chosen:
            if not given or not follows(op):
                continue
            if op.kind in ("ADD", "SUB", "MUL") and all(tensor.shape != result.shape for tensor in given):
                continue  # a gate in int8 is no reason to round what it gates
            saves_a_conversion = len(set(given)) == len(inputs) > 1
            if not (op.kind in MOVING or result in wanted or saves_a_conversion):
                continue
        ops.add(op)
        in_int8.add(result)
    return ops


def ranges_of(graph: Graph, int8_ops: Collection[Op], seen: Mapping[Tensor, Range]) -> dict[Tensor, Range]:
    """What was seen, or for a tensor with one reader the range that suits that reader."""
    n_readers = Counter([*graph.outputs, *(tensor for op in graph.ops for tensor in op.inputs)])
    ranges = dict(seen)
    for op in reversed(graph.ops):
        own = [tensor for tensor in op.inputs if tensor in ranges and n_readers[tensor] == 1]
        for tensor in own:
            low, high = ranges[tensor]
            if op.kind in _SATURATED:
                ranges[tensor] = max(low, _SATURATED[op.kind][0]), min(high, _SATURATED[op.kind][1])
            elif op in int8_ops and (op.kind in MOVING or op.kind == "CONCATENATION"):
                ranges[tensor] = ranges.get(op.outputs[0], (low, high))
        if op in int8_ops and op.kind == "BATCH_MATMUL":  # its right side stands where weights do
            largest = max(map(abs, ranges[op.inputs[1]]))
            ranges[op.inputs[1]] = -largest * 128 / 127, largest
    return ranges
