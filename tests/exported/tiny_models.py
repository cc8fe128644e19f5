"""Small .tflite files written straight from the schema, so that tests of the runtime need no TensorFlow."""

import numpy as np
from ai_edge_litert import schema_py_generated as schema

from seizure_tf.exported.entries import pack
from seizure_tf.exported.metadata import Metadata, with_metadata

Op = schema.BuiltinOperator
_TYPES = {"float32": 0, "int32": 2, "int8": 9}


class Graph:
    def __init__(self):
        self.graph = schema.SubGraphT(tensors=[], operators=[])
        self.model = schema.ModelT(
            version=3, operatorCodes=[], subgraphs=[self.graph], buffers=[schema.BufferT()]
        )

    def tensor(self, shape, dtype="float32", buffer=0, scale=None):
        name = f"t{len(self.graph.tensors)}"
        tensor = schema.TensorT(shape=list(shape), type=_TYPES[dtype], buffer=buffer, name=name)
        if scale:
            tensor.quantization = schema.QuantizationParametersT(scale=[scale], zeroPoint=[0])
        self.graph.tensors.append(tensor)
        return len(self.graph.tensors) - 1

    def constant(self, value, dtype="float32"):
        value = np.asarray(value, dtype)
        self.model.buffers.append(schema.BufferT(data=np.frombuffer(value.tobytes(), np.uint8)))
        return self.tensor(value.shape, dtype, len(self.model.buffers) - 1)

    def op(self, code, inputs, shape, options=None):
        self.model.operatorCodes.append(
            schema.OperatorCodeT(deprecatedBuiltinCode=min(code, 127), builtinCode=code, version=1)
        )
        output = self.tensor(shape)
        operator = schema.OperatorT(opcodeIndex=len(self.graph.operators), inputs=inputs, outputs=[output])
        if options:
            operator.builtinOptionsType = getattr(schema.BuiltinOptions, type(options).__name__[:-1])
            operator.builtinOptions = options
        self.graph.operators.append(operator)
        return output

    def finish(self, inputs, outputs):
        self.graph.inputs, self.graph.outputs = inputs, outputs
        return self.model


def linear_weights(n_values=16, n_classes=2):
    return np.random.default_rng(1).normal(0, 0.005, (n_classes, n_values)).astype(np.float32)


def linear_answers(windows):
    """What `linear_graph` computes, in NumPy."""
    flat = windows.reshape(len(windows), -1).astype(float)
    odds = np.exp(flat @ linear_weights(flat.shape[1]).T)
    return odds / odds.sum(axis=1, keepdims=True)


def linear_graph(n_times=16, n_chans=1, batch=-1, before=None):
    """A dense layer and a softmax. `batch=1` fixes the batch; `before(graph, x)` adds operators in front."""
    g, n_values = Graph(), n_times * n_chans
    x = g.tensor([1, n_times, n_chans])
    flat = g.op(
        Op.RESHAPE, [before(g, x) if before else x, g.constant([batch, n_values], "int32")], [1, n_values]
    )
    weights = [g.constant(linear_weights(n_values)), g.constant([0, 0])]
    logits = g.op(Op.FULLY_CONNECTED, [flat, *weights], [1, 2], schema.FullyConnectedOptionsT())
    return g.finish([x], [g.op(Op.SOFTMAX, [logits], [1, 2], schema.SoftmaxOptionsT(beta=1.0))])


def tiny_metadata(**changes):
    fields = {
        "model": "linear",
        "classes": ("non-seizure", "seizure"),
        "sfreq": 16.0,
        "n_times": 16,
        "n_chans": 1,
        "precision": "float32",
        "trained_on": {"data": "bonn", "task": "binary", "simulated": False},
        "metrics": {"test": {"window": {"accuracy": 0.875}}},
    }
    return Metadata(**fields | changes)


def write_export(path, model=None, **changes):
    """Write `model` (by default the linear one) with our metadata."""
    metadata = tiny_metadata(**changes)
    path.write_bytes(with_metadata(pack(model or linear_graph(metadata.n_times, metadata.n_chans)), metadata))
    return path


def write_foreign(path, model=None):
    """Write `model` (by default the linear one) as another tool would, without our metadata."""
    path.write_bytes(pack(model or linear_graph()))
    return path
