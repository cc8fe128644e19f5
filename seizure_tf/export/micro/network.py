"""A network as C99: its weights, a static memory plan, and the sequence of calls to the kernels."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import numpy as np

from seizure_tf.export.graph import Array, Graph, Tensor
from seizure_tf.export.micro import operators
from seizure_tf.export.micro.c_text import array, checksum, header_text, number
from seizure_tf.export.micro.operators import Buffer, Program, Struct, View, aligned, packed_starts

_C_TYPES = {"float32": "float", "float16": "uint16_t", "int8": "int8_t", "int32": "int32_t"}
_STRUCT_BYTES = {"walk": 64, "rescale": 28, "layer": 16}
# Code for a Cortex-M4F with gcc -Os, rounded up. `make test-arm` holds the totals against a linked image.
_BYTES_AN_ARGUMENT = 7
_KERNEL_BYTES = 140
_FILTER_BYTES = 600
_MATH_BYTES = {
    **dict.fromkeys(("exp", "logistic"), 900), "log": 800, "elu": 800, "gelu": 2400, "pow": 2200,
    **dict.fromkeys(("tanh", "gelu_tanh"), 1000), **dict.fromkeys(("sqrt", "rsqrt"), 100),
}  # fmt: skip

_INTERFACE = """\
/* The tensors of the .tflite file lie one after the other, each filled up to a whole float:
{layout}
 * These two count the floats. */
#define EEG_NETWORK_INPUTS {n_inputs}
#define EEG_NETWORK_OUTPUTS {n_outputs}
#define EEG_NETWORK_CHECKSUM {checksum}

/* Working memory. It needs no setting up, and keeps nothing from one run to the next. */
typedef struct {{
  float values[{n_floats}];
}} eeg_arena;"""

_DECLARATIONS = """\
/* `input` must be finite. `output` may overlap it. */
void eeg_network_run(eeg_arena *arena, const float *input, float *output);

/* Of the weights as they lie in memory. It equals EEG_NETWORK_CHECKSUM unless one has changed. */
uint32_t eeg_network_checksum(void);"""

_LEFT_OUT = """\
/* There is no kernel for {reason}. Run the model with TFLite Micro. */
#ifndef EEG_NO_NETWORK
#define EEG_NO_NETWORK
#endif"""

_FUNCTIONS = """\
#include "eeg_ops.h"

{definitions}

void eeg_network_run(eeg_arena *arena, const float *input, float *output) {{
  float *const floats = arena->values;
  int8_t *const bytes = (int8_t *)arena->values;

  (void)floats, (void)bytes, (void)input;
{calls}
}}

uint32_t eeg_network_checksum(void) {{
  uint32_t sum = 0;

{sums}
  return sum;
}}"""

Key = TypeVar("Key", bound=Hashable)


class Lifetime(NamedTuple):
    n_bytes: int
    first: int
    last: int
    """The first and the last step that use the memory."""


@dataclass(frozen=True)
class Network:
    """Its sizes are bytes."""

    interface: str
    functions: str = ""
    unsupported: str | None = None
    """The operators that have no kernel. Where there are any, there is no network."""
    weight_bytes: int = 0
    code_bytes: int = 0
    """At most, on a Cortex-M4F, with the kernels and the sizes that they read."""
    math_bytes: int = 0
    """At most, of the C library."""
    arena_bytes: int = 0

    def sources(self, in_detector: bool) -> dict[str, str]:
        """The text of the .h and the .c file, for the name `eeg`."""
        comment = "The network's weights and its sequence of calls, written by seizure-tf."
        condition = "!defined(EEG_NO_NETWORK)"
        if in_detector:
            comment += "\n * eeg_tables.c includes this file, so a build lists only the detector's own."
            condition = f"defined(EEG_TABLES_C) && {condition}"
        source = f'/* {comment} */\n#include "eeg_network.h"\n\n#if {condition}\n{self.functions}\n#endif\n'
        comment = "The network in plain C, written by seizure-tf. Research software, not a medical device."
        declarations = "" if self.unsupported else _DECLARATIONS
        header = header_text(comment, "EEG_NETWORK_H", "stdint.h", self.interface, declarations)
        return {"eeg_network.h": header, "eeg_network.c": source}


