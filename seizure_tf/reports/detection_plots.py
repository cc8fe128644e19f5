"""The plots in the report of `detect`."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from seizure_tf.conditioning.conditioner import condition
from seizure_tf.detection.detect import Detection
from seizure_tf.detection.event_rule import Event
from seizure_tf.phrases import clock
from seizure_tf.recordings.blocks import EegSignal
from seizure_tf.recordings.recording import Samples
from seizure_tf.reports.plots import new_figure, plain
from seizure_tf.scoring.prediction import Span

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_DETECTED, _ANNOTATED, _NO_SIGNAL = "#d1342f", "#2a7f3f", "#b8bec7"
_MOST_POINTS = 3000
_MOST_CHANNELS = 32
_TRACE_HZ = 200.0
_TICK_STEPS_S = (
    1,
    2,
    5,
    10,
    15,
    30,
    60,
    120,
    300,
    600,
    900,
    1800,
    3600,
    7200,
    10_800,
    21_600,
    43_200,
    86_400,
)


def probability_over_time(detection: Detection, seizures: Sequence[Span]) -> "Figure":
    figure = new_figure(9.6, 3.3)
    top, lanes = figure.subplots(2, 1, sharex=True, height_ratios=[3, 1])
    times_s, probabilities = _thinned(detection)
    top.plot(times_s, probabilities, ".-" if len(times_s) < 100 else "-", color="C0", linewidth=1)
    top.axhline(detection.detector.threshold, color="gray", linestyle="--", linewidth=1)
    top.annotate(
        "threshold",
        (1.005, detection.detector.threshold),
        xycoords=top.get_yaxis_transform(),
        va="center",
        fontsize=8,
        color="gray",
    )
    top.broken_barh(_bars(detection.no_signal), (-0.02, 1.04), color=_NO_SIGNAL, alpha=0.5, linewidth=0)
    top.set(ylim=(-0.02, 1.02), ylabel="Probability")
    detected = [(event.onset_s, event.end_s) for event in detection.events]
    rows = (
        ("no signal", detection.no_signal, _NO_SIGNAL),
        ("annotated", seizures, _ANNOTATED),
        ("warning" if detection.detector.event_kind == "warning" else "detected", detected, _DETECTED),
    )
    for row, (_, spans, colour) in enumerate(rows):
        # The edge keeps ten seconds visible in a day.
        lanes.broken_barh(_bars(spans), (row - 0.35, 0.7), color=colour, linewidth=1)
    marks_s = [annotation.onset_s for annotation in detection.signal.recording.annotations]
    lanes.plot(marks_s, np.ones(len(marks_s)), "|", color="black", markersize=7)
    lanes.set_yticks(range(len(rows)), [label for label, *_ in rows])
    lanes.set(ylim=(-0.6, len(rows) - 0.4))
    _time_axis(lanes, 0, detection.duration_s)
    return figure


def excerpts(signal: EegSignal, spans: Sequence[Span]) -> Iterator[tuple[float, Samples]]:
    """For spans in order of time, each one's start and filtered `[n_samples, n_chans]`, in one pass."""
    blocks = signal.blocks()
    held, held_from = np.empty((0, len(signal.names)), np.float32), 0
    for start_s, end_s in spans:
        start, stop = round(start_s * signal.sfreq), round(end_s * signal.sfreq)
        while held_from + len(held) < stop and (block := next(blocks, None)):
            drop = min(max(start - held_from, 0), len(held))
            held, held_from = np.concatenate([held[drop:], block.samples]), held_from + drop
        yield start_s, condition(held[start - held_from : stop - held_from], signal.sfreq, _TRACE_HZ)


def event_traces(
    detection: Detection, event: Event, start_s: float, samples: Samples, seizures: Sequence[Span]
) -> "Figure":
    leads = np.isin(detection.channels, event.channels)
    drawn = np.sort(np.argsort(~leads, kind="stable")[:_MOST_CHANNELS])
    samples, times_s = samples[:, drawn], start_s + np.arange(len(samples)) / _TRACE_HZ
    sizes = np.abs(samples[~np.isnan(samples)])
    spacing_uv = float(f"{max(2.5 * np.percentile(sizes, 97) if sizes.size else 0, 10):.1g}")
    figure = new_figure(9.6, max(2.4, 1 + 0.26 * len(drawn)))
    axes = figure.subplots()
    for row, (index, trace) in enumerate(zip(drawn, samples.T, strict=True)):
        axes.plot(
            times_s, trace / spacing_uv - row, color=_DETECTED if leads[index] else "#27313f", linewidth=0.5
        )
    axes.set_yticks(
        -np.arange(len(drawn)), [plain(detection.channels[index][:20]) for index in drawn], fontsize=8
    )
    bottom, top = -len(drawn) - 0.1, 1.1
    axes.broken_barh(
        _bars([(event.onset_s, event.end_s)]),
        (bottom, top - bottom),
        color=_DETECTED,
        alpha=0.07,
        label=f"detected {event.kind}" if event.kind == "seizure" else event.kind,
    )
    if near := [span for span in seizures if span[0] < times_s[-1] and span[1] > start_s]:
        axes.broken_barh(
            _bars(near), (bottom, 0.012 * (top - bottom) + 0.04), color=_ANNOTATED, label="annotated seizure"
        )
    axes.axvline(event.alarm_s, color=_DETECTED, linestyle=":", linewidth=1.2, label="alarm")
    axes.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=3, fontsize=8, frameon=False, borderaxespad=0)
    axes.set_title(f"{spacing_uv:g} µV from one line to the next", loc="right", fontsize=8)
    axes.set(ylim=(bottom, top))
    _time_axis(axes, start_s, times_s[-1])
    return figure


def _bars(spans: Sequence[Span]) -> list[tuple[float, float]]:
    return [(onset_s, end_s - onset_s) for onset_s, end_s in spans]


def _thinned(detection: Detection) -> tuple[np.ndarray, np.ndarray]:
    """The trace, broken at each gap. A long one keeps the highest of each few points, and so every peak."""
    times_s, probabilities = detection.times_s - detection.detector.window_s / 2, detection.probabilities
    firsts = np.arange(0, len(times_s), -(-len(times_s) // _MOST_POINTS))
    times_s, probabilities = times_s[firsts], np.fmax.reduceat(probabilities, firsts)
    breaks_s = [onset_s for onset_s, _ in detection.no_signal]
    places = np.searchsorted(times_s, breaks_s)
    return np.insert(times_s, places, breaks_s), np.insert(probabilities, places, np.nan)


def _time_axis(axes: "Axes", start_s: float, end_s: float) -> None:
    step_s = next((step for step in _TICK_STEPS_S if (end_s - start_s) / step <= 10), 4 * _TICK_STEPS_S[-1])
    ticks = np.arange(np.ceil(start_s / step_s) * step_s, end_s + 1e-9, step_s)
    axes.set_xticks(ticks, [clock(tick) for tick in ticks])
    axes.set(xlim=(start_s, end_s), xlabel="Time from the start of the recording")
