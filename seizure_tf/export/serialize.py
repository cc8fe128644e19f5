"""Between a `Graph` and the bytes of a .tflite file, by way of the interpreter's own schema."""

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
from ai_edge_litert import schema_py_generated as schema

from seizure_tf.export.graph import Graph, Op, Tensor
from seizure_tf.exported.entries import pack

INPUT_NAME = "window"
OUTPUT_NAME = "probabilities"

_TYPES = {name.lower(): code for name, code in vars(schema.TensorType).items() if name.isupper()}
_DTYPES = {code: np.sctypeDict[name] for name, code in _TYPES.items() if name in np.sctypeDict}
_KINDS = {code: name for name, code in vars(schema.BuiltinOperator).items() if name.isupper()}
_SUBGRAPH_OPTIONS = ("condSubgraphIndex", "bodySubgraphIndex", "thenSubgraphIndex", "elseSubgraphIndex")
_LARGEST_SHORT_CODE = 127
_KEEP_NUM_DIMS_VERSION = 5


class _Writer:
    def __init__(self) -> None:
        self.subgraphs: list[Any] = []
        self.buffers: dict[bytes, int] = {}
        self.codes: dict[tuple[str, int], int] = {}

    def subgraph(self, graph: Graph) -> int:
        stored, position = schema.SubGraphT(tensors=[], operators=[]), len(self.subgraphs)
        self.subgraphs.append(stored)
        places: dict[Any, int] = {None: -1}

        def place(tensor: Any) -> int:
            key = tensor
            if tensor and tensor.data is not None and tensor.scale is None and tensor.data.size <= 16:
                key = (tensor.data.dtype, tensor.shape, tensor.data.tobytes())  # unrolled steps repeat these
            if key not in places:
                places[key] = len(stored.tensors)
                stored.tensors.append(self.tensor(tensor))
            return places[key]

        stored.inputs = [place(tensor) for tensor in graph.inputs]
        for op in graph.ops:
            operator = self.operator(op)
            operator.inputs, operator.outputs = list(map(place, op.inputs)), list(map(place, op.outputs))
            stored.operators.append(operator)
        stored.outputs = [place(tensor) for tensor in graph.outputs]
        # A layer's last result carries its name, for profiles and graph viewers.
        for layer, op in {op.layer: op for op in graph.ops}.items():
            stored.tensors[place(op.output)].name = layer
        return position

    def tensor(self, tensor: Tensor) -> Any:
        code = _TYPES[np.dtype(tensor.dtype).name]
        stored = schema.TensorT(list(tensor.shape), code, isVariable=tensor.is_variable)
        if tensor.open_shape:  # it keeps XNNPACK out of a loop whose sizes change
            stored.shapeSignature = list(tensor.open_shape)
        if tensor.data is not None:
            stored.buffer = self.buffers.setdefault(tensor.data.tobytes(), len(self.buffers) + 1)
        if tensor.scale is not None:
            stored.quantization = schema.QuantizationParametersT(
                scale=tensor.scale.astype(np.float32),
                zeroPoint=np.full(len(tensor.scale), tensor.zero_point, np.int64),
                quantizedDimension=tensor.scale_axis,
            )
        return stored

    def operator(self, op: Op) -> Any:
        version = max(op.version, _KEEP_NUM_DIMS_VERSION if getattr(op.options, "keepNumDims", False) else 1)
        stored = schema.OperatorT(opcodeIndex=self.codes.setdefault((op.kind, version), len(self.codes)))
        if op.options is not None:
            name = type(op.options).__name__.removesuffix("T")
            stored.builtinOptionsType = getattr(schema.BuiltinOptions, name)
            stored.builtinOptions = copy.copy(op.options)
        for option, body in op.subgraphs.items():
            setattr(stored.builtinOptions, option, self.subgraph(body))
        return stored


