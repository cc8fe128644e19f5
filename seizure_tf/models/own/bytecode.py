"""Reading a Lambda layer's stored bytecode, only to recognise the same function in the user's own code.

Python's `marshal` is unsafe on a stranger's bytes and reads only its own version's, so they are parsed here.
This covers Python 3.6 to 3.14.
"""

import struct
from dataclasses import dataclass
from typing import Any

_MOST_BYTES = 1 << 20  # with back references expanded; a long function has a few thousand
_SINGLETONS = {"N": None, "T": True, "F": False, ".": ...}
# The format of a length or a value, by type code.
_NUMBERS = {"i": "<i", "g": "<d", "y": "<dd"}
_TEXTS = {"z": "B", "Z": "B", "a": "<I", "A": "<I", "t": "<I", "u": "<I"}
_TUPLES = {")": "B", "(": "<I", ">": "<I"}

# BINARY_OP's arguments, and the opcodes that stood for them until Python 3.10.
_OPERATORS = {0: "+", 2: "//", 4: "@", 5: "*", 6: "%", 8: "**", 10: "-", 11: "/"}
_UNTIL_3_10 = {23: "+", 26: "//", 16: "@", 20: "*", 22: "%", 19: "**", 24: "-", 27: "/"}
# The opcodes that tell two functions apart, by the number of RESUME: 3.11 and 3.12, 3.13, 3.14.
_OPCODES = {
    151: {100: "const", 124: "local", 122: "binary", 107: "compare", 11: "negate"},
    149: {83: "const", 85: "local", 88: "locals", 45: "binary", 58: "compare", 42: "negate"},
    128: {82: "const", 94: "int", 84: "local", 86: "local", 87: "locals", 89: "locals", 44: "binary",
          56: "compare", 41: "negate"},
}  # fmt: skip


@dataclass(frozen=True)
class Code:
    name: str
    place: str
    """The file and line that defined it."""
    instructions: bytes
    outline: tuple[Any, ...]
    """What every Python agrees on: the names and texts, and the order of arguments, numbers and operators."""


def read_code(content: bytes) -> Code:
    """The code object that `marshal.dumps` wrote. Raises ValueError for anything else."""
    try:
        code = _Reader(content).value()
    except (struct.error, LookupError, TypeError, RecursionError) as error:
        raise ValueError(f"no bytecode: {error!r}") from None
    if not isinstance(code, Code):
        raise ValueError("no bytecode")
    return code


class _Reader:
    def __init__(self, content: bytes) -> None:
        self.content, self.at, self.expanded = content, 0, 0
        self.kept: list[tuple[Any, int]] = []
        self.n_counts = 5 if content[21] & 0x7F == ord("s") else 6  # Python 3.8 to 3.10 have one more

    def take(self, n_bytes: int) -> bytes:
        self.at, self.expanded = self.at + n_bytes, self.expanded + n_bytes
        if self.at > len(self.content) or self.expanded > _MOST_BYTES:
            raise ValueError("the bytecode is cut off or too long")
        return self.content[self.at - n_bytes : self.at]

    def number(self, form: str) -> Any:
        values = struct.unpack(form, self.take(struct.calcsize(form)))
        return complex(*values) if len(values) == 2 else values[0]

    def value(self) -> Any:
        mark, start, slot = self.number("B"), self.expanded, len(self.kept)
        if mark & 0x80:  # a later reference may stand for it
            self.kept.append((None, 0))
        value = self.of_kind(chr(mark & 0x7F))
        if mark & 0x80:
            self.kept[slot] = value, self.expanded - start
        return value

    def of_kind(self, kind: str) -> Any:
        if kind == "r":
            value, size = self.kept[self.number("<I")]
            self.expanded += size
            return value
        if kind in _NUMBERS:
            return self.number(_NUMBERS[kind])
        if kind in _TEXTS:
            return self.take(self.number(_TEXTS[kind])).decode(errors="replace")
        if kind in _TUPLES:
            return tuple(self.value() for _ in range(self.number(_TUPLES[kind])))
        if kind in "sl":  # bytes, or the digits of a long integer
            return self.take(abs(self.number("<i")) * (1 + (kind == "l")))
        if kind == ":":  # a slice, as the values that an earlier Python loads for it
            parts = self.value(), self.value(), self.value()
            return parts[:2] if parts[2] is None else parts
        return self.code() if kind == "c" else _SINGLETONS[kind]

    def code(self) -> Code:
        n_arguments, *_ = (self.number("<i") for _ in range(self.n_counts))
        instructions, constants, names, variables, free = (self.value() for _ in range(5))
        if is_new := isinstance(free, bytes):  # since Python 3.11, each variable's kind
            free = tuple(name for name, kind in zip(variables, free, strict=True) if kind & 0x80)
            file, name, _ = self.value(), self.value(), self.value()
        else:
            _, file, name = self.value(), self.value(), self.value()
        line = self.number("<i")
        for _ in range(1 + is_new):
            self.value()
        texts = {leaf for leaf in _leaves(constants) if isinstance(leaf, str) and "<" not in leaf}
        outline = n_arguments, names, free, tuple(sorted(texts)), _steps(instructions, constants, is_new)
        return Code(str(name), f"line {line} of {file}", instructions, outline)


def _leaves(value: Any) -> list[Any]:
    return [leaf for item in value for leaf in _leaves(item)] if isinstance(value, tuple) else [value]


def _steps(instructions: bytes, constants: tuple[Any, ...], is_new: bool) -> tuple[Any, ...]:
    resume = next((number for number in _OPCODES if is_new and number in instructions[::2]), 151)
    steps: list[Any] = []
    for opcode, argument in zip(instructions[::2], instructions[1::2], strict=True):
        match _OPCODES[resume].get(opcode):
            case "const":
                leaves = [leaf for leaf in _leaves(constants[argument]) if not isinstance(leaf, str)]
                steps += [leaf.outline if isinstance(leaf, Code) else repr(leaf) for leaf in leaves]
            case "int":
                steps.append(repr(argument))
            case "local":
                steps.append(argument)
            case "locals":
                steps += divmod(argument, 16)
            case "binary" if is_new and argument in _OPERATORS:
                steps.append(_OPERATORS[argument])
            case "compare":
                steps.append(f"compare {argument if argument < 6 else argument >> (4 + (resume != 151))}")
            case "negate":
                steps.append("negate")
            case None if not is_new and opcode in _UNTIL_3_10:
                steps.append(_UNTIL_3_10[opcode])
        if len(steps) > _MOST_BYTES >> 8:
            raise ValueError("the bytecode is too long")
    return tuple(steps)
