"""`score`: detections against reference seizures by SzCORE's rules, and warnings as predictions."""

import logging
import os
import statistics
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from seizure_tf.errors import InputError, require, unknown_choice
from seizure_tf.files import PathLike
from seizure_tf.intervals import total_s, without
from seizure_tf.phrases import some_of
from seizure_tf.recordings.checksum import TRAINING_COLUMN
from seizure_tf.recordings.labels.labels import count_skipped, label_notes
from seizure_tf.recordings.labels.wording import SeizureLabels, is_seizure
from seizure_tf.scoring.event_metrics import EventCounts, count_events, grouped, patient_names, pooled
from seizure_tf.scoring.matching import count_seconds, match_events
from seizure_tf.scoring.pairing import UNKNOWN_TYPES, Detected, Pair, joined_pairs, read_pairs
from seizure_tf.scoring.rates import SECONDS_A_DAY, rate_interval, ratio
from seizure_tf.scoring.szcore_tables import export_pairs
from seizure_tf.scoring.warning_tables import has_warnings, prediction_metrics

log = logging.getLogger(__name__)


class Scores(dict[str, Any]):
    """What `score` returns: a dictionary with the keys of `score --json`."""

    def to_pandas(self, by: str = "patients") -> Any:
        """A `pandas.DataFrame` with a row for each of the `patients`, `recordings` or `sources`.

        Nested keys become columns such as `event.sensitivity`. A predictor has only `patients`.
        """
        valid = [key for key in ("patients", "recordings", "sources") if key in self]
        if by not in valid:
            raise unknown_choice("table", by, valid)
        pandas = require("pandas", extra="pandas", purpose="to_pandas()")
        return pandas.json_normalize(self[by]).set_index("name")


def score(
    reference: PathLike,
    detections: PathLike | Detected | Sequence[Detected],
    *,
    horizon_s: float | None = None,
    seizure_labels: SeizureLabels = (),
    join: bool = False,
    export: PathLike | None = None,
) -> Scores:
    """Score detections against a reference by SzCORE's rules, or a predictor's warnings as predictions.

    Parameters
    ----------
    reference : path
        A file of labels, an annotated recording, or a folder of them. Reviews beside a recording count.
    detections : path, Detection or sequence of Detection
        A TSV file, a folder of them in either layout, or what `detect` returned.
    horizon_s : float, optional
        How many seconds before the onset a warning must come. By default the predictor's own.
    seizure_labels : sequence of str, optional
        Further texts that mark a seizure in the reference.
    join : bool, default False
        Score each patient's contiguous files as one recording, so that a seizure across two counts once.
    export : path, optional
        A new folder for the reference and the detections, in the form that SzCORE's own tools read.

    Returns
    -------
    dict
        The keys of `score --json`: `event` and `sample` hold sensitivity, precision and F1 as fractions,
        and false alarms a day; `patients` and `recordings` hold the same for each. Its method
        `to_pandas(by="patients")` gives those rows as a table.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> header = "onset\\tduration\\teventType\\trecordingDuration\\n"
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     labels, found = pathlib.Path(folder, "labels.tsv"), pathlib.Path(folder, "found.tsv")
    ...     _ = labels.write_text(header + "100\\t40\\tsz\\t3600\\n")
    ...     _ = found.write_text(header + "105\\t30\\tsz\\t3600\\n2000\\t10\\tsz\\t3600\\n")
    ...     event = score(labels, found)["event"]
    >>> event["sensitivity"], event["false_alarms_per_day"]
    (1.0, 24.0)
    """
    if not isinstance(reference, str | os.PathLike):
        raise InputError("The reference is not a path. Give the labels first, then the detections.")
    given = _given(detections)
    pairs = read_pairs(Path(reference), given, seizure_labels)
    scored = [pair for pair in pairs if pair.detections]
    duration_s = sum(pair.duration_s for pair in scored)
    summary: dict[str, Any] = {
        "n_recordings": len(pairs),
        "duration_s": duration_s,
        "no_signal_s": round(duration_s - sum(total_s(pair.with_signal) for pair in scored), 2),
        "unreviewed_s": round(duration_s - sum(map(_known_s, scored)), 2),
        "missing": [pair.name for pair in pairs if not pair.detections],
        "in_training_data": [p.name for p in pairs if p.detections and TRAINING_COLUMN in p.detections.extra],
        "passed_over": count_skipped(pair.labels for pair in pairs),
    }
    _tell_limits(pairs, summary["in_training_data"])
    if export:
        export_pairs(pairs, Path(export))
    source = str(given) if isinstance(given, Path) else "what was given"
    if any(has_warnings(pair.detections) for pair in pairs if pair.detections):
        return Scores(kind="prediction", **summary, **prediction_metrics(pairs, source, horizon_s))
    if horizon_s is not None:
        raise InputError(f"--horizon is for a predictor's warnings, and {source} has none. Leave it out.")
    metrics = _detection_metrics(joined_pairs(pairs, Path(reference)) if join else pairs)
    return Scores(kind="detection", **summary, **metrics)


