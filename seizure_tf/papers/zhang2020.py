"""Zhang et al. 2020, doi:10.1109/JBHI.2019.2933046: a predictor per patient, a fold per seizure."""

import logging
import time
from collections.abc import Sequence
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

from seizure_tf.datasets.registry import SIMULATED, locate, on_disk
from seizure_tf.datasets.simulated.patient_files import Simulation, simulated_patient
from seizure_tf.errors import InputError, unknown_choice
from seizure_tf.models.csp_cnn import SPEC
from seizure_tf.papers.experiment import Findings, Settings, Table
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
from seizure_tf.training.predictor.folds import (
    PROTOCOLS,
    TooLittleDataError,
    alarm_rule,
    plan_folds,
    usable_seizures,
)
from seizure_tf.training.predictor.patient import Patient, entries_by_patient, load_patient

log = logging.getLogger(__name__)

COHORT = tuple(Simulation(hours=16, n_seizures=5, planted=number <= 3, seed=number) for number in range(1, 7))
QUICK_COHORT = (Simulation(hours=4, n_seizures=3),)
QUICK_EPOCHS, QUICK_PATIENTS = 3, 1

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
    "This run does not test that claim, because it {why}. To test it, get CHB-MIT (42 GB) with "
    "`seizure-tf data fetch chbmit`, then run `seizure-tf reproduce zhang2020 --jobs 2`."
)
_SIMULATED = (
    "Results marked simulated say nothing about real EEG. The planted patients have a pre-ictal change to be "
    "found. The drift patients have none, so a result better than chance there would point to a leak."
)

Result = dict[str, Any]


def run(settings: Settings) -> Findings:
    if settings.repeats is not None:
        raise InputError("zhang2020 has one fold for each seizure, so --repeats means nothing. Leave it out.")
    protocols = [name for name in PROTOCOLS if name in settings.only] or list(_DEFAULT_PROTOCOLS)
    with job_runner(
        settings.folder / "jobs", n_jobs=settings.n_jobs, scheduler=settings.scheduler
    ) as run_jobs:
        patients, notes = _find_patients(settings)
        wanted, refusals = [], {}
        for patient in patients:
            for protocol in protocols:
                try:
                    wanted.append((patient, protocol, usable_seizures(patient, patient.recorded)))
                except TooLittleDataError as refusal:
                    refusals[patient.name, protocol] = str(refusal)
        if settings.quick:
            first_names = list(dict.fromkeys(patient.name for patient, _, _ in wanted))[:QUICK_PATIENTS]
            wanted = [
                (p, protocol, seizures[-3:]) for p, protocol, seizures in wanted if p.name in first_names
            ]
        results = _run_folds(wanted, settings, run_jobs, refusals) if wanted else []
    if not results:
        raise InputError(next(iter(refusals.values())))
    notes += [f"Left out of the {protocol} protocol: {reason}" for (_, protocol), reason in refusals.items()]
    return findings(results, notes, settings.seed, _epochs(settings))


def _epochs(settings: Settings) -> int:
    return settings.epochs or (QUICK_EPOCHS if settings.quick else SPEC.recipe.epochs)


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


def _run_folds(
    wanted: Sequence[tuple[Patient, str, list[int]]],
    settings: Settings,
    run_jobs: RunJobs,
    refusals: dict[tuple[str, str], str],
) -> list[dict[str, Any]]:
    """Cache every recording, then train every fold. A patient who proves too short joins `refusals`."""
    if not settings.quick:
        _say_expected_time(wanted, settings, run_jobs)
    patients = {patient.name: patient for patient, _, _ in wanted}
    keys = _read(list(patients.values()), run_jobs)
    training = [
        _fold(patient, protocol, seizure, keys, settings)
        for patient, protocol, seizures in wanted
        for seizure in seizures
    ]
    outcomes, results = iter(run_jobs(training, "Folds")), []
    for patient, protocol, seizures in wanted:
        own = [next(outcomes) for _ in seizures]
        if folds := [outcome for outcome in own if "skipped" not in outcome]:
            results.append(patient_result(patient, protocol, folds, is_cut_short=settings.quick))
        else:
            refusals[patient.name, protocol] = own[-1]["skipped"]
    return results


def _say_expected_time(
    wanted: Sequence[tuple[Patient, str, list[int]]], settings: Settings, run_jobs: RunJobs
) -> None:
    """From the first patient's recordings and first folds, which are kept like any other."""
    first, protocol, seizures = wanted[0]
    folder = settings.folder / "jobs"
    hours = {patient.name: sum(b - a for a, b in patient.recorded) / 3600 for patient, _, _ in wanted}
    started = time.monotonic()
    keys = _read([first], run_jobs)
    reading_s = (time.monotonic() - started) * sum(hours.values()) / hours[first.name]
    folds = [_fold(first, protocol, seizure, keys, settings) for seizure in seizures]
    warm_up, timed = folds[: settings.n_jobs], folds[settings.n_jobs : 2 * settings.n_jobs]
    for batch in filter(None, (warm_up, timed)):  # a worker's first fold also loads TensorFlow
        if any(job.result_path(folder).exists() for job in batch):
            return  # a run that goes on has its progress lines
        started = time.monotonic()
        run_jobs(batch, "First folds")
        round_s = time.monotonic() - started
    n_folds = sum(len(seizures) for _, _, seizures in wanted)
    log.info(
        f"Expected time: about {format_duration(reading_s + round_s * n_folds / settings.n_jobs)}, for "
        f"{sum(hours.values()):.0f} hours of signal and {n_folds} folds."
    )


