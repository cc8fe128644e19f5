"""`seizure-tf export --c-source`: a finished model as C, and what is printed of the C."""

import shlex
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from seizure_tf.cli.printing.output import print_facts, print_json, printable, say
from seizure_tf.errors import InputError
from seizure_tf.phrases import some_of

if TYPE_CHECKING:
    from seizure_tf.export.micro.firmware import BoardNeeds


def is_finished(source: Path) -> bool:
    """Whether this is a .tflite file or a shipped model's name, and so no run."""
    from seizure_tf.exported.shipped import shipped_models

    is_name = str(source).removesuffix("-int8") in ("default", *shipped_models())
    return not source.is_dir() and (is_name or source.suffix.lower() == ".tflite")


def export_finished(model: Path, precisions: list[str], c_source: bool, json: bool, **options: Any) -> None:
    from seizure_tf.export.micro.firmware import export_c
    from seizure_tf.exported.metadata import read_metadata
    from seizure_tf.exported.shipped import model_file

    if not c_source:
        raise InputError(
            f"{model} is exported already. Give a run folder, or add --c-source to write it as C."
        )
    if precisions and precisions != [own := read_metadata(model_file(model)).precision]:
        raise InputError(
            f"{model} is in {own}, and only a run can be converted. Leave out --{precisions[0]}."
        )
    result = export_c(model, **options)
    if json:
        print_json(result.to_dict())
    else:
        say(f"Model: {result.file}")
        print_c_source(result.c_source, result.needs)


def print_c_source(paths: Sequence[Path], needs: "BoardNeeds | None") -> None:
    for path in paths:
        say(f"Wrote {path}")
    if needs is None:
        return
    rows = [("Channels", some_of(needs.leads))]
    for name, parts in (("Flash", needs.flash), ("RAM", needs.ram)):
        listed = ", ".join(f"{part.replace('c_', 'C ')} {size / 1000:.1f}" for part, size in parts.items())
        rows.append((name, f"{sum(parts.values()) / 1000:.1f} KB: {listed}"))
    print_facts(rows)
    say("At most, for a whole program on a Cortex-M4F with gcc -Os and newlib-nano.")
    say(f"Left out: {needs.left_out}.")
    stem = shlex.quote(str(paths[0].with_suffix("")))
    print(printable(f"Check: cc {stem}*.c -lm -o selftest && ./selftest"))
