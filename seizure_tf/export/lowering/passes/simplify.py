"""The exact passes in their order."""

from seizure_tf.export.graph import Graph
from seizure_tf.export.lowering.passes import adoption, folding, joining, shapes
from seizure_tf.export.lowering.passes.editor import settled
from seizure_tf.export.lowering.passes.needed_steps import only_needed_steps


def simplified(graph: Graph) -> Graph:
    """The same function with less work. It differs from the graph only by float32's rounding."""
    graph = settled(graph, (*adoption.RULES, *shapes.RULES, *folding.BACKWARDS))
    # A batch norm goes to the layer after it only if the one before cannot take it.
    graph = settled(graph, (*shapes.RULES, *folding.BACKWARDS, *folding.FORWARDS, *joining.RULES))
    return settled(only_needed_steps(graph), shapes.RULES)