def _read(patients: Sequence[Patient], run_jobs: RunJobs) -> dict[str, str]:
    """Each recording's key in the cache, by its path."""
    jobs = {
        file.path: Job(
            f"read {file.name}",
            read_job,
            {
                "path": file.path,
                "stamp": signal_key(read_recording(file.path)),
                "preictal": cache.preictal_in(file, patient),
                "folder": str(cache.default_folder()),
            },
        )
        for patient in patients
        for file in patient.files
    }
    return dict(zip(jobs, run_jobs(list(jobs.values()), "Recordings"), strict=True))


def _fold(patient: Patient, protocol: str, seizure: int, keys: dict[str, str], settings: Settings) -> Job:
    arguments = {
        "patient": asdict(patient),
        "keys": [keys[file.path] for file in patient.files],
        "folder": str(cache.default_folder()),
        "protocol": protocol,
        "seed": settings.seed,
        "epochs": _epochs(settings),
        "seizure": seizure,
    }
    return Job(f"{patient.name} {protocol} {seizure + 1}", fold_job, arguments)


def read_job(path: str, stamp: Any, preictal: list[Any], folder: str) -> str:
    """Cache one recording. `stamp` is there so that a changed file makes a new job."""
    return cache.cache_recording(path, preictal, folder)


def fold_job(
    patient: dict[str, Any], keys: list[str], folder: str, protocol: str, seed: int, epochs: int, seizure: int
) -> dict[str, Any]:
    """Train and score one fold. `keys` are there so that changed recordings make a new job."""
    known = Patient.from_dict(patient)
    trials = cache.open_trials(known, Path(folder))
    try:
        folds = {fold.seizure: fold for fold in plan_folds(known, trials.onsets_s, protocol, seed)}
    except TooLittleDataError as refusal:
        return {"skipped": str(refusal)}
    if seizure not in folds:
        return {"skipped": f"{known.name} has too little signal before seizure {seizure + 1}."}
    model = fit_fold(trials, folds[seizure], replace(SPEC.recipe, epochs=epochs), Session(seed))
    return score_fold(model, known, trials, folds[seizure], alarm_rule(protocol))


def findings(results: Sequence[Result], notes: Sequence[str], seed: int, epochs: int) -> Findings:
    """From each patient's result under each protocol."""
    cohorts: dict[tuple[str, str], list[Result]] = {}
    for result in results:
        cohorts.setdefault((_cohort_of(result), result["protocol"]), []).append(result)
    summaries = {key: summarise_patients([r["folds"] for r in own]) for key, own in cohorts.items()}
    overall = Table(
        f"All patients together (seed {seed}, at most {epochs} epochs)",
        ["Patients", "Protocol", "Classifier", *SUMMARY_HEADER],
        [
            [*key, name.upper(), *summary_cells(summary)]
            for key, by in summaries.items()
            for name, summary in by.items()
        ],
        "Chance and p are those of a random predictor with each patient's false alarms.",
    )
    protocols = dict.fromkeys(result["protocol"] for result in results)
    by_patient = [_patient_table([r for r in results if r["protocol"] == protocol]) for protocol in protocols]
    is_simulated = all(result["simulated"] for result in results)
    return Findings(
        title="Zhang et al. 2020: CSP and CNN" + (", on simulated patients" if is_simulated else ""),
        tables=[overall, *by_patient],
        notes=[CLAIM, *_limits(results), *notes],
        results={
            "cohorts": [{"patients": c, "protocol": p, "summary": by} for (c, p), by in summaries.items()],
            "patients": results,
        },
        figures=[
            join(
                heading(f"{_title(r)}, {r['protocol']} protocol"),
                *map(notice, r["notes"]),
                patient_details(r),
            )
            for r in results
        ],
    )


def _cohort_of(result: Result) -> str:
    """Real patients, planted ones and those with drift alone are never pooled."""
    return f"{result['patient'].rstrip('0123456789')} (simulated)" if result["simulated"] else "recorded"


def _title(result: Result) -> str:
    return result["patient"] + (" (simulated)" if result["simulated"] else "")


def _limits(results: Sequence[Result]) -> list[str]:
    covered = {result["patient"] for result in results if not result["simulated"]} & set(PAPER)
    limits = [_SIMULATED] if any(result["simulated"] for result in results) else []
    if len(covered) < len(PAPER):
        limits.insert(0, _NOT_TESTED.format(why=f"holds {len(covered) or 'none'} of those patients"))
    return limits


def _patient_table(results: Sequence[Result]) -> Table:
    has_paper = any(result["patient"] in PAPER for result in results)
    rows = []
    for result in results:
        margin_s = min(fold["margin_s"] for fold in result["folds"])
        untested = result["n_seizures"] - result["summary"]["cnn"]["n_seizures"]
        row = [
            _title(result),
            *summary_cells(result["summary"]["cnn"]),
            str(untested),
            f"{margin_s / 60:g} min",
        ]
        if has_paper:
            claimed = PAPER.get(result["patient"])
            row.append("{1:g}% of {0}, {2:g}/h".format(*claimed) if claimed else "")
        rows.append(row)
    header = ["Patient", *SUMMARY_HEADER, "Untested", "Least margin", *(["Paper"] if has_paper else [])]
    return Table(
        f"The CNN by patient, {results[0]['protocol']} protocol",
        header,
        rows,
        rule_sentence(results[0]["alarm"]),
    )
