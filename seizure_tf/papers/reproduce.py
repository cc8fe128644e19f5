"""Running a paper's experiment, and writing its results as JSON and as a page."""

import importlib
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from seizure_tf import __version__
from seizure_tf.errors import InputError, unknown_choice
from seizure_tf.files import PathLike, write_json, write_text
from seizure_tf.reports.page import heading, page, paragraph, table

FORMAT_VERSION = 1

# Each is a module here with `run(settings: Settings) -> Findings`.
PAPERS = ("xu2020", "liu2020", "fraiwan2020", "zhang2020")

QUICK_NOTE = "Quick run, no reproduction: every step ran on too little data and training to mean anything."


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
    figures: Sequence[Any]
    """Parts of the page, from `reports.page`, that follow the tables."""


@dataclass(frozen=True)
class Reproduction:
    title: str
    notes: Sequence[str]
    tables: Sequence[Table]
    record: dict[str, Any]
    """The content of `json_path`."""
    json_path: Path
    report_path: Path


def reproduce(
    paper: str,
    *,
    data: PathLike | None = None,
    quick: bool = False,
    only: Sequence[str] = (),
    epochs: int | None = None,
    repeats: int | None = None,
    seed: int = 0,
    jobs: int = 1,
    scheduler: str | None = None,
    out: PathLike | None = None,
) -> Reproduction:
    """Run a paper's experiment under its own protocol, and on recordings that the model never saw.

    Parameters
    ----------
    paper : str
        "xu2020", "liu2020", "fraiwan2020" or "zhang2020".
    data : str or Path, optional
        A collection's name or a folder. By default the paper's own.
    quick : bool, default False
        Run every step for one epoch on a few recordings. That is no reproduction.
    only : list of str
        The parts to run: `["cnn", "dnn", "binary"]` runs both models on the binary task.
    epochs : int, optional
        The most epochs for each network. Twenty or fewer turn a plateau schedule into a cosine.
    repeats : int, optional
        The splits or folds behind each result: by default 1 for Xu, 20 or 5 for Liu, and 5 for Fraiwan.
    seed : int, default 0
        Decides the splits and the first weights.
    jobs : int, default 1
        The number of processes that train side by side, with one thread each.
    scheduler : str, optional
        The address of a Dask cluster to use instead.
    out : str or Path, optional
        By default `reproductions/<paper>`. Finished folds are kept there, so the same call goes on after
        an interruption.

    Returns
    -------
    Reproduction
        Its `title`, `notes` and `tables`, the `record` in `json_path`, and the page's `report_path`.

    Examples
    --------
    >>> from seizure_tf import reproduce
    >>> reproduce("xu2020", quick=True, only=["svm", "binary"]).tables[0].rows  # doctest: +SKIP
    """
    if paper not in PAPERS:
        raise unknown_choice("paper", paper, PAPERS)
    for flag, value, least in (("epochs", epochs, 1), ("repeats", repeats, 1), ("seed", seed, 0)):
        if value is not None and not least <= value < 2**31:
            raise InputError(f"--{flag} is {value}. Give a number from {least} to {2**31 - 1}.")
    folder = Path(out or f"reproductions/{paper}{'-quick' if quick else ''}").expanduser().absolute()
    source, parts = None if data is None else str(data), (only,) if isinstance(only, str) else tuple(only)
    settings = Settings(folder, source, quick, parts, epochs, repeats, seed, jobs, scheduler)
    findings: Findings = importlib.import_module(f"seizure_tf.papers.{paper}").run(settings)

    title = findings.title + (" (quick run, no reproduction)" if quick else "")
    notes = [*([QUICK_NOTE] if quick else []), *findings.notes]
    tables = [found for found in findings.tables if found.rows]
    json_path, report_path = folder / "results.json", folder / "report.html"
    record = {
        "format_version": FORMAT_VERSION,
        "version": __version__,
        "paper": paper,
        "title": title,
        "quick": quick,
        "settings": asdict(settings),
        "notes": notes,
        "tables": [asdict(found) for found in tables],
        "results": findings.results,
        "report": report_path,
    }
    write_json(json_path, record)
    body = [paragraph(note) for note in notes]
    for found in tables:
        body += [heading(found.title), table(found.header, found.rows)]
        body += [paragraph(found.note)] if found.note else []
    write_text(report_path, page(title, *body, *findings.figures))
    return Reproduction(title, notes, tables, record, json_path, report_path)
