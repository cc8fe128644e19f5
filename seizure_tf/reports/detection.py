"""The page that `detect --report` writes. Of a recording's header it shows the channel names alone."""

import logging
from collections.abc import Iterable, Sequence

from seizure_tf.detection.detect import Detection, limits_of
from seizure_tf.detection.detector import Detector
from seizure_tf.detection.event_rule import Event
from seizure_tf.detection.outputs import check_output, inputs_of
from seizure_tf.detection.warning_rule import AlarmRule
from seizure_tf.errors import InputError
from seizure_tf.files import PathLike, write_text
from seizure_tf.phrases import clock, counted
from seizure_tf.recordings.seizures.annotations import find_labels, is_seizure
from seizure_tf.reports.detection_plots import event_traces, excerpts, probability_over_time
from seizure_tf.reports.page import Html, figure, heading, join, notice, page, paragraph, table
from seizure_tf.scoring.prediction import Span

log = logging.getLogger(__name__)

# Each costs a quarter of a megabyte and half a second.
_MOST_TRACES = 50
_MOST_ROWS = 500
_LEAD_IN_S, _LONGEST_TRACE_S = 5, 30


def write_detection_report(detections: Detection | Sequence[Detection], path: PathLike) -> None:
    """Write one self-contained page on what `detect` found, in one recording or in several with one model."""
    detections = [detections] if isinstance(detections, Detection) else detections
    if not detections:
        raise InputError(f"There is nothing to put in {path}. Give at least one detection.")
    check_output(
        path, "html", [file for found in detections for file in inputs_of(found.signal.recording.path)]
    )
    write_sections(map(detection_section, detections), detections[0].detector, path)


def write_sections(sections: Iterable[Html], detector: Detector, path: PathLike) -> None:
    title = "Seizure warnings" if isinstance(detector.rule, AlarmRule) else "Seizure detection"
    simulated = notice("The model was trained on simulated EEG. Its answers on real EEG mean nothing.")
    first = [simulated] if detector.model.metadata.simulated else []
    write_text(path, page(title, *first, *sections, _settings(detector)))


def failure_section(name: str) -> Html:
    return join(heading(name), notice("This file could not be examined. The command's messages say why."))


def detection_section(detection: Detection) -> Html:
    recording, kind = detection.signal.recording, detection.detector.event_kind
    limits, seizures, labelled = limits_of(detection), [], False
    try:
        labels = find_labels(recording)
        seizures, labelled = [(onset_s, end_s) for onset_s, end_s in labels.seizures], bool(labels.origin)
    except InputError as error:
        log.warning(f"The report marks no annotated seizure. {error}")
        limits.append("The annotated seizures could not be read, and are not marked.")
    if detection.no_signal:
        total_s = sum(end_s - onset_s for onset_s, end_s in detection.no_signal)
        limits.append(
            f"There was no signal for {clock(total_s)}. That time is not known to be free of seizures."
        )
    annotated = f" The annotations give {counted(len(seizures), 'seizure')}." if labelled else ""
    return join(
        heading(recording.path.name if recording.path else recording.name),
        paragraph(
            f"{counted(len(detection.events), kind).capitalize()} in {clock(detection.duration_s)}."
            f"{annotated} Channels: {', '.join(detection.channels)}."
        ),
        *map(notice, limits),
        figure(
            probability_over_time(detection, seizures),
            "The model's probability over time, with the detections and the annotations below it.",
        ),
        _timeline(detection, seizures, labelled),
        *_traces(detection, seizures),
    )


