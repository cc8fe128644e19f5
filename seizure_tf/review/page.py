"""The viewer's page, and the data that it works from. The server and the saved report both use it.

A file's data counts seconds from the file's start, and a timeline's entries from the timeline's start.
"""

import logging
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from importlib.resources import files
from itertools import compress
from pathlib import Path
from typing import Any

from seizure_tf.conditioning.quality import DESCRIPTIONS, REASONS
from seizure_tf.detection.detector import Detector
from seizure_tf.detection.warning_rule import AlarmRule
from seizure_tf.errors import InputError
from seizure_tf.intervals import Interval, joined, overlaps, without
from seizure_tf.recordings.checksum import recording_sha
from seizure_tf.recordings.labels import reviews
from seizure_tf.recordings.labels.annotations import find_labels
from seizure_tf.recordings.labels.events_labels import events_file
from seizure_tf.recordings.labels.events_tsv import EventRow, EventTable, format_events, read_events
from seizure_tf.recordings.labels.labels import Labels
from seizure_tf.recordings.labels.wording import SeizureLabels, is_seizure
from seizure_tf.recordings.recording import Recording
from seizure_tf.recordings.timeline import CONTIGUOUS_S, LONGEST_PAUSE_S, Timeline, places_s
from seizure_tf.review.results import CONTEXT_S, checksum
from seizure_tf.scoring.matching import match_events, overlap_each
from seizure_tf.scoring.prediction import score_warnings

log = logging.getLogger(__name__)

Data = dict[str, Any]
_Item = tuple[int, str, int]  # a file's place, the key of one of its lists, and a place in that

_SCRIPTS = ("time", "sources", "verdicts", "signal", "pen", "traces", "day", "desk", "lists", "controls")
_TIMES = ("onset", "end", "alarm")
_MOST_NEAR_MISSES = 200
_MOST_NOTES = 500
_LONGEST_NOTE = 200
_SENT_OF_A_FILE = (
    "name", "duration", "gaps", "checksum", "date", "download", "rows", "seizures", "background", "review",
    "others", "locked", "error", "pending", "noSignal", "limits", "notes", "version",
)  # fmt: skip


def _read(name: str) -> str:
    return files("seizure_tf.review").joinpath("viewer", name).read_text("utf-8")


def viewer_script() -> str:
    """Joined into one module, the scripts need not import each other."""
    return re.sub(r"(?ms)^import .*?;\n", "", "".join(_read(f"{name}.js") for name in _SCRIPTS))


def viewer_page(head: str = "", body: str = "") -> str:
    """`head` and `body` are markup, and already escaped."""
    script = f'<script type="module">{viewer_script()}</script>'
    parts = {"head": f"{head}<style>{_read('viewer.css')}</style>", "body": body + script}
    return re.sub(r"<!-- (head|body) -->", lambda found: parts[found[1]], _read("viewer.html"))


def settings_data(detector: Detector, reader: str = "") -> Data:
    metadata = detector.model.metadata
    notes = metadata.trained_on.get("notes")
    rule = {name: value for name, value in detector.rule.to_dict().items() if isinstance(value, int | float)}
    facts = [
        ("Model", f"{detector.model.path.name} ({metadata.model}, {metadata.precision})"),
        ("Trained on", str(metadata.trained_on.get("data", "unknown"))),
        ("Threshold", f"{detector.threshold:g}"),
        ("Window and hop", f"{detector.window_s:.3g} s, every {detector.hop_s:.3g} s"),
        ("Rule", ", ".join(f"{name} {value}" for name, value in rule.items())),
        *(("Note", str(note)) for note in (notes if isinstance(notes, list) else ())),
    ]
    return {
        "reader": reader,
        "threshold": detector.threshold,
        "reviewable": detector.event_kind == "seizure",
        "simulated": metadata.simulated,
        "facts": facts,
        "faults": [(reason, DESCRIPTIONS.get(reason, "")) for reason in REASONS],
        "margin": reviews.MARGIN_S,
        "longestPause": LONGEST_PAUSE_S,
    }