def write_graph(graph: Graph, names: Sequence[str] = ()) -> bytes:
    """`names` are for every input and then every output. Without them, the first of each is named."""
    writer = _Writer()
    writer.subgraph(graph)
    main = writer.subgraphs[0]
    main.name = "main"
    inputs, outputs = (main.inputs, main.outputs) if names else (main.inputs[:1], main.outputs[:1])
    ends = dict(zip(names or (INPUT_NAME, OUTPUT_NAME), [*inputs, *outputs], strict=True))
    for name, index in ends.items():
        main.tensors[index].name = name
        if graph.takes_batches:
            main.tensors[index].shapeSignature = [-1, *main.tensors[index].shape[1:]]
    maps = [schema.TensorMapT(name, index) for name, index in ends.items()]
    model = schema.ModelT(version=3, description="seizure-tf", subgraphs=writer.subgraphs, operatorCodes=[])
    for kind, version in writer.codes:
        code = getattr(schema.BuiltinOperator, kind)
        short_code = min(code, _LARGEST_SHORT_CODE)
        model.operatorCodes.append(schema.OperatorCodeT(short_code, builtinCode=code, version=version))
    model.buffers = [schema.BufferT(), *(schema.BufferT(np.frombuffer(b, np.uint8)) for b in writer.buffers)]
    model.signatureDefs = [schema.SignatureDefT(maps[: len(inputs)], maps[len(inputs) :], "serving_default")]
    return pack(model)


def with_one_dense_scale(content: bytes) -> bytes:
    """The file with one scale for the weights of each int8 FULLY_CONNECTED. The same object if it has that.

    TFLite Micro from before September 2024 accepts a scale for each output, and computes with the first.
    """
    model, is_changed = schema.ModelT.InitFromPackedBuf(content, 0), False
    weights = [
        graph.tensors[index]
        for graph in model.subgraphs
        for operator in graph.operators or []
        if _kind(model.operatorCodes[operator.opcodeIndex]) == "FULLY_CONNECTED"
        for index in operator.inputs[1:]
        if index >= 0
    ]
    for tensor in weights:
        steps = tensor.quantization and tensor.quantization.scale
        if steps is None or len(steps) < 2:
            continue
        levels: Any = _read_tensor(model, tensor).data
        rounded = np.rint(levels.T * (steps / np.float64(steps.max()))).T.astype(levels.dtype)
        tensor.quantization.scale = steps.max(keepdims=True)
        tensor.quantization.zeroPoint = np.zeros(1, np.int64)
        if sum(t.buffer == tensor.buffer for g in model.subgraphs for t in g.tensors) > 1:
            tensor.buffer = len(model.buffers)
            model.buffers.append(schema.BufferT())
        model.buffers[tensor.buffer].data = np.frombuffer(rounded.tobytes(), np.uint8)
        is_changed = True
    return pack(model) if is_changed else content


def read_graph(content: bytes) -> Graph:
    """The main graph of a flatbuffer."""
    return _read_subgraph(schema.ModelT.InitFromPackedBuf(content, 0), 0)


def _read_subgraph(model: Any, position: int) -> Graph:
    stored = model.subgraphs[position]
    tensors = [_read_tensor(model, tensor) for tensor in stored.tensors]
    graph = Graph([tensors[i] for i in stored.inputs], [tensors[i] for i in stored.outputs])
    for operator in stored.operators or []:
        code, options = model.operatorCodes[operator.opcodeIndex], operator.builtinOptions
        names = [name for name in _SUBGRAPH_OPTIONS if hasattr(options, name)]
        bodies = {name: _read_subgraph(model, getattr(options, name)) for name in names}
        inputs = [tensors[i] if i >= 0 else None for i in operator.inputs]
        outputs = [tensors[i] for i in operator.outputs]
        graph.ops.append(Op(_kind(code), inputs, outputs, options, code.version, subgraphs=bodies))
    return graph


def _kind(code: Any) -> str:
    return _KINDS[max(code.builtinCode, code.deprecatedBuiltinCode)]


def _read_tensor(model: Any, stored: Any) -> Tensor:
    shape = () if stored.shape is None else tuple(map(int, stored.shape))
    dtype, content = _DTYPES[stored.type], model.buffers[stored.buffer].data
    data = None if content is None else np.frombuffer(bytes(content), dtype).reshape(shape)
    signature = () if stored.shapeSignature is None else tuple(map(int, stored.shapeSignature))
    open_shape = signature if -1 in signature else None
    tensor = Tensor(shape, dtype, data, is_variable=stored.isVariable, open_shape=open_shape)
    if (steps := stored.quantization) is not None and steps.scale is not None and len(steps.scale):
        tensor.scale, tensor.scale_axis = np.array(steps.scale, np.float32), steps.quantizedDimension
        tensor.zero_point = 0 if steps.zeroPoint is None else int(steps.zeroPoint[0])
    return tensor
