"""What the `detect` command does: recordings in, files of events out."""

import json
import logging
import os
from collections.abc import Callable, Generator, Iterator, Mapping, Sequence
from concurrent.futures import as_completed
from contextlib import AbstractContextManager, closing, nullcontext, suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

from seizure_tf.detection.detector import Detector, load_detector
from seizure_tf.detection.outputs import DEFAULT_FOLDER, kind_of, plan_outputs
from seizure_tf.errors import InputError, SeizureTfError
from seizure_tf.exported.in_memory import InMemoryModel
from seizure_tf.exported.model import ExportedModel
from seizure_tf.exported.shipped import shipped_models
from seizure_tf.files import PathLike, remove_parts, write_bytes
from seizure_tf.patients.examine import Outcome, Request, examine, examine_in_worker
from seizure_tf.patients.summary import check_tables, placements, write_tables
from seizure_tf.processes.jobs import Job, Submit, worker_pool
from seizure_tf.progress import progress
from seizure_tf.recordings.blocks import open_signal
from seizure_tf.recordings.collection import recording_paths, skipped_files, skipped_note
from seizure_tf.recordings.labels.wording import SeizureLabels, own_labels
from seizure_tf.recordings.read import read_recording
from seizure_tf.recordings.timeline import FileHeader, relative_names, timelines_of
from seizure_tf.review.results import checksum, detection_key, keep, kept

log = logging.getLogger(__name__)

Run = Sequence[Path]
"""The files that the engine takes as one recording."""


