"""The page that `detect --report` writes. Of a recording's header it shows the channel names alone."""

import logging
import re
from collections.abc import Iterable, Iterator, Sequence
from importlib.resources import files

from seizure_tf.detection.detector import Detector
from seizure_tf.detection.outputs import check_output, inputs_of
from seizure_tf.detection.result import Detection, limits_of
from seizure_tf.detection.warning_rule import AlarmRule
from seizure_tf.errors import InputError
from seizure_tf.files import PathLike, write_text
from seizure_tf.phrases import clock, counted
from seizure_tf.recordings.labels.annotations import find_labels
from seizure_tf.recordings.labels.labels import Labels
from seizure_tf.recordings.labels.wording import SeizureLabels
from seizure_tf.reports.page import Html, element, heading, join, notice, page, paragraph, table
from seizure_tf.review import traces
from seizure_tf.review.cases import Case, cases_of, matching_of
from seizure_tf.review.script_data import LONGEST_NOTE, MOST_NOTES, script_data
from seizure_tf.review.timeline import overview
from seizure_tf.review.traces import Excerpts

log = logging.getLogger(__name__)

_SCRIPTS = ("verdicts.js", "traces.js", "desk.js", "controls.js")


def write_detection_report(detections: Detection | Sequence[Detection], path: PathLike) -> None:
    """Write one self-contained page on which to review what `detect` found, in one recording or several."""
    detections = [detections] if isinstance(detections, Detection) else detections
    if not detections:
        raise InputError(f"There is nothing to put in {path}. Give at least one detection.")
    check_output(
        path, "html", [file for found in detections for file in inputs_of(found.signal.recording.path)]
    )
    sections = (detection_section(found, n_recordings=len(detections)) for found in detections)
    write_sections(sections, detections[0].detector, path)


def write_sections(sections: Iterable[Html], detector: Detector, path: PathLike) -> None:
    def read(name: str) -> str:
        return files("seizure_tf.review").joinpath(name).read_text("utf-8")

    title = "Seizure warnings" if isinstance(detector.rule, AlarmRule) else "Seizure detection"
    simulated = notice("The model was trained on simulated EEG. Its answers on real EEG mean nothing.")
    first = [simulated] if detector.model.metadata.simulated else []
    last = (
        element("noscript", notice("Allow scripts on this page to see the EEG and to give verdicts.")),
        _settings(detector),
        Html(read("viewer.html")),
    )
    # Joined into one module, the scripts need not import each other.
    script = re.sub(r"(?m)^import .*\n", "", "".join(map(read, _SCRIPTS)))
    write_text(path, page(title, *first, *sections, *last, style=read("review.css"), script=script))


def failure_section(name: str) -> Html:
    return join(heading(name), notice("This file could not be examined. The command's messages say why."))


def detection_section(
    detection: Detection, seizure_labels: SeizureLabels = (), n_recordings: int = 1
) -> Html:
    """One recording's part of a page. The `n_recordings` of a page share its room for signal."""
    recording, limits = detection.signal.recording, limits_of(detection)
    try:
        labels = find_labels(recording, seizure_labels)
    except InputError as error:
        log.warning(f"The report marks no annotated seizure. {error}")
        limits.append("The annotated seizures could not be read. They are not marked, and not saved.")
        labels = Labels((), None)
    if detection.no_signal:
        total_s = sum(end_s - onset_s for onset_s, end_s in detection.no_signal)
        limits.append(
            f"There was no signal for {clock(total_s)}. That time is not known to be free of seizures."
        )
    cases = cases_of(detection, labels)
    excerpts = traces.choose_excerpts(detection.signal, detection.duration_s, cases, n_recordings)
    return element(
        "section",
        heading(recording.path.name if recording.path else recording.name),
        paragraph(" ".join(_summary(detection, labels, excerpts))),
        *map(notice, [*limits, *_left_out(detection, cases, excerpts)]),
        overview(detection, labels.seizures, cases),
        element("div", _list(cases, excerpts), class_="desk"),
        _notes(detection),
        script_data(detection, labels, cases, excerpts),
        class_="recording",
    )


def _summary(detection: Detection, labels: Labels, excerpts: Excerpts) -> Iterator[str]:
    kind = detection.detector.event_kind
    yield f"The model finds {counted(len(detection.events), kind)} in {clock(detection.duration_s)}."
    if labels.origin:
        yield f"The annotations give {counted(len(labels.seizures), 'seizure')}."
    if labels.origin and kind == "seizure":
        counts = matching_of(detection, labels)
        yield (
            f"As score counts them: {counts.n_true} found, {counts.n_reference - counts.n_true} missed, "
            f"{counts.n_false} false."
        )
    yield f"Traces: {traces.HIGHPASS_HZ:g} to {excerpts.lowpass_hz:g} Hz without mains, negative up."


def _left_out(detection: Detection, cases: Sequence[Case], excerpts: Excerpts) -> Iterator[str]:
    if n_out := sum(not excerpts.holds(case) for case in cases):
        yield (
            f"The page has room for the traces of {len(cases) - n_out} of its {len(cases)} entries, the "
            f"strongest of each kind. The other {n_out} are marked “no traces”. To see more, raise the "
            "threshold, or make a report of fewer or shorter recordings."
        )
    if n_cut := sum(excerpts.holds(case) and not excerpts.holds_whole(case) for case in cases):
        yield f"There is no room for the middle of {counted(n_cut, 'long event')}."
    if len(excerpts.channels) < len(detection.channels):
        yield f"Of {len(detection.channels)} channels, the {len(excerpts.channels)} most active are drawn."


def _list(cases: Sequence[Case], excerpts: Excerpts) -> Html:
    def row(case: Case) -> Html:
        outcome = element("span", case.outcome, class_=case.outcome)
        what = join(case.title, outcome, "" if excerpts.holds(case) else "(no traces)")
        cells = (clock(case.onset_s), f"{case.end_s - case.onset_s:.0f} s", what)
        return element("tr", *(element("td", cell) for cell in cells), data_kind=case.kind)

    names = [element("th", name) for name in ("Onset", "Length", "What (probability)")]
    head = element("thead", element("tr", *names, element("th", "Verdict", class_="scripted")))
    return element("div", element("table", head, element("tbody", *map(row, cases))), class_="cases")


def _notes(detection: Detection) -> Html:
    """The channels, the annotations as they are worded, and the stretches without signal."""
    annotations = detection.signal.recording.annotations
    notes = [(a.onset_s, a.duration_s, f"“{a.text[:LONGEST_NOTE]}”") for a in annotations]
    notes = sorted(notes + [(on_s, end_s - on_s, "no signal") for on_s, end_s in detection.no_signal])
    rows = [
        element(
            "tr",
            *(element("td", cell) for cell in (clock(onset_s), f"{duration_s:.0f} s", text)),
            data_time=f"{onset_s:.2f}",
        )
        for onset_s, duration_s, text in notes[:MOST_NOTES]
    ]
    n_later = len(notes) - len(rows)
    return join(
        paragraph(f"Channels: {', '.join(detection.channels)}."),
        element("div", element("table", *rows), class_="scroll") if rows else "",
        paragraph(f"{counted(n_later, 'later note')} not listed.") if n_later else "",
    )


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
