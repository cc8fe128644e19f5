"""Zhang et al. 2020, doi:10.1109/JBHI.2019.2933046: a predictor per patient, a fold per seizure."""

import logging
import time
from collections.abc import Sequence
from dataclasses import asdict, replace
from itertools import groupby
from pathlib import Path
from typing import Any

from seizure_tf.datasets.registry import SIMULATED, locate, on_disk
from seizure_tf.datasets.simulated.patient_files import Simulation, simulated_patient
from seizure_tf.errors import InputError, unknown_choice
from seizure_tf.intervals import total_s
from seizure_tf.models.csp_cnn import SPEC
from seizure_tf.papers.reproduce import Findings, Settings, Table
from seizure_tf.papers.study import RunJobs
from seizure_tf.processes.jobs import Job, job_runner
from seizure_tf.progress import format_duration
from seizure_tf.recordings.checksum import signal_key
from seizure_tf.recordings.read import read_recording
from seizure_tf.reports.page import heading, join, notice
from seizure_tf.reports.predictor_page import patient_details, rule_sentence
from seizure_tf.scoring.prediction import SUMMARY_HEADER, summary_cells
from seizure_tf.training.fit import Session
from seizure_tf.training.predictor import trials as cache
from seizure_tf.training.predictor.fit_fold import fit_fold, patient_result, score_fold, summarise_patients
from seizure_tf.training.predictor.folds import PROTOCOLS, TooLittleDataError, plan_folds, usable_seizures
from seizure_tf.training.predictor.patient import Patient, entries_by_patient, load_patient

log = logging.getLogger(__name__)

COHORT = tuple(Simulation(hours=16, n_seizures=5, planted=number <= 3, seed=number) for number in range(1, 7))
QUICK_COHORT = (Simulation(hours=4, n_seizures=3),)
QUICK_EPOCHS, QUICK_FOLDS = 3, 3

_DEFAULT_PROTOCOLS = ("paper", "grouped")

# The paper's Table II as printed: seizures, sensitivity in percent, and false alarms an hour.
PAPER = {
    "chb01": (7, 100, 0.001), "chb02": (3, 67.7, 0.2), "chb03": (7, 100, 0.05), "chb04": (4, 100, 0.005),
    "chb05": (5, 100, 0.091), "chb06": (10, 80, 0.04), "chb07": (3, 100, 0.07), "chb08": (5, 100, 0.05),
    "chb09": (4, 100, 0.115), "chb10": (7, 100, 0.14), "chb11": (2, 100, 0.01), "chb12": (21, 100, 0.11),
    "chb13": (11, 67.7, 0.17), "chb14": (8, 75, 0.19), "chb15": (17, 100, 0.13), "chb16": (9, 100, 0.16),
    "chb17": (3, 67.7, 0.14), "chb18": (6, 100, 0), "chb19": (3, 100, 0.1), "chb20": (8, 100, 0.06),
    "chb21": (4, 100, 0.14), "chb22": (3, 67.7, 0.45), "chb23": (7, 100, 0.012),
}  # fmt: skip
CLAIM = (
    "The paper claims 92.2% of 157 seizures at 0.11 false alarms an hour (0.12 in the published abstract), "
    "on 23 patients of CHB-MIT."
)
_NOT_TESTED = (
    "This run does not test that claim, because it holds {} of those patients. To test it, get CHB-MIT "
    "(42 GB) with `seizure-tf data fetch chbmit`, then run `seizure-tf reproduce zhang2020 --jobs 2`."
)
_SIMULATED = (
    "Results marked simulated say nothing about real EEG. The planted patients have a pre-ictal change to be "
    "found. The drift patients have none, so a result better than chance there would point to a leak."
)

Result = dict[str, Any]
Fold = tuple[Patient, str, int]
"""A patient, a protocol and the number of the tested seizure."""


