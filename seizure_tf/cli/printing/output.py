"""What every command shares: the common flags, and printing. Results go to stdout, all else to stderr."""

import os
import re
import shlex
import sys
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from itertools import zip_longest
from typing import Annotated, Any

import typer

from seizure_tf.backend import VERBOSE_VARIABLE
from seizure_tf.files import to_json

WIDTH = 80
# A cell up to this long, such as a number with its interval, is not wrapped.
_UNBROKEN_CELL = 22
_LEAD_IN = re.compile(r" +(\w[\w ]{,12}: +)?")
_LABELLED_PATH = re.compile(r"(Wrote|[\w ]+:) +\S*[/\\]")


def _set_verbose(verbose: bool) -> bool:
    if verbose:
        os.environ[VERBOSE_VARIABLE] = "1"
    return verbose


JsonFlag = Annotated[bool, typer.Option("--json", help="Print the result as JSON.")]
VerboseFlag = Annotated[
    bool, typer.Option("--verbose", callback=_set_verbose, help="Show TensorFlow's own log.")
]


def printable(text: object) -> str:
    """Users' text with control characters replaced, so that it cannot steer the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else "?" for c in str(text))


def wrapped(text: object, width: int = WIDTH) -> str:
    """Lines broken between words, and indented as they began. A path stays whole, to be copied."""
    lines = []
    for line in printable(text).split("\n"):
        indent = " " * len(match[0]) if (match := _LEAD_IN.match(line)) else ""
        keep = len(line) <= width or _LABELLED_PATH.match(line)
        lines += [line] if keep else _wrap(line, width, indent)
    return "\n".join(lines)


def _wrap(text: str, width: int, indent: str = "") -> list[str]:
    return textwrap.wrap(
        text, width, subsequent_indent=indent, break_long_words=False, break_on_hyphens=False
    )


def say(text: object = "") -> None:
    print(wrapped(text))


def print_json(value: Any) -> None:
    print(to_json(value))


def print_facts(facts: Mapping[str, object] | Iterable[tuple[str, object]]) -> None:
    """Names beside their values. A value of None or "" leaves its row out."""
    rows = facts.items() if isinstance(facts, Mapping) else facts
    print_table(("", ""), (row for row in rows if row[1] not in (None, "")))


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Aligned plain columns. Long cells wrap, and columns that still do not fit follow in another table."""
    body = [[printable(cell) for cell in row] for row in rows]
    lines = [list(map(printable, header)), *body] if any(header) else body
    columns = list(zip(*lines, strict=True))
    least = [_least_width(column, has_header=any(header)) for column in columns]
    groups = [[0]] if columns else []
    for index in range(1, len(columns)):
        if len(groups[-1]) > 1 and _table_width([least[i] for i in [*groups[-1], index]]) > WIDTH:
            groups.append([0])
        groups[-1].append(index)
    for group in groups:
        widths = [max(map(len, columns[i])) for i in group]
        while _table_width(widths) > WIDTH and (
            loose := [place for place, i in enumerate(group) if widths[place] > least[i]]
        ):
            widths[max(loose, key=widths.__getitem__)] -= 1
        if group is not groups[0]:
            print()
        for line in lines:
            cells = [
                [line[i]] if len(line[i]) <= width else _wrap(line[i], width)
                for i, width in zip(group, widths, strict=True)
            ]
            for parts in zip_longest(*cells, fillvalue=""):
                print("  ".join(map(str.ljust, parts, widths)).rstrip())


def _least_width(column: Sequence[str], *, has_header: bool) -> int:
    longest_word = max((len(word) for cell in column for word in cell.split()), default=0)
    return max(longest_word, min(_UNBROKEN_CELL, max(map(len, column[has_header:]), default=0)))


def _table_width(widths: Sequence[int]) -> int:
    return sum(widths) + 2 * (len(widths) - 1)


def print_next(*arguments: object) -> None:
    """End with the command to run next."""
    sys.stdout.flush()
    print(printable(f"Next: {shlex.join(['seizure-tf', *map(str, arguments)])}"), file=sys.stderr)