def file_data(recording: Recording, seizure_labels: SeizureLabels = (), reader: str = "") -> Data:
    """A file's labels and reviews. Of its header it takes only the time of day."""
    problems, locked, path = [], "", recording.path
    try:
        own = find_labels(recording, seizure_labels, reviews=False)
    except InputError as error:
        log.warning(f"No labelled seizure is shown. {error}")
        problems.append(_without_folders(f"Its labels could not be read, and are not shown. {error}", path))
        own = Labels()
    by_reader, scored, found = {}, own, reviews.reviews_by_reader(path) if path else {}
    table_path, table = events_file(path) if path and own.origin else None, EventTable(())
    table_path = table_path if table_path and table_path.name == own.origin else None
    try:
        by_reader = {name: _review_data(reviews.read_review(file, recording)) for name, file in found.items()}
        if own.reviewed and table_path and "" not in by_reader:  # saved by an earlier version
            by_reader[""] = _review_data(reviews.read_review(table_path, recording))
        # A named reader is not to learn another's verdicts from the counts.
        scored = reviews.with_reviews(own, path, recording) if path and not reader else own
    except InputError as error:
        log.warning(error)
        locked = _without_folders(error, path)
    if table_path:
        with suppress(InputError):
            table = read_events(table_path, seizure_labels, quiet=True, recording=recording)
    clock = recording.start.time() if recording.start else recording.time_of_day
    labelled = [(0, recording.duration_s)] if own.origin else []
    return {
        "duration": recording.duration_s,
        "gaps": recording.gaps,
        "clock": clock and 3600 * clock.hour + 60 * clock.minute + clock.second + clock.microsecond / 1e6,
        "checksum": f"sha-{recording_sha(recording)}",
        "date": table.start.isoformat(" ", "seconds") if table.start else "n/a",
        "labelled": bool(own.origin),
        **_label_rows(own, table, seizure_labels),
        "background": without(labelled, [*own.unknown, *own.seizures]),
        "scored": {"seizures": scored.seizures, "unknown": scored.unknown},
        "review": by_reader.pop(reader, _review_data(reviews.Review())),
        "others": by_reader,
        "locked": locked,
        "problems": problems,
        "notes": [(a.onset_s, a.text[:_LONGEST_NOTE]) for a in recording.annotations[:_MOST_NOTES]],
    }


def _without_folders(message: object, path: Path | None) -> str:
    """A report is shared, and must not tell where on the disk its files lay."""
    return str(message).replace(str(path.with_name("x"))[:-1], "") if path else str(message)


def _label_rows(labels: Labels, table: EventTable, seizure_labels: SeizureLabels) -> Data:
    """The cells that a review copies: each seizure's type, confidence and channels, and the other rows."""

    def cells(row: EventRow) -> list[str]:
        return format_events(EventTable([row])).splitlines()[1].split("\t")[2:5]

    whole = [row for row in table.events if row.duration_s and is_seizure(row.event_type)]
    seizures = []
    for onset_s, end_s in labels.seizures:
        own = (row for row in whole if overlaps((row.onset_s, row.end_s), [(onset_s, end_s)]))
        seizures.append({"onset": onset_s, "end": end_s, "cells": cells(next(own, EventRow(0, 0)))})
    others = [
        (row.onset_s, row.end_s, *cells(row))
        for row in table.events
        if not is_seizure(row.event_type, seizure_labels) and row.event_type not in ("unsure", "unreviewed")
    ]
    return {"seizures": seizures, "rows": others}


def _review_data(review: reviews.Review) -> Data:
    marks = [
        {"onset": v.onset_s, "end": v.end_s, "verdict": v.verdict, "entry": v.entry} for v in review.verdicts
    ]
    return {"marks": marks, "seen": review.seen, "revision": checksum(marks, review.seen)}


def timeline_data(timeline: Timeline, parts: Sequence[Data], detector: Detector, join: bool) -> Data:
    """`parts` has `file_data` and `results_of` for each file. `join` is that of `score`."""
    offsets_s, rule = timeline.offsets_s, detector.rule
    is_labelled = any(part.get("labelled") for part in parts)
    counts, outcomes = _scored(timeline, parts, join) if is_labelled else (None, {})

    def placed(key: str) -> Iterator[Data]:
        for at, (part, at_s) in enumerate(zip(parts, offsets_s, strict=True)):
            for number, item in enumerate(part.get(key, ())):
                outcome = outcomes.get((at, key, number), "") if part.get("labelled") else ""
                times = {name: round(item[name] + at_s, 2) for name in _TIMES if name in item}
                yield item | times | {"outcome": outcome}

    seizures = _whole(placed("seizures"))
    if isinstance(rule, AlarmRule):
        watched = [
            (at_s + onset_s, at_s + end_s)
            for part, at_s in zip(parts, offsets_s, strict=True)
            for onset_s, end_s in without([(0, part["duration"])], part.get("noSignal", ()))
        ]
        counts, entries = None, list(_warnings([*placed("events")], seizures, watched, rule, is_labelled))
    else:
        entries = list(_entries(_whole(placed("events")), seizures, [*placed("near")]))
    return {
        "patient": timeline.patient,
        "clock": parts[0].get("clock"),
        "files": [
            {key: part[key] for key in _SENT_OF_A_FILE if key in part}
            | {"id": index, "offset": at_s, "limits": [*part.get("problems", ()), *part.get("limits", ())]}
            for part, index, at_s in zip(parts, timeline.indices, offsets_s, strict=True)
        ],
        "entries": sorted(entries, key=lambda entry: entry["onset"]),
        "counts": counts,
        "joined": join and len(parts) > 1,
    }


