"""Code with no lowering of its own: TensorFlow's converter traces it.

The known layers that it calls are cut out and lowered like any other, so the converter sees only what lies
between them.
"""

import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import tensorflow as tf
from keras import tree

from seizure_tf.errors import InputError
from seizure_tf.export.graph import Graph, Op, Tensor, constant
from seizure_tf.export.serialize import read_graph
from seizure_tf.keras_compat import has_mask

Apply = Callable[[Any, Sequence[Any], dict[str, Any]], Any]
"""Lowers one call: `(layer, args, kwargs)` to its results."""


def trace(
    graph: Graph,
    function: Callable[..., Any],
    args: Sequence[Any],
    kwargs: dict[str, Any] | None = None,
    known: Sequence[Any] = (),
    apply: Apply | None = None,
) -> Any:
    """Append what `function(*args, **kwargs)` computes, and return its results.

    Where it calls one of the layers `known`, `apply` lowers that call.
    """
    tracing = _Tracing(function, (args, kwargs or {}), known)
    try:
        part = tracing.converted()
    except Exception as error:  # the converter's exception types are private
        raise InputError(
            f"The layer {graph.layer!r} cannot be written with TFLite's built-in operators "
            f"({_cause(error)}). Rewrite it with plain tensor operations, or leave it out."
        ) from error
    layer, ends, stand_ins = graph.layer, iter(part.outputs), iter(part.inputs)
    given = {next(stand_ins): tensor for tensor in tracing.inputs}
    done: set[Op] = set()

    def computed(spec: tf.TensorSpec) -> Tensor:
        end, graph.layer = next(ends), layer
        for op in part.computing([end]).ops:
            if op not in done:
                done.add(op)
                _append(graph, replace(op, inputs=[given.get(t, t) for t in op.inputs], layer=layer))
        if spec.shape.is_fully_defined():  # the converter loses the shapes that leave a loop
            end.shape, end.open_shape = tuple(spec.shape), None
        return given.get(end, end)

    for call in filter(None, tracing.calls):
        assert apply is not None
        results = apply(call.layer, *with_tensors(call.arguments, computed, tf.TensorSpec))
        given |= {next(stand_ins): tensor for tensor in tree.flatten(results)}
    return with_tensors(tracing.results, computed, tf.TensorSpec)


@dataclass(frozen=True)
class _Call:
    """A known layer's `(args, kwargs)` and results, with a `tf.TensorSpec` for each tensor."""

    layer: Any
    arguments: Any
    results: Any


class _Tracing:
    """A function whose known layers' results become further inputs, and their arguments further outputs."""

    def __init__(self, function: Callable[..., Any], arguments: Any, known: Sequence[Any]) -> None:
        self.function, self.arguments, self.known = function, arguments, known
        self.inputs = [leaf for leaf in tree.flatten(arguments) if isinstance(leaf, Tensor)]
        self.calls: list[_Call | None] = []
        """In order. None for one that must stay in the traced code."""
        self.results: Any = None

    def converted(self) -> Graph:
        specs = [tf.TensorSpec(tensor.shape, tensor.dtype) for tensor in self.inputs]
        if self.known:
            _concrete(self._listing, specs)
        specs += tree.flatten([call.results for call in self.calls if call])
        # Where the root logger has no handler the converter adds one, which would print every message twice.
        logging.root.addHandler(placeholder := logging.NullHandler())
        try:
            converter = tf.lite.TFLiteConverter.from_concrete_functions([_concrete(self._between, specs)])
            return read_graph(converter.convert())
        finally:
            logging.root.removeHandler(placeholder)

    def _run(self, tensors: Iterator[Any], intercept: Callable[..., Any]) -> Any:
        args, kwargs = with_tensors(self.arguments, lambda _: next(tensors))
        for layer in self.known:
            layer.call = partial(intercept, layer, layer.call)
        try:
            return self.function(*args, **kwargs)
        finally:
            for layer in self.known:
                del layer.call

    def _listing(self, *tensors: Any) -> None:
        outermost = tf.compat.v1.get_default_graph()

        def listed(layer: Any, call: Any, *args: Any, **kwargs: Any) -> Any:
            # A call in a loop runs many times, and a mask travels beside the tensor.
            is_plain = tf.compat.v1.get_default_graph() is outermost and all(
                leaf.dtype == tf.float32 and leaf.shape.is_fully_defined() and not has_mask(leaf)
                for leaf in _tensors((args, kwargs))
            )
            position = len(self.calls)
            self.calls.append(None)
            results = call(*args, **kwargs)
            if is_plain and _tensors(args):
                self.calls[position:] = [_Call(layer, _specs((args, kwargs)), _specs(results))]
            return results

        self._run(iter(tensors), listed)

    def _between(self, *tensors: Any) -> list[Any]:
        given, calls, outputs = iter(tensors), iter(self.calls), []

        def cut_out(layer: Any, call: Any, *args: Any, **kwargs: Any) -> Any:
            listed = next(calls)
            if listed is None:
                return call(*args, **kwargs)
            outputs.extend(_tensors((args, kwargs)))
            return tree.map_structure(lambda _: next(given), listed.results)

        results = self._run(given, cut_out)
        self.results = _specs(results)
        return [*outputs, *_tensors(results)]