def run(settings: Settings) -> Findings:
    if settings.repeats is not None:
        raise InputError("zhang2020 has one fold for each seizure, so --repeats means nothing. Leave it out.")
    protocols = [name for name in PROTOCOLS if name in settings.only] or _DEFAULT_PROTOCOLS
    epochs = settings.epochs or (QUICK_EPOCHS if settings.quick else SPEC.recipe.epochs)
    folder, n_jobs = settings.folder / "jobs", settings.n_jobs
    with job_runner(folder, n_jobs=n_jobs, scheduler=settings.scheduler) as run_jobs:
        patients, notes = _find_patients(settings)
        folds, refusals = list[Fold](), dict[tuple[str, str], str]()
        for patient in patients:
            try:
                seizures = usable_seizures(patient, patient.recorded)
            except TooLittleDataError as refusal:
                refusals |= {(patient.name, protocol): str(refusal) for protocol in protocols}
                continue
            if settings.quick:  # the first patient alone
                seizures = [] if folds else seizures[-QUICK_FOLDS:]
            folds += [(patient, protocol, seizure) for protocol in protocols for seizure in seizures]
        if folds and not settings.quick:
            _say_expected_time(folds, epochs, settings, run_jobs)
        outcomes = run_jobs(_jobs(folds, epochs, settings.seed, run_jobs), "Folds")
    results = []
    for (patient, protocol), own in groupby(zip(folds, outcomes, strict=True), lambda pair: pair[0][:2]):
        found = [outcome for _, outcome in own]
        if scored := [outcome for outcome in found if "skipped" not in outcome]:
            results.append(patient_result(patient, protocol, scored, is_cut_short=settings.quick))
        else:
            refusals[patient.name, protocol] = found[-1]["skipped"]
    if not results:
        raise InputError(next(iter(refusals.values())))
    notes += [f"Left out of the {protocol} protocol: {reason}" for (_, protocol), reason in refusals.items()]
    return findings(results, notes, settings.seed, epochs)


def _chosen(names: Sequence[str], only: Sequence[str]) -> list[str]:
    for word in only:
        if word not in (*PROTOCOLS, *names):
            raise unknown_choice("part of zhang2020", word, (*PROTOCOLS, *names))
    return [name for name in names if name in only] or list(names)


def _find_patients(settings: Settings) -> tuple[list[Patient], list[str]]:
    data, notes = settings.data or SPEC.data, list[str]()
    if settings.data is None and on_disk(data) is None:
        data = SIMULATED
        log.warning("CHB-MIT's recordings are not on disk, so this run uses simulated patients.")
    if data == SIMULATED:
        cohort = {simulation.name: simulation for simulation in (QUICK_COHORT if settings.quick else COHORT)}
        folders = {name: simulated_patient(cohort[name]) for name in _chosen(list(cohort), settings.only)}
        return [load_patient(n, *entries_by_patient(folder).values()) for n, folder in folders.items()], notes

    entries = entries_by_patient(locate(data)[1], is_cohort=True)
    names = _chosen(list(entries), settings.only)
    if "chb24" in names and len(names) > 1 and "chb24" not in settings.only:
        names.remove("chb24")
        notes.append("chb24 is not among the paper's patients, and is left out. Run it with --only chb24.")
    return [load_patient(name, entries[name]) for name in names], notes


def _say_expected_time(folds: Sequence[Fold], epochs: int, settings: Settings, run_jobs: RunJobs) -> None:
    """From the first patient's recordings and first folds, which are kept like any other."""
    hours = {patient.name: total_s(patient.recorded) / 3600 for patient, _, _ in folds}
    started, n_jobs, first = time.monotonic(), settings.n_jobs, folds[0][0]
    jobs = _jobs([fold for fold in folds if fold[0] is first], epochs, settings.seed, run_jobs)
    reading_s = (time.monotonic() - started) * sum(hours.values()) / hours[first.name]
    for batch in filter(None, (jobs[:n_jobs], jobs[n_jobs : 2 * n_jobs])):  # the first also loads TensorFlow
        if any(job.result_path(settings.folder / "jobs").exists() for job in batch):
            return  # a run that goes on has its progress lines
        started = time.monotonic()
        run_jobs(batch, "First folds")
        round_s = time.monotonic() - started
    log.info(
        f"Expected time: about {format_duration(reading_s + round_s * len(folds) / n_jobs)}, for "
        f"{sum(hours.values()):.0f} hours of signal and {len(folds)} folds."
    )


def _jobs(folds: Sequence[Fold], epochs: int, seed: int, run_jobs: RunJobs) -> list[Job]:
    """The folds' jobs. Their recordings are cached first, each in a job of its own."""
    folder, reading = str(cache.default_folder()), {}
    for patient in {patient.name: patient for patient, _, _ in folds}.values():
        for name, path in patient.paths.items():
            file = {"path": path, "preictal": patient.preictal_periods(name), "folder": folder}
            reading[path] = Job(f"read {name}", read_job, file | {"stamp": signal_key(read_recording(path))})
    keys = dict(zip(reading, run_jobs(list(reading.values()), "Recordings"), strict=True))
    jobs = []
    for patient, protocol, seizure in folds:
        data = {"patient": asdict(patient), "keys": [keys[path] for path in patient.paths.values()]}
        fold = {"folder": folder, "protocol": protocol, "seed": seed, "epochs": epochs, "seizure": seizure}
        jobs.append(Job(f"{patient.name} {protocol} {seizure + 1}", fold_job, {**data, **fold}))
    return jobs


