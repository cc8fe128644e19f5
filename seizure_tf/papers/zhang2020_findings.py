"""Our results set beside those of Zhang et al. 2020."""

from collections.abc import Sequence
from typing import Any

from seizure_tf.papers.experiment import Findings, Table
from seizure_tf.reports.page import heading, join, notice
from seizure_tf.reports.predictor_page import patient_details, rule_sentence
from seizure_tf.scoring.prediction import SUMMARY_HEADER, summary_cells
from seizure_tf.training.predictor.fit_fold import summarise_patients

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
    "Figures marked simulated say nothing about real EEG. The planted patients have a pre-ictal change to be "
    "found. The drift patients have none, so a result better than chance there would point to a leak."
)

Result = dict[str, Any]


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