def detect_files(
    recordings: PathLike | Sequence[PathLike],
    model: PathLike | ExportedModel | None = None,
    *,
    sfreq: float | None = None,
    unit: str | None = None,
    channels: Sequence[str] | str | None = None,
    hop_s: float | None = None,
    threshold: float | None = None,
    false_alarms_per_day: float | None = None,
    out: PathLike | None = None,
    layout: str = "flat",
    report: PathLike | None = None,
    seizure_labels: SeizureLabels = (),
    jobs: int = 1,
    scheduler: str | None = None,
    resume: bool = False,
    join: bool = False,
    on_result: Callable[[dict[str, Any]], None] | None = None,
) -> list[dict[str, Any]]:
    """Run `detect` on files and folders, and write each recording's events, as the command does.

    Parameters
    ----------
    recordings : path or sequence of paths
        Files and folders. Of several recordings, one that fails does not stop the others.
    model : path, str or ExportedModel, optional
        An exported model or a shipped one's name. By default the shipped detector.
    sfreq : float, optional
        The sampling rate in Hz, of files that do not give it.
    unit : str, optional
        The unit of the samples: uV, mV, V or nV.
    channels : str or sequence of str, optional
        The channels to use, or the names of nameless columns.
    hop_s : float, optional
        Seconds between windows. By default the model's own.
    threshold : float, optional
        The probability that counts. By default the model's own.
    false_alarms_per_day : float, optional
        Take the threshold for this rate from the model's curve.
    out : path, optional
        The folder for the tables, by default `detections`; or one recording's file.
    layout : {"flat", "bids"}, default "flat"
        `bids` is SzCORE's layout, and no valid BIDS derivative.
    report : path, optional
        Also write this HTML page, on which to review the events.
    seizure_labels : sequence of str, optional
        Further texts that mark a seizure in the labels that the report shows.
    jobs : int, default 1
        How many recordings to examine side by side.
    scheduler : str, optional
        The address of a Dask cluster to examine them on.
    resume : bool, default False
        Skip what is done with this model and these settings.
    join : bool, default False
        Examine each patient's contiguous files as one recording, and also write `seizures.csv` and
        `patients.csv`.
    on_result : callable, optional
        Gets each result in order, as soon as its file is written.

    Returns
    -------
    list of dict
        What `detect --json` prints: for each recording its `events` and `no_signal`, in seconds from its
        start, and its `out` file; or an `error`.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import numpy as np
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     night = pathlib.Path(folder, "night.npy")
    ...     np.save(night, np.random.default_rng(0).normal(0, 3, (30 * 128, 2)).cumsum(axis=0))  # µV
    ...     (result,) = detect_files(night, sfreq=128, channels="C3,P3", out=folder)
    >>> result["duration_s"], result["events"]
    (30.0, [])
    """
    detector = load_detector(model, threshold, hop_s, false_alarms_per_day)
    given = [*map(Path, [recordings] if isinstance(recordings, str | os.PathLike) else recordings)]
    if not given:
        raise InputError("There is no recording to examine. Give files or folders.")
    page = Path(report) if report else None
    plan = plan_outputs(given, os.fspath(out or ""), page, detector.model.path, layout)
    pool = worker_pool(jobs, scheduler)
    if (scheduler or jobs > 1) and isinstance(detector.model, InMemoryModel):
        raise InputError(
            f"--jobs and --scheduler need a .tflite file. Run `seizure-tf export {detector.model.path}`."
        )
    request = Request(
        _model_for_workers(detector), detector.model.sha256, detector.threshold, hop_s, sfreq, unit,
        channels, len(plan) if page else 0, own_labels(seizure_labels), join,
    )  # fmt: skip
    paths, folder = list(plan), output_folder(out, next(iter(plan.values())))
    folders = [path for path in given if path not in plan and path.is_dir()]
    root, names = relative_names(paths, folders)
    headers = [_header(path, name, request) for path, name in zip(paths, names, strict=True) if join or page]
    runs, placed = [[path] for path in paths], {}
    has_tables = join and detector.event_kind == "seizure"
    if has_tables:
        check_tables(folder)
    if join:
        timelines = timelines_of(headers, root)
        runs = [[paths[index] for index in run.indices] for line in timelines for run in line.runs()]
        placed = {paths[index]: facts for index, facts in placements(timelines).items()}

    results: dict[Path, dict[str, Any]] = {}
    sections: dict[Path, dict[str, Any] | None] = {}
    untold = paths[::-1]

    def take(path: Path, result: dict[str, Any], **more: Any) -> None:
        files = {} if "error" in result else {"model": str(detector.model.path), "out": str(plan[path])}
        results[path] = {**result, "recording": str(path), **files, **placed.get(path, {}), **more}
        while on_result and untold and untold[-1] in results:
            on_result(results[untold.pop()])

    try:
        if resume:
            remove_parts(folder)
            for path, result in _done_before(runs, plan, request, detector):
                take(path, result, resumed=True)
        waiting = [run for run in runs if run[0] not in results]
        kind = kind_of(plan[paths[0]])
        if waiting and (scheduler or min(jobs, len(waiting)) > 1):
            outcomes = _in_workers(waiting, kind, request, pool, elsewhere=bool(scheduler))
        else:
            outcomes = _here(waiting, kind, request, detector)
        with closing(outcomes):
            for path, outcome in outcomes:
                if error := outcome.get("error") or _write(plan[path], outcome, resume):
                    if len(plan) == 1:
                        raise error if isinstance(error, Exception) else InputError(error)
                    log.error(error)
                    take(path, {"error": str(error)})
                else:
                    sections[path] = outcome.get("section")
                    take(path, outcome["result"], resumed=False)
    except KeyboardInterrupt as interrupt:
        n_done = sum("out" in result for result in results.values())
        interrupt.add_note(f"{n_done} of {len(plan)} recordings are written whole. Go on with --resume.")
        raise
    if has_tables:
        write_tables(folder, list(results.values()))
    if page:
        from seizure_tf.review.report import write_report

        write_report(page, headers, [sections.get(path) for path in paths], root, detector, join)
        log.info(f"Report: {page}")
    if skipped := {path: why for one in folders for path, why in skipped_files(one, paths).items()}:
        log.warning(skipped_note(skipped))
    return [results[path] for path in paths]