def read_job(path: str, stamp: Any, preictal: list[Any], folder: str) -> str:
    """Cache one recording. `stamp` is there so that a changed file makes a new job."""
    return cache.cache_recording(path, preictal, Path(folder)).name


def fold_job(
    patient: dict[str, Any], keys: list[str], folder: str, protocol: str, seed: int, epochs: int, seizure: int
) -> Result:
    """Train and score one fold. `keys` are there so that changed recordings make a new job."""
    known = Patient(**patient)
    trials = cache.open_trials(known, Path(folder))
    try:
        folds = {fold.seizure: fold for fold in plan_folds(known, trials.onsets_s, protocol, seed)}
    except TooLittleDataError as refusal:
        return {"skipped": str(refusal)}
    if seizure not in folds:
        return {"skipped": f"{known.name} has too little signal before seizure {seizure + 1}."}
    model = fit_fold(trials, folds[seizure], replace(SPEC.recipe, epochs=epochs), Session(seed))
    return score_fold(model, known, trials, folds[seizure], protocol)


def findings(results: Sequence[Result], notes: Sequence[str], seed: int, epochs: int) -> Findings:
    """From each patient's result under each protocol."""
    cohorts: dict[tuple[str, str], list[Result]] = {}
    for result in results:
        cohorts.setdefault((_cohort_of(result), result["protocol"]), []).append(result)
    summaries = {key: summarise_patients([r["folds"] for r in own]) for key, own in cohorts.items()}
    rows = [[*key, n.upper(), *summary_cells(s)] for key, by in summaries.items() for n, s in by.items()]
    overall = Table(
        f"All patients together (seed {seed}, at most {epochs} epochs)",
        ["Patients", "Protocol", "Classifier", *SUMMARY_HEADER],
        rows,
        "Chance and p are those of a random predictor with each patient's false alarms.",
    )
    protocols = dict.fromkeys(result["protocol"] for result in results)
    by_patient = [_patient_table([r for r in results if r["protocol"] == protocol]) for protocol in protocols]
    is_simulated = [result["simulated"] for result in results]
    n_covered = len({result["patient"] for result in results if not result["simulated"]} & set(PAPER))
    limits = [_NOT_TESTED.format(n_covered or "none")] if n_covered < len(PAPER) else []
    details = [
        join(heading(f"{_title(r)}, {r['protocol']} protocol"), *map(notice, r["notes"]), patient_details(r))
        for r in results
    ]
    pooled = [{"patients": c, "protocol": p, "summary": by} for (c, p), by in summaries.items()]
    title = "Zhang et al. 2020: CSP and CNN" + (", on simulated patients" if all(is_simulated) else "")
    notes = [CLAIM, *limits, *([_SIMULATED] if any(is_simulated) else []), *notes]
    return Findings(title, [overall, *by_patient], notes, {"cohorts": pooled, "patients": results}, details)


def _cohort_of(result: Result) -> str:
    """Real patients, planted ones and those with drift alone are never pooled."""
    return f"{result['patient'].rstrip('0123456789')} (simulated)" if result["simulated"] else "recorded"


def _title(result: Result) -> str:
    return result["patient"] + (" (simulated)" if result["simulated"] else "")


def _patient_table(results: Sequence[Result]) -> Table:
    has_paper = any(result["patient"] in PAPER for result in results)
    rows = []
    for result in results:
        summary, margin_s = result["summary"]["cnn"], min(fold["margin_s"] for fold in result["folds"])
        untested = result["n_seizures"] - summary["n_seizures"]
        rows.append([_title(result), *summary_cells(summary), str(untested), f"{margin_s / 60:g} min"])
        if has_paper:
            claimed = PAPER.get(result["patient"])
            rows[-1].append("{1:g}% of {0}, {2:g}/h".format(*claimed) if claimed else "")
    header = ["Patient", *SUMMARY_HEADER, "Untested", "Least margin", *(["Paper"] if has_paper else [])]
    title = f"The CNN by patient, {results[0]['protocol']} protocol"
    return Table(title, header, rows, rule_sentence(results[0]["alarm"]))
