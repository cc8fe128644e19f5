"""The flags that several commands share."""

from pathlib import Path
from typing import Annotated, Any

import typer


def option(metavar: str, text: str, *names: str) -> Any:
    """A flag that takes a value, with its help. By default it has its parameter's name."""
    return typer.Option(*names, metavar=metavar, help=text)


ModelOption = Annotated[
    Path | None,
    option("FILE|NAME", "An exported model, or a shipped one's name. Default: the shipped detector."),
]
SfreqOption = Annotated[float | None, option("HZ", "The rate, where the signal does not give it.")]
UnitOption = Annotated[str | None, option("uV", "The unit of the samples: uV, mV, V or nV.")]
ChannelsOption = Annotated[
    str | None, option("A,B", "The channels to use, or the names of nameless columns.")
]
SeizureLabelOption = Annotated[
    list[str] | None,
    option(
        "TEXT", "A further text that marks a seizure, or its start or end. Repeatable.", "--seizure-label"
    ),
]
HopOption = Annotated[float | None, option("S", "Seconds between windows. Default: the model's own, else 1.")]
ThresholdOption = Annotated[
    float | None, option("P", "The probability that counts. Default: the model's own.")
]
FalseAlarmsOption = Annotated[
    float | None, option("N", "Set the threshold for this rate, from the curve that the model holds.")
]
ImportOption = Annotated[
    list[Path] | None,
    option("FILE.py", "Run this file, which defines custom layers. Repeatable.", "--import"),
]
