"""The arguments of `compress`: checked, and kept for a resume."""

import math
import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from seizure_tf.errors import InputError
from seizure_tf.files import read_json
from seizure_tf.runs.run import PENDING_FILE
from seizure_tf.schema import structure

_PREFIXES = {"": 1, "k": 1e3, "m": 1e6, "g": 1e9}


@dataclass(frozen=True)
class CompressOptions:
    source: str
    max_macs: int | None = None
    max_kb: float | None = None
    max_drop: float = 1.0
    epochs: int | None = None
    seed: int = 0
    data: str | None = None
    task: str | None = None
    sfreq: float | None = None
    imports: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if self.max_macs is None and self.max_kb is None:
            raise InputError("compress needs a budget. Give --max-macs, such as 20M, or --max-kb, or both.")
        for name, least in (("max_macs", 1), ("max_kb", 1), ("epochs", 1), ("max_drop", 0), ("seed", 0)):
            if (value := getattr(self, name)) is not None and not least <= value < math.inf:
                raise InputError(f"--{name.replace('_', '-')} is {value}. Give a number from {least} on.")
        if self.seed >= 2**31:
            raise InputError(f"--seed is {self.seed}. Give a number below {2**31}.")


def parse_count(value: float | str | None) -> int | None:
    if value is None:
        return None
    found = re.fullmatch(r"(\d+\.?\d*(?:e\+?\d\d?)?) ?([kmg]?)", str(value).strip().lower().replace("_", ""))
    if not found:
        raise InputError(f"--max-macs is {value!r}. Give a number of multiply-adds, such as 500k or 20M.")
    return round(float(found[1]) * _PREFIXES[found[2]])


def resumed_options(folder: Path, asked: dict[str, Any]) -> CompressOptions:
    try:
        options = structure(read_json(folder / PENDING_FILE)["compress"], CompressOptions)
    except (AttributeError, TypeError, InputError) as error:
        raise InputError(f"{folder / PENDING_FILE} is damaged. Start a new run without --resume.") from error
    for name, value in asked.items():
        if name not in ("data", "imports") and value != getattr(options, name):
            raise InputError(
                f"{folder} began with {name.replace('_', '-')} {getattr(options, name)!r}, not {value!r}. "
                "Give --resume alone, or leave it out to start a new run."
            )
    return replace(options, **asked)