def _timeline(detection: Detection, seizures: list[Span], labelled: bool) -> Html:
    """Detections, annotations and stretches without signal, side by side in order of time."""
    rows: list[tuple[float, float, str, str]] = []
    for number, event in enumerate(detection.events, 1):
        found = f"{event.kind} {number}, confidence {event.confidence:.2f}"
        rows.append((event.onset_s, event.duration_s, found, _beside(event, seizures) if labelled else ""))
    annotations = detection.signal.recording.annotations
    worded = {(a.onset_s, a.onset_s + a.duration_s): f"“{a.text}”" for a in annotations if is_seizure(a.text)}
    for onset_s, end_s in seizures:
        missed = not any(_overlap(event, (onset_s, end_s)) for event in detection.events)
        rows.append(
            (onset_s, end_s - onset_s, "missed" if missed else "", worded.get((onset_s, end_s), "seizure"))
        )
    rows += [(onset_s, end_s - onset_s, "no signal", "") for onset_s, end_s in detection.no_signal]
    notes = [
        (a.onset_s, a.duration_s, "", f"“{a.text}”")
        for a in annotations
        if not (is_seizure(a.text) and (a.onset_s, a.onset_s + a.duration_s) in seizures)
    ]
    # Events are never cut; a recording's thousands of other marks may be.
    n_left_out = max(0, len(notes) - _MOST_ROWS)
    rows = sorted(rows + notes[:_MOST_ROWS], key=lambda row: row[0])
    cells = [(clock(onset_s), f"{duration_s:.0f} s", *texts) for onset_s, duration_s, *texts in rows]
    return join(
        table(("Onset", "Duration", "Detection", "Annotation"), cells) if cells else "",
        paragraph(f"{counted(n_left_out, 'later annotation')} not listed.") if n_left_out else "",
    )


def _overlap(event: Event, seizure: Span) -> bool:
    last_s = seizure[0] if event.kind == "warning" else seizure[1]  # a warning must come before the onset
    return event.onset_s < last_s and seizure[0] <= event.end_s


def _beside(event: Event, seizures: list[Span]) -> str:
    matched = [seizure for seizure in seizures if _overlap(event, seizure)]
    return f"meets the seizure at {clock(matched[0][0])}" if matched else "meets no annotated seizure"


def _traces(detection: Detection, seizures: list[Span]) -> list[Html]:
    numbered = list(enumerate(detection.events, 1))
    shown = sorted(sorted(numbered, key=lambda pair: -pair[1].confidence)[:_MOST_TRACES])
    spans = [_span_to_draw(event, detection.duration_s) for _, event in shown]
    parts = []
    for (number, event), (start_s, samples) in zip(shown, excerpts(detection.signal, spans), strict=True):
        where = f" It is strongest on {', '.join(event.channels)}, drawn in red." if event.channels else ""
        parts += [
            heading(
                f"{event.kind.capitalize()} {number}: {clock(event.onset_s)}, {event.duration_s:.0f} s", 3
            ),
            figure(
                event_traces(detection, event, start_s, samples, seizures),
                f"The signal around the onset, filtered from 0.5 to 40 Hz.{where}",
            ),
        ]
    if len(shown) < len(numbered):
        parts.append(
            notice(f"Traces are drawn for the {len(shown)} most confident of {len(numbered)} events.")
        )
    return parts


def _span_to_draw(event: Event, duration_s: float) -> Span:
    if event.kind == "warning":  # its evidence lies before it
        return max(0, event.onset_s - _LONGEST_TRACE_S + _LEAD_IN_S), min(
            duration_s, event.onset_s + _LEAD_IN_S
        )
    start_s = max(0, event.onset_s - _LEAD_IN_S)
    return start_s, min(duration_s, event.end_s + _LEAD_IN_S, start_s + _LONGEST_TRACE_S)


def _settings(detector: Detector) -> Html:
    metadata = detector.model.metadata
    rows = [
        ("Model", f"{detector.model.path.name} ({metadata.model}, {metadata.precision})"),
        ("Trained on", metadata.trained_on.get("data", "unknown")),
        ("Threshold", f"{detector.threshold:g}"),
        ("Window and hop", f"{detector.window_s:.3g} s, every {detector.hop_s:.3g} s"),
        ("Rule", ", ".join(f"{name} {value}" for name, value in detector.rule.to_dict().items())),
    ]
    notes = metadata.trained_on.get("notes")
    return join(
        heading("Settings"), table((), rows), *map(paragraph, notes if isinstance(notes, list) else ())
    )
