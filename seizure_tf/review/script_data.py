"""What the page's scripts work from, for one recording."""

import hashlib
from collections.abc import Sequence

import numpy as np

from seizure_tf.detection.result import Detection
from seizure_tf.files import to_json
from seizure_tf.intervals import without
from seizure_tf.recordings.labels.events_labels import events_name
from seizure_tf.recordings.labels.labels import Labels
from seizure_tf.reports.page import Html, element, join
from seizure_tf.review import traces
from seizure_tf.review.cases import Case
from seizure_tf.review.timeline import highest_in
from seizure_tf.review.traces import Excerpts

MOST_NOTES = 500
LONGEST_NOTE = 200


def script_data(detection: Detection, labels: Labels, cases: Sequence[Case], excerpts: Excerpts) -> Html:
    recording, held = detection.signal.recording, excerpts.held
    names = [detection.channels[index] for index in excerpts.channels]
    places = traces.chains_of(detection.channels)
    clips = traces.read_clips(detection.signal, excerpts)
    samples = "".join(map(traces.pack_samples, clips))
    sizes = np.concatenate([np.empty(0), *(abs(clip[..., ::16]).ravel() for clip in clips)])
    sizes = sizes[~np.isnan(sizes)]
    notes = [a for a in recording.annotations if 0 <= a.onset_s < len(held) and held[int(a.onset_s)]]
    # Other labels than a review's do not say that anyone looked at the rest.
    reviewed = labels.reviewed or labels.unknown
    background = without([(0, detection.duration_s)], [*labels.unknown, *labels.seizures]) if reviewed else []
    data = {
        "file": events_name(recording.path) if recording.path else "recording_events.tsv",
        "duration": detection.duration_s,
        "threshold": detection.detector.threshold,
        "judging": detection.detector.event_kind == "seizure",
        "annotated": bool(labels.origin) and not reviewed,
        "earlier": {"background": background, "rejected": labels.rejected},
        "noSignal": detection.no_signal,
        "notes": [(a.onset_s, a.text[:LONGEST_NOTE]) for a in notes[:MOST_NOTES]],
        "channels": names,
        "chains": [places[index][0] for index in excerpts.channels],
        "microvolts": 7 * float(np.median(sizes)) if len(sizes) else 100,
        "rate": excerpts.rate,
        "clips": excerpts.clips,
        "probabilities": traces.pack_probabilities(highest_in(detection, np.arange(len(held) + 1.0))[held]),
        "cases": [
            {
                "kind": case.kind,
                "title": case.title,
                "outcome": case.outcome,
                "onset": round(case.onset_s, 2),
                "end": round(case.end_s, 2),
                "channels": [row for row, name in enumerate(names) if name in case.channels],
                "events": np.round([(e.onset_s, e.end_s, e.alarm_s) for e in case.events], 2),
            }
            for case in cases
        ],
    }
    # Browsers give all pages on disk one store, so the verdicts are kept under what they were given on.
    data["key"] = hashlib.sha256((to_json(data) + samples).encode()).hexdigest()[:32]
    text = to_json(data, indent=None).replace("<", "\\u003c")
    return join(
        element("script", Html(text), type="application/json", class_="data"),
        element("script", Html(samples), type="text/plain", class_="samples"),
    )
