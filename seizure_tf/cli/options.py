"""The flags that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

ModelOption = Annotated[
    Path | None,
    typer.Option(
        metavar="FILE|NAME", help="An exported model, or a shipped one's name. Default: the shipped detector."
    ),
]
SfreqOption = Annotated[
    float | None, typer.Option(metavar="HZ", help="The rate, where the signal does not give it.")
]
UnitOption = Annotated[
    str | None, typer.Option(metavar="uV", help="The unit of the samples: uV, mV, V or nV.")
]
ChannelsOption = Annotated[
    str | None, typer.Option(metavar="A,B", help="The channels to use, or the names of nameless columns.")
]
SeizureLabelOption = Annotated[
    list[str] | None,
    typer.Option(
        "--seizure-label",
        metavar="TEXT",
        help="A further text that marks a seizure, or its start or end. Repeatable.",
    ),
]
HopOption = Annotated[
    float | None,
    typer.Option(metavar="S", help="Seconds between windows. Default: the model's own, else 1."),
]
ThresholdOption = Annotated[
    float | None, typer.Option(metavar="P", help="The probability that counts. Default: the model's own.")
]
FalseAlarmsOption = Annotated[
    float | None,
    typer.Option(metavar="N", help="Set the threshold for this rate, from the curve that the model holds."),
]
ImportOption = Annotated[
    list[Path] | None,
    typer.Option(
        "--import", metavar="FILE.py", help="Run this file, which defines custom layers. Repeatable."
    ),
]