def first_sfreq(recordings: Sequence[Path], *reading: Any) -> float:
    """The rate of the first recording's EEG. `reading` are the further arguments of `read_recording`."""
    return open_signal(read_recording(recording_paths(recordings[0])[0], *reading), quiet=True).sfreq


def output_folder(out: PathLike | None, an_output: Path) -> Path:
    """`out` may name one recording's file."""
    folder = Path(out or DEFAULT_FOLDER)
    return folder.parent if folder == an_output else folder


def _header(path: Path, name: str, request: Request) -> FileHeader:
    try:
        return FileHeader.of(request.read(path), name)
    except (SeizureTfError, OSError):  # examining it then says so
        return FileHeader(name, None, 0)


def _model_for_workers(detector: Detector) -> str:
    """A shipped model goes by its name, since each machine has its own install."""
    names = {file: name for name, file in shipped_models().items()}
    return names.get(detector.model.path, str(detector.model.path.absolute()))


def _done_before(
    runs: Sequence[Run], plan: Mapping[Path, Path], request: Request, detector: Detector
) -> Iterator[tuple[Path, dict[str, Any]]]:
    """A result is kept under a checksum of the work and of the output, so a change to either loses it."""
    if request.report_of:
        log.warning("A report is drawn from the model's outputs, so with --report nothing is skipped.")
        return
    n_done = 0
    for run in runs:
        found = []
        with suppress(SeizureTfError, OSError):  # examining it then says so
            contents = [plan[path].read_bytes() for path in run]
            keys = request.work_keys([detection_key(request.read(path), detector) for path in run])
            found = [kept(checksum(key, content)) or {} for key, content in zip(keys, contents, strict=True)]
        if found and all("events" in result for result in found):
            n_done += len(run)
            for path, result in zip(run, found, strict=True):
                if result.get("in_training_data"):
                    log.warning(f"{path}: It was among the model's training data.")
                yield path, result
    log.info(f"{n_done} of {len(plan)} recordings were already done, with this model and these settings.")


def _here(
    runs: Sequence[Run], kind: str, request: Request, detector: Detector
) -> Generator[tuple[Path, Outcome], None, None]:
    # One recording has a bar of its own, and so has a long run.
    has_bar = len(runs) > max(map(len, runs), default=0)
    with progress("Detecting", sum(map(len, runs))) if has_bar else nullcontext() as advance:
        for run in runs:
            outcomes = examine(run, kind, request, detector)
            if advance:
                advance(len(run))
            yield from zip(run, outcomes, strict=True)


def _in_workers(
    runs: Sequence[Run], kind: str, request: Request, pool: AbstractContextManager[Submit], elsewhere: bool
) -> Generator[tuple[Path, Outcome], None, None]:
    """In the order in which they finish. A cluster's workers have current folders of their own."""
    with pool as submit, progress("Detecting", sum(map(len, runs))) as advance:
        futures = {}
        for run in runs:
            places = [path.absolute() if elsewhere else path for path in run]
            arguments = {"paths": places, "kind": kind, "request": asdict(request)}
            job = Job(str(run[0]), examine_in_worker, arguments)
            futures[submit(job.name, job.request())] = run
        for future in as_completed(futures):
            run = futures.pop(future)
            try:
                reply = json.loads(future.result())
            except InputError:  # the worker's model or install, which is as wrong for every recording
                raise
            except SeizureTfError as error:
                reply = {"outcomes": [{"error": error}] * len(run), "warnings": ()}
            for warning in reply["warnings"]:
                log.warning(warning)
            advance(len(run))
            yield from zip(run, reply["outcomes"], strict=True)


def _write(output: Path, outcome: Outcome, resume: bool) -> InputError | None:
    content = outcome["content"].encode("latin-1")
    try:
        write_bytes(output, content)
    except InputError as error:
        return error
    try:
        keep(checksum(outcome["key"], content), outcome["result"] | {"recording": None, "model": None})
        if "for_review" in outcome:
            keep(*outcome["for_review"])
    except InputError as error:
        if resume:
            log.warning(f"--resume will not know that {output} is done. {error}")
    return None