def _span(item: Data) -> Interval:
    return item["onset"], item["end"]


def _scored(timeline: Timeline, parts: Sequence[Data], join: bool) -> tuple[Data, dict[_Item, str]]:
    """The counts that `score` gives, and the outcome of each file's events and labelled seizures."""
    alone = (timeline.part(n, n + 1) for n in range(len(parts)))
    counts, outcomes, first = Counter(found=0, missed=0, false=0), dict[_Item, str](), 0
    for run in timeline.runs(same_channels=False) if join else alone:
        events, labelled = dict[_Item, Interval](), dict[_Item, Interval]()
        seizures, unknown, recorded = [], [], []
        for at, at_s in enumerate(places_s(run.files), first):
            part = parts[at]
            if "events" not in part:
                continue
            recorded.append((at_s, at_s + part["duration"]))
            seizures += [(at_s + a, at_s + b) for a, b in part["scored"]["seizures"]]
            unknown += [(at_s + a, at_s + b) for a, b in part["scored"]["unknown"]]
            for key, spans in (("events", events), ("seizures", labelled)):
                for number, item in enumerate(part[key]):
                    onset_s, end_s = max(item["onset"], 0), min(item["end"], part["duration"])
                    spans[at, key, number] = at_s + onset_s, at_s + end_s
        first += len(run.files)
        if recorded:
            unknown += without([(0, recorded[-1][1])], recorded)
            matching = match_events(joined(seizures), events.values(), recorded[-1][1], unknown)
            n_missed = matching.n_reference - matching.n_true
            counts.update(found=matching.n_true, missed=n_missed, false=matching.n_false)
            hits = overlap_each(labelled.values(), [span for span, is_found in matching.counted if is_found])
            outcomes |= dict(zip(events, matching.of_events, strict=True))
            outcomes |= {key: "found" if hit else "missed" for key, hit in zip(labelled, hits, strict=True)}
    return dict(counts), outcomes


def _whole(pieces: Iterable[Data]) -> list[Data]:
    """What lies across two files comes from both."""
    whole: list[Data] = []
    for piece in sorted(pieces, key=_span):
        if whole and piece["onset"] <= whole[-1]["end"] + CONTIGUOUS_S:
            whole[-1]["end"] = max(whole[-1]["end"], piece["end"])
        else:
            whole.append(piece)
    return whole


def _entries(events: Sequence[Data], seizures: Sequence[Data], near: Sequence[Data]) -> Iterator[Data]:
    """A labelled seizure and the events that overlap it are one entry, with the label's edges."""
    for number, event in enumerate(events, 1):
        event["number"] = number
    for seizure in seizures:
        met = [event for event in events if overlaps(_span(event), [_span(seizure)])]
        numbers = ", ".join(str(event["number"]) for event in met)
        title = f"Labelled seizure, event{'s' * (len(met) > 1)} {numbers}" if met else "Labelled seizure"
        yield {**(met[0] if met else {}), **seizure, "kind": "labelled", "title": title, "events": met}
    for event in _clear_of(events, map(_span, seizures)):
        title = f"{'Alarm' if event.get('rang') else 'Event'} {event['number']}"
        yield {**event, "kind": "event", "title": title, "events": [event]}
    taken = [(item["onset"] - CONTEXT_S / 2, item["end"] + CONTEXT_S / 2) for item in (*events, *seizures)]
    for one in sorted(_clear_of(near, taken), key=lambda one: -one["confidence"])[:_MOST_NEAR_MISSES]:
        yield {**one, "kind": "near", "title": "Near miss", "events": []}


def _clear_of(items: Sequence[Data], spans: Iterable[Interval]) -> Iterator[Data]:
    return compress(items, (not is_met for is_met in overlap_each(map(_span, items), spans)))


def _warnings(
    warnings: Sequence[Data],
    seizures: Sequence[Data],
    watched: Sequence[Interval],
    rule: AlarmRule,
    is_labelled: bool,
) -> Iterator[Data]:
    score = partial(score_warnings, preictal_s=rule.preictal_s, horizon_s=rule.horizon_s)
    for number, warning in enumerate(warnings, 1):
        own = score([warning["onset"]], map(_span, seizures), watched)
        unmet = "false" if own.n_false else "late" if own.n_late else "unscored"
        outcome = "" if not is_labelled else "found" if any(own.leads_s) else unmet
        facts = {"kind": "warning", "title": f"Warning {number}", "outcome": outcome}
        yield {**warning, **facts, "events": [warning]}
    for seizure in seizures:
        leads_s = score([warning["onset"] for warning in warnings], [_span(seizure)], watched).leads_s
        outcome = "found" if any(leads_s) else "missed" if leads_s else "unscored"
        yield {**seizure, "kind": "labelled", "title": "Labelled seizure", "outcome": outcome, "events": []}
