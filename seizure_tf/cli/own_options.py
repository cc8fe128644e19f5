"""The option of every command that may load a model with the user's own layers."""

from pathlib import Path
from typing import Annotated

import typer

ImportOption = Annotated[
    list[Path] | None,
    typer.Option(
        "--import", metavar="FILE.py", help="Run this file, which defines custom layers. Repeatable."
    ),
]