def generate_network(graph: Graph) -> Network:
    try:
        program = operators.translate(graph)
    except operators.UnsupportedError as error:
        return Network(_LEFT_OUT.format(reason=error), unsupported=str(error))
    offsets, arena_bytes = _plan_arena(program)
    writer, calls, operator = _Writer(offsets), [], ""
    for call in program.calls:
        comment = f" /* {call.operator} */" * (call.operator != operator)
        calls.append(f"  eeg_{call.kernel}({', '.join(map(writer.argument, call.arguments))});{comment}")
        operator = call.operator
    weights = writer.weights
    sums = (f"  sum = eeg_checksum(sum, {name}, {w.size}, {w.itemsize});" for name, w in weights.items())
    definitions = "\n".join(writer.definitions)
    functions = _FUNCTIONS.format(definitions=definitions, calls="\n".join(calls), sums="\n".join(sums))
    interface = _INTERFACE.format(
        layout="\n".join([*_layout("input", graph.inputs), *_layout("output", graph.outputs)]),
        n_inputs=program.n_inputs,
        n_outputs=program.n_outputs,
        checksum=f"{checksum(weights.values())}u",
        n_floats=max(1, arena_bytes // 4),
    )
    kernels = {call.kernel for call in program.calls}
    code_bytes = writer.struct_bytes + _BYTES_AN_ARGUMENT * sum(len(c.arguments) for c in program.calls)
    code_bytes += sum(_FILTER_BYTES if kernel.startswith("filter") else _KERNEL_BYTES for kernel in kernels)
    return Network(
        interface,
        functions,
        weight_bytes=sum(aligned(values.nbytes) for values in weights.values()),
        code_bytes=code_bytes,
        math_bytes=sum(_MATH_BYTES.get(kernel, 0) for kernel in kernels),
        arena_bytes=max(4, arena_bytes),
    )


def _layout(side: str, tensors: Sequence[Tensor]) -> Iterator[str]:
    for tensor, start in zip(tensors, packed_starts(tensors), strict=False):
        zero = f", whose zero is {tensor.zero_point}" * (tensor.scale is not None)
        yield f" *   {side} + {start // 4}: {np.dtype(tensor.dtype).name} {list(tensor.shape)}{zero}"


def plan_memory(lifetimes: Mapping[Key, Lifetime]) -> tuple[dict[Key, int], int]:
    """Each buffer's offset, and the total. The largest go first, each to the lowest place that is free."""
    keys = sorted(lifetimes, key=lambda key: lifetimes[key].n_bytes)[::-1]
    sizes, first, last = np.array([lifetimes[key] for key in keys], np.int64).reshape(-1, 3).T
    starts = np.zeros_like(sizes)
    for i in range(len(keys)):
        neighbours = np.flatnonzero((first[:i] <= last[i]) & (last[:i] >= first[i]))
        for start, size in sorted(zip(starts[neighbours].tolist(), sizes[neighbours].tolist(), strict=True)):
            if start - starts[i] >= sizes[i]:
                break
            starts[i] = max(starts[i], start + size)
    return dict(zip(keys, starts.tolist(), strict=True)), int((starts + sizes).max(initial=0))


def _plan_arena(program: Program) -> tuple[dict[Buffer, int], int]:
    """An elementwise result takes the place of an input that nothing reads afterwards."""
    used = [
        [view.buffer for view in call.arguments if isinstance(view, View) and view.buffer.place == "arena"]
        for call in program.calls
    ]
    last = {buffer: step for step, buffers in enumerate(used) for buffer in buffers}
    owners: dict[Buffer, Buffer] = {}
    lifetimes: dict[Buffer, Lifetime] = {}
    for step, (call, buffers) in enumerate(zip(program.calls, used, strict=True)):
        for buffer in buffers:
            if buffer in owners:
                continue
            size = buffer.values.nbytes
            spent = [old for old in call.in_place if last.get(old) == step and old.values.nbytes == size]
            owner = owners[buffer] = owners[spent[0]] if spent else buffer
            first = lifetimes[owner].first if spent else step
            lifetimes[owner] = Lifetime(aligned(size), first, last[buffer])
    offsets, total = plan_memory(lifetimes)
    return {buffer: offsets[owner] for buffer, owner in owners.items()}, total


class _Writer:
    """Gives the C for each argument, and defines each distinct constant once."""

    def __init__(self, offsets: Mapping[Buffer, int]) -> None:
        self.definitions: list[str] = []
        self.weights: dict[str, Array] = {}
        self.struct_bytes = 0
        self._offsets = offsets
        self._names: dict[Any, str] = {}

    def argument(self, value: Any) -> str:
        if isinstance(value, View):
            return self._pointer(value)
        if isinstance(value, Struct):
            return f"&{self._struct(value)}"
        if isinstance(value, tuple):
            return f"{{{', '.join(map(self.argument, value))}}}"
        return "NULL" if value is None else number(value)

    def _pointer(self, view: View) -> str:
        values, name, offset = view.buffer.values, view.buffer.place, view.offset
        if name == "arena":
            name = "floats" if values.dtype == np.float32 else "bytes"
            offset += self._offsets[view.buffer] // values.itemsize
        elif name == "constant":
            name = self._names.setdefault((values.dtype, values.tobytes()), f"weights_{len(self.weights)}")
            if name not in self.weights:
                self.weights[name] = values
                items = values.view(np.uint16) if values.dtype == np.float16 else values
                declaration = f"static const {_C_TYPES[values.dtype.name]} {name}[{values.size}]"
                self.definitions.append(array(declaration, items.tolist()))
        else:
            offset += view.buffer.start // values.itemsize
            name = name if values.dtype == np.float32 else f"({'const ' * (name == 'input')}int8_t *){name}"
        return f"{name} + {offset}" if offset else name

    def _struct(self, struct: Struct) -> str:
        if struct not in self._names:
            fields = self.argument(struct.fields)
            name = self._names[struct] = f"{struct.type}_{len(self._names) - len(self.weights)}"
            self.definitions.append(f"static const eeg_{struct.type} {name} = {fields};")
            self.struct_bytes += _STRUCT_BYTES[struct.type]
        return self._names[struct]