def _given(detections: Any) -> Path | Sequence[Detected]:
    if isinstance(detections, str | os.PathLike):
        return Path(detections)
    listed = detections if isinstance(detections, Sequence) else [detections]
    if not listed or not all(hasattr(one, "to_table") for one in listed):
        raise InputError("There are no detections to score. Give a path, or what detect() returned.")
    return listed


def _tell_limits(pairs: Sequence[Pair], trained_on: Sequence[str]) -> None:
    for note in label_notes(pair.labels for pair in pairs):
        log.warning(note)
    if unlabelled := [pair.name for pair in pairs if pair.labels.origin is None]:
        log.info(f"Without an annotated seizure, and counted as free of them: {some_of(unlabelled)}.")
        unread = [p.name for p in pairs if p.labels.origin is None and p.rows]
        if unread and any(pair.labels.reviewed for pair in pairs):
            log.warning(f"Nobody has reviewed {some_of(unread)}, so the events there count as false.")
    if trained_on:
        log.warning(
            f"The model's training data included {len(trained_on)} of the {len(pairs)} recordings, so these "
            f"metrics flatter it: {some_of(trained_on, 3)}."
        )


def _known_s(pair: Pair) -> float:
    """The time that has detections, and is known to be seizure or background."""
    return total_s(without([(0, pair.duration_s)], pair.labels.unknown)) if pair.detections else 0


@dataclass(frozen=True)
class _Counts:
    """One recording's."""

    name: str
    n_files: int
    known_s: float
    by_event: Counter[str]
    by_sample: Counter[str]
    in_background: EventCounts


def _count(pair: Pair) -> _Counts:
    if others := {row.event_type for row in pair.rows if not is_seizure(row.event_type)} - {*UNKNOWN_TYPES}:
        log.warning(
            f"{pair.name}: detections of type {', '.join(sorted(others))} are not scored; a seizure is sz."
        )
    events = [(row.onset_s, row.end_s) for row in pair.rows if is_seizure(row.event_type)]
    compared = pair.labels.seizures, events, pair.duration_s, pair.labels.unknown
    matching = match_events(*compared)
    no_signal = without([(0, pair.duration_s)], pair.with_signal)
    return _Counts(
        pair.name,
        pair.n_files,
        _known_s(pair),
        Counter(n_reference=matching.n_reference, n_true=matching.n_true, n_false=matching.n_false),
        count_seconds(*compared),
        count_events(pair.reference, events, [max(onset_s, 0) for onset_s, _ in events], no_signal),
    )


def _detection_metrics(pairs: Sequence[Pair]) -> dict[str, Any]:
    def rows_by(names: Sequence[str]) -> list[dict[str, Any]]:
        return [
            {"name": name, "n_recordings": sum(one.n_files for one in own), **_metrics(own)}
            for name, own in grouped(names, counts).items()
        ]

    counts = [_count(pair) for pair in pairs]
    references = [one.in_background.reference for one in counts]
    patients = rows_by(patient_names(references))
    return {
        **_metrics(counts),
        "mean_over_patients": _over(patients, statistics.fmean),
        "std_over_patients": _over(patients, statistics.pstdev),
        "sources": rows_by([reference.source for reference in references]),
        "patients": patients,
        "recordings": [{"name": one.name, **_metrics([one])} for one in counts],
    }


def _metrics(counts: Sequence[_Counts]) -> dict[str, Any]:
    known_s = sum(one.known_s for one in counts)
    event = _rates(sum((one.by_event for one in counts), Counter()), known_s)
    own = pooled([one.in_background for one in counts])
    return {
        "event": event,
        "sample": _rates(sum((one.by_sample for one in counts), Counter()), known_s),
        "delay": own["delay"],
        "hours": known_s / 3600,
        "intervals": {
            "sensitivity": own["sensitivity_interval"],
            "false_alarms_per_day": rate_interval(event["n_false"], known_s / SECONDS_A_DAY),
        },
        "long": own["long"],
        "background": {
            key: own[key] for key in ("hours", "n_false", "false_alarms_per_day", "false_alarms_interval")
        },
    }


def _rates(counts: Counter[str], known_s: float) -> dict[str, Any]:
    n_reference, n_true, n_false = counts["n_reference"], counts["n_true"], counts["n_false"]
    return {
        "sensitivity": ratio(n_true, n_reference),
        "precision": ratio(n_true, n_true + n_false),
        "f1": ratio(2 * n_true, n_true + n_false + n_reference),
        "false_alarms_per_day": ratio(SECONDS_A_DAY * n_false, known_s),
        "n_reference": n_reference,
        "n_true": n_true,
        "n_false": n_false,
    }


def _over(patients: Sequence[dict[str, Any]], statistic: Callable[[list[float]], float]) -> dict[str, Any]:
    """As in SzCORE's evaluation, a patient for whom a metric is undefined is left out of that metric."""

    def of(part: str, key: str) -> float | None:
        values = [patient[part][key] for patient in patients if patient[part][key] is not None]
        return statistic(values) if values else None

    return {part: {key: of(part, key) for key in patients[0][part]} for part in ("event", "sample", "delay")}