def with_tensors(structure: Any, change: Callable[[Any], Any], kind: type = Tensor) -> Any:
    return tree.map_structure(lambda leaf: change(leaf) if isinstance(leaf, kind) else leaf, structure)


def _concrete(function: Callable[..., Any], specs: Any) -> Any:
    return tf.function(function, autograph=False).get_concrete_function(*specs)


def _tensors(structure: Any) -> list[Any]:
    return [leaf for leaf in tree.flatten(structure) if isinstance(leaf, tf.Tensor)]


def _specs(structure: Any) -> Any:
    return with_tensors(structure, lambda tensor: tf.TensorSpec(tensor.shape, tensor.dtype), tf.Tensor)


def _cause(error: Exception) -> str:
    lines = [line.strip() for line in str(error).splitlines() if line.strip()] or [type(error).__name__]
    lines = [line for line in lines if not line.startswith("Exception encountered")] or lines
    cause = next((line for line in lines if line.startswith(("TF Select ops", "Custom ops"))), lines[0])
    return cause.replace("\x1b[1m", "").replace("\x1b[0m", "")[:300]


def _append(graph: Graph, op: Op) -> None:
    op.fixed = any(tensor and tensor.open_shape for tensor in (*op.inputs, *op.outputs))
    if not op.fixed:
        _free_batch_axis(op)
    if op.subgraphs:
        graph.takes_batches = False  # a loop's tensors have fixed shapes
    if condition := op.subgraphs.get("condSubgraphIndex"):
        limits = (t.data for inner in condition.ops for t in inner.inputs if inner.kind == "LESS")
        op.repeats = min((int(np.min(limit)) for limit in limits if limit is not None), default=1)
    graph.ops.append(op)


def _free_batch_axis(op: Op) -> None:
    """Undo the converter's writing of a batch of 1 into constants.

    Tracing with an unknown batch would instead compute shapes at run time, outside XNNPACK. Whether this
    was enough is tried on the whole graph afterwards.
    """
    position = {"RESHAPE": 1, "SLICE": 2}.get(op.kind)
    sizes = op.inputs[position].data if position else None
    if position and sizes is not None and sizes.size:
        freed = (-1, *op.output.shape[1:])
        if op.kind == "RESHAPE" or op.inputs[0].shape[0] == op.output.shape[0]:
            op.inputs[position] = constant(freed, sizes.dtype.type)
    if op.kind == "STRIDED_SLICE" and op.inputs[0].shape[0] == 1 and not op.options.shrinkAxisMask & 1:
        op.options.endMask |= 1
