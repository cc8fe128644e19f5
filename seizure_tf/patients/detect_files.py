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
from seizure_tf.detection.outputs import kind_of, plan_outputs
from seizure_tf.errors import InputError, SeizureTfError
from seizure_tf.exported.shipped import shipped_models
from seizure_tf.files import PathLike, write_bytes
from seizure_tf.patients.examine import Request, examine, examine_in_worker, model_sha
from seizure_tf.patients.resume import recall, remember
from seizure_tf.processes.jobs import Job, Submit, worker_pool
from seizure_tf.progress import progress
from seizure_tf.recordings.labels.wording import SeizureLabels, own_labels

log = logging.getLogger(__name__)

Answer = dict[str, Any]
"""As `examine` gives it, or with an `error` alone."""


def detect_files(
    recordings: PathLike | Sequence[PathLike],
    model: PathLike | None = None,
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
    on_result: Callable[[dict[str, Any]], None] | None = None,
) -> list[dict[str, Any]]:
    """Run `detect` on files and folders, write their events, and return what `detect --json` prints.

    Each argument is the command's flag of that name. Of several recordings, one that fails has an `error` in
    its result and the others go on. `on_result` gets each result in order, as soon as its file is written.
    """
    detector = load_detector(model, threshold, hop_s, false_alarms_per_day)
    given = [recordings] if isinstance(recordings, str | os.PathLike) else recordings
    if not given:
        raise InputError("There is no recording to examine. Give files or folders.")
    page = Path(report) if report else None
    plan = plan_outputs([*map(Path, given)], os.fspath(out or ""), page, detector.model.path, layout)
    pool = worker_pool(jobs, scheduler)
    request = Request(
        _model_for_workers(detector), model_sha(detector), detector.threshold, hop_s, sfreq, unit, channels,
        len(plan) if page else 0, own_labels(seizure_labels),
    )  # fmt: skip

    results: dict[Path, dict[str, Any]] = {}
    sections: dict[Path, str] = {}
    untold = list(reversed(plan))

    def keep(path: Path, result: dict[str, Any], **more: Any) -> None:
        names = {} if "error" in result else {"model": str(detector.model.path), "out": str(plan[path])}
        results[path] = {**result, "recording": str(path), **names, **more}
        while on_result and untold and untold[-1] in results:
            on_result(results[untold.pop()])

    try:
        for path, result in _done_before(plan, request) if resume else ():
            keep(path, result, resumed=True)
        waiting = {path: output for path, output in plan.items() if path not in results}
        if waiting and (scheduler or min(jobs, len(waiting)) > 1):
            answers = _in_workers(waiting, request, pool, elsewhere=bool(scheduler))
        else:
            answers = _here(waiting, request, detector)
        with closing(answers):
            for path, answer in answers:
                if error := answer.get("error") or _write(plan[path], answer, resume):
                    if len(plan) == 1:
                        raise error if isinstance(error, Exception) else InputError(error)
                    log.error(error)
                    keep(path, {"error": str(error)})
                else:
                    sections[path] = answer["section"]
                    keep(path, answer["result"], resumed=False)
    except KeyboardInterrupt as interrupt:
        n_done = sum("out" in result for result in results.values())
        interrupt.add_note(f"{n_done} of {len(plan)} recordings are written whole. Go on with --resume.")
        raise
    if page:
        _write_report(page, {path: sections.get(path) for path in plan}, detector)
    return [results[path] for path in plan]


def _model_for_workers(detector: Detector) -> str:
    """A shipped model goes by its name, since each machine has its own install."""
    names = {file: name for name, file in shipped_models().items()}
    return names.get(detector.model.path, str(detector.model.path.absolute()))


def _done_before(plan: Mapping[Path, Path], request: Request) -> Iterator[tuple[Path, dict[str, Any]]]:
    if request.report_of:
        log.warning("A report is drawn from the model's answers, so with --report nothing is passed over.")
        return
    n_done = 0
    for path, output in plan.items():
        result = None
        with suppress(SeizureTfError, OSError):  # examining it then says so
            result = recall(request.key(request.read(path)), output) if output.is_file() else None
        if result:
            n_done += 1
            if result.get("in_training_data"):
                log.warning(f"{path}: It was among the model's training data.")
            yield path, result
    log.info(f"{n_done} of {len(plan)} recordings were already done, with this model and these settings.")


def _here(
    plan: Mapping[Path, Path], request: Request, detector: Detector
) -> Generator[tuple[Path, Answer], None, None]:
    # One recording has a bar of its own.
    with progress("Detecting", len(plan)) if len(plan) > 1 else nullcontext() as advance:
        for path, output in plan.items():
            try:
                answer = examine(path, kind_of(output), request, detector)
            except (SeizureTfError, OSError) as error:
                answer = {"error": error}
            if advance:
                advance()
            yield path, answer


def _in_workers(
    plan: Mapping[Path, Path], request: Request, pool: AbstractContextManager[Submit], elsewhere: bool
) -> Generator[tuple[Path, Answer], None, None]:
    """In the order in which they finish. A cluster's workers have current folders of their own."""
    with pool as submit, progress("Detecting", len(plan)) as advance:
        futures = {}
        for path, output in plan.items():
            place = path.absolute() if elsewhere else path
            arguments = {"path": place, "kind": kind_of(output), "request": asdict(request)}
            futures[submit(str(path), Job(str(path), examine_in_worker, arguments).request())] = path
        for future in as_completed(futures):
            path = futures.pop(future)
            try:
                answer = json.loads(future.result())
            except InputError:  # the worker's model or install, which is as wrong for every recording
                raise
            except SeizureTfError as error:
                answer = {"error": error}
            for warning in answer.get("warnings", ()):
                log.warning(warning)
            advance()
            yield path, answer


def _write(output: Path, answer: Answer, resume: bool) -> InputError | None:
    content = answer["content"].encode("latin-1")
    try:
        write_bytes(output, content)
    except InputError as error:
        return error
    try:
        remember(answer["key"], content, answer["result"])
    except InputError as error:
        if resume:
            log.warning(f"--resume will not know that {output} is done. {error}")
    return None


def _write_report(page: Path, sections: Mapping[Path, str | None], detector: Detector) -> None:
    from seizure_tf.reports.page import Html
    from seizure_tf.review.report import failure_section, write_sections

    parts = [Html(section) if section else failure_section(path.name) for path, section in sections.items()]
    write_sections(parts, detector, page)
    log.info(f"Report: {page}")
