"""What `reproduce` gives a paper's module, and what it gets back."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any


@dataclass(frozen=True)
class Settings:
    folder: Path
    """Absolute. It holds the kept jobs and the report."""
    data: str | None = None
    """A data set's name or a path; None for the paper's own."""
    quick: bool = False
    only: tuple[str, ...] = ()
    epochs: int | None = None
    repeats: int | None = None
    seed: int = 0
    n_jobs: int = 1
    scheduler: str | None = None


@dataclass(frozen=True)
class Table:
    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    note: str = ""


@dataclass(frozen=True)
class Findings:
    title: str
    tables: Sequence[Table]
    notes: Sequence[str]
    """What a reader must know before trusting the tables. They are printed first."""
    results: dict[str, Any]
    """The numbers behind the tables, for results.json."""
    figures: Sequence[Any] = field(default=())
    """Parts of the page, from `reports.page`, that follow the tables."""
