"""The whole recording in one drawing. It is SVG, so that it shows without scripts and at any width."""

from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

from seizure_tf.detection.result import Detection
from seizure_tf.intervals import Interval
from seizure_tf.phrases import clock
from seizure_tf.reports.page import Html
from seizure_tf.review.cases import Case, spans_of

_MOST_POINTS = 2000
_TICK_STEPS_S = (1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10_800, 21_600, 43_200)
# In pixels from the top.
_CURVE, _DETECTED, _ANNOTATED, _REVIEWED, _BOTTOM = 46, 51, 64, 77, 88


def highest_in(detection: Detection, edges_s: NDArray[np.float64]) -> NDArray[np.float64]:
    """The highest probability between each edge and the next, so no peak is lost. NaN without signal."""
    detector, times_s = detection.detector, detection.times_s
    centres_s, middles_s = times_s - detector.window_s / 2, (edges_s[:-1] + edges_s[1:]) / 2
    nearest = np.searchsorted((centres_s[:-1] + centres_s[1:]) / 2, middles_s)
    covered = abs(centres_s[nearest] - middles_s) <= max(detector.window_s, detector.hop_s) / 2
    highest = np.where(covered, detection.probabilities[nearest], np.nan)
    places = (np.searchsorted(edges_s, centres_s, "right") - 1).clip(0, len(highest) - 1)
    np.fmax.at(highest, places, detection.probabilities)
    return highest


def overview(detection: Detection, seizures: Sequence[Interval], cases: Sequence[Case]) -> Html:
    duration_s, threshold = detection.duration_s, detection.detector.threshold
    edges_s = np.linspace(0, duration_s, min(_MOST_POINTS, len(detection.times_s) * 2) + 1)
    heights = _CURVE * (1 - np.nan_to_num(highest_in(detection, edges_s)))
    curve = "".join(f"V{y:.1f}H{x:.1f}" for y, x in zip(heights, edges_s[1:], strict=True))
    pixel_s = duration_s / _MOST_POINTS
    notes_s = {a.onset_s // pixel_s * pixel_s for a in detection.signal.recording.annotations}
    paths = {
        "frame": _bars([(0, duration_s)], 0, _CURVE),
        "no-signal": _bars(detection.no_signal, 0, _BOTTOM),
        "curve": f"M0 {_CURVE}{curve}V{_CURVE}z",
        "threshold": f"M0 {_CURVE * (1 - threshold):.1f}H{duration_s:.1f}",
        "near": _bars((case.extent for case in cases if case.kind == "near"), _DETECTED),
        "event": _bars(spans_of(detection.events), _DETECTED),
        "note": "".join(f"M{note_s:.1f} {_ANNOTATED}v9" for note_s in sorted(notes_s)),
        "annotated": _bars(seizures, _ANNOTATED),
    }
    detected = "warnings" if detection.detector.event_kind == "warning" else "events"
    names = {"probability": _CURVE // 2 - 4, detected: _DETECTED, "annotations": _ANNOTATED}
    step_s = next((step for step in _TICK_STEPS_S if duration_s / step <= 10), 86_400 * 4)
    return Html(
        f'<svg class="overview" height="{_BOTTOM + 16}" role="img" aria-label="The whole recording">'
        f'<svg height="{_BOTTOM}" viewBox="0 0 {duration_s:.2f} {_BOTTOM}" preserveAspectRatio="none">'
        + "".join(f'<path class="{name}" d="{shape}"/>' for name, shape in paths.items())
        + f'<g transform="translate(0 {_REVIEWED})">'
        + "".join(f'<path class="{name}"/>' for name in ("bckg", "rejected", "unsure", "seizure"))
        + '</g><path class="here"/></svg>'
        + "".join(f'<text class="name" x="-8" y="{y + 9}">{name}</text>' for name, y in names.items())
        + f'<text class="name scripted" x="-8" y="{_REVIEWED + 9}">reviewed</text>'
        + f'<text x="100%" dx="4" y="{_CURVE * (1 - threshold) + 4:.0f}">{threshold:.2f}</text>'
        + "".join(
            f'<text class="tick" x="{tick_s / duration_s:.2%}" y="{_BOTTOM + 13}">{clock(tick_s)}</text>'
            for tick_s in range(0, int(duration_s) + 1, step_s)
        )
        + "</svg>"
    )


def _bars(spans: Iterable[Interval], top: int, height: int = 9) -> str:
    return "".join(f"M{onset_s:.1f} {top}H{end_s:.1f}v{height}H{onset_s:.1f}z" for onset_s, end_s in spans)
