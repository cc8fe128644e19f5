"""Python values as C text. Whatever a name or a label holds stays text."""

import math
import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

Setting = float | tuple[float, str]
"""The value of a `#define`, alone or with its comment."""

_WIDTH = 110
_PREFIX = re.compile(r"\b(eeg(?=[_.*])|EEG(?=_))")


def header_text(comment: str, guard: str, include: str, constants: str, declarations: str) -> str:
    """A header for C and C++."""
    for_c = f'#ifdef __cplusplus\nextern "C" {{\n#endif\n\n{declarations}\n\n#ifdef __cplusplus\n}}\n#endif'
    start = f"/* {comment} */\n#ifndef {guard}\n#define {guard}"
    return "\n\n".join([start, f"#include <{include}>", constants, for_c, "#endif\n"])


def identifier(stem: str) -> str:
    """A file's name as the prefix of C symbols, with `_` for what C does not allow."""
    name = re.sub("[^a-z0-9]+", "_", stem.lower()).strip("_")
    return name if name[:1].isalpha() else f"model_{name}".rstrip("_")


def renamed(text: str, name: str) -> str:
    """C that was written for the name `eeg`, under another."""
    return _PREFIX.sub(lambda found: name if found[0] == "eeg" else name.upper(), text)


def literal(text: str) -> str:
    """A C string. Octal escapes end after three digits, and leave no quote, backslash or trigraph."""
    content = text.encode(errors="replace")
    escaped = re.sub(rb"[^A-Za-z0-9 _.,:+()-]", lambda found: b"\\%03o" % found[0][0], content)
    return f'"{escaped.decode()}"'


def number(value: float) -> str:
    """An integer as it is, and a float in the fewest digits that give the same single-precision bits."""
    if isinstance(value, int):
        return f"{value}u" if value >= 2**31 else str(value)
    return "NAN" if math.isnan(value) else f"{np.float32(value)!s}f"


def checksum(arrays: Iterable[NDArray[Any]]) -> int:
    """What the C gets from these arrays of items of up to 4 bytes. Any one changed item changes it."""
    total = 0
    for values in arrays:
        for bits in values.ravel().view(f"u{values.itemsize}").tolist():
            total = (total * 31 + bits) % 2**32
    return total


def defines(settings: Mapping[str, Setting], prefix: str = "") -> str:
    lines = []
    for name, setting in settings.items():
        comment = f" /* {setting[1]} */" if isinstance(setting, tuple) else ""
        lines.append(f"#define {prefix}{name} {number(value_of(setting))}{comment}")
    return "\n".join(lines)


def value_of(setting: Setting) -> float:
    return setting[0] if isinstance(setting, tuple) else setting


def array(declaration: str, values: list | NDArray[Any]) -> str:
    """A definition from numbers, C expressions, or rows of them."""
    items = values if isinstance(values, list) else values.tolist()
    return f"{declaration} = {{\n{_items(items, '  ')}\n}};"


def _items(values: list, indent: str) -> str:
    if isinstance(values[0], list):
        rows = [_items(row, indent + "  ") for row in values]
        return "\n".join(
            f"{indent}{{\n{row}\n{indent}}}," if "\n" in row else f"{indent}{{{row.strip(' ,')}}},"
            for row in rows
        )
    lines = [indent]
    for value in values:
        item = f"{value if isinstance(value, str) else number(value)}, "
        if len(lines[-1]) + len(item) > _WIDTH and lines[-1] != indent:
            lines.append(indent)
        lines[-1] += item
    return "\n".join(line.rstrip() for line in lines)
