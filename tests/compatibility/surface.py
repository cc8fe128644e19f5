"""Describes what a program can use of the package. `de50964.json` is what this gave at that commit."""

import inspect
import json
from pathlib import Path

from tests.command_line import commands
from tests.detection.signals import (
    eeg,
    open_gap,
    write_detector,
    write_edf,
    write_predictor,
    write_scalp_detector,
)

COMMANDS = (
    "detect gap.edf --model scalp.tflite --false-alarms-per-day 5 --out gap.tsv --report gap.html",
    "score gap.edf gap.tsv",
    "detect gap.edf --model predictor.tflite --out warnings.tsv",
    "score gap.edf warnings.tsv",
    "detect ward --model loud.tflite --out flat",
    "detect ward --model loud.tflite --out bids --layout bids",
    "score ward flat",
    "evaluate scalp.tflite --data ward",
    "inspect gap.edf",
    "inspect scalp-cnn",
    "export scalp.tflite --c-source --sfreq 250 --channels F7,T7,P7 --out c/eeg.tflite",
    "monitor --replay gap.edf --model loud.tflite --speed inf --out log.tsv",
)


def call(thing):
    """Each parameter, with "*" if it is given by keyword only, and its default if that is a plain value."""
    found = []
    for p in inspect.signature(thing).parameters.values():
        is_plain = isinstance(p.default, str | int | float | tuple | None)
        has_default = p.default is not p.empty or p.kind is p.VAR_KEYWORD
        default = repr(p.default) if is_plain else ""
        found.append("*" * (p.kind is p.KEYWORD_ONLY) + p.name + f"={default}" * has_default)
    return found


def attributes(cls):
    own = [base for base in cls.__mro__ if base.__module__.startswith("seizure_tf")]
    names = {name for base in own for name in (*vars(base), *inspect.get_annotations(base))}
    return sorted(name for name in names if not name.startswith("_"))


def flags():
    """Each command's flags with their defaults, and its arguments by position."""
    return {
        name: [
            f"{flag if flag.startswith('-') else at}={parameter.default!r}"
            for at, parameter in enumerate(command.params)
            for flag in parameter.opts
        ]
        for name, command in commands().items()
    }


def outputs(cli, key_paths):
    """The keys that each of `COMMANDS` prints, and the files that it writes in the current folder."""
    for seed in (1, 2):
        signal = eeg(60, [(20, 40)], seed=seed)
        write_edf(Path(f"ward/sub-{seed}/night.edf"), signal, annotations=[(20, 20, "seizure")])
    open_gap(write_edf(Path("gap.edf"), eeg(70, [(25, 60)]), annotations=[(35, 35, "seizure")]), 20, 10)
    write_detector(Path("loud.tflite"))
    write_scalp_detector(Path("scalp.tflite"))
    write_predictor(Path("predictor.tflite"))
    found = {}
    for line in COMMANDS:
        before, outcome = set(Path().rglob("*.*")), cli(*line.split(), "--json")
        assert outcome.code == 0, outcome.err
        if line.startswith("monitor"):
            printed = [{message["type"]: message} for message in map(json.loads, outcome.out.splitlines())]
        else:
            printed = json.loads(outcome.out)
        written = sorted(set(Path().rglob("*.*")) - before)
        found[line] = {
            "keys": sorted(key_paths(printed)),
            "files": [path.as_posix() for path in written if not path.as_posix().count("/.")],
            "columns": sorted(
                {p.read_text().splitlines()[0] for p in written if p.suffix in (".tsv", ".csv")}
            ),
        }
    return found
