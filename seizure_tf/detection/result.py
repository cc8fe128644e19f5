"""What `detect` gives: the events, and the model's outputs that they were formed from."""

from collections import Counter
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from seizure_tf.conditioning.conditioner import Conditioner, Conditioning
from seizure_tf.conditioning.quality import DESCRIPTIONS, Codes, main_reason
from seizure_tf.detection.detector import Detector, RuleLike
from seizure_tf.detection.edf_annotations import mne_annotations
from seizure_tf.detection.event_rule import Event, Floats
from seizure_tf.detection.findings import Findings, describe_event, describe_spans, events_table
from seizure_tf.detection.outputs import check_output, inputs_of
from seizure_tf.errors import InputError, require
from seizure_tf.files import PathLike
from seizure_tf.intervals import Interval
from seizure_tf.recordings.blocks import EegSignal
from seizure_tf.recordings.checksum import TRAINING_COLUMN, was_trained_on
from seizure_tf.recordings.labels.events_tsv import EventTable, write_events

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SILENT_FRACTION_WORTH_A_WARNING = 0.1
_PLOT_SFREQ, _PLOT_COLUMNS = 128.0, 4000


@dataclass(frozen=True, eq=False)
class Detection:
    """What `detect` found. Times are in seconds from the start of the recording, gaps included.

    Attributes
    ----------
    events : tuple of Event
        The seizures, or a predictor's warnings.
    no_signal : tuple of (float, float)
        The onset and end of each stretch that could not be classified. `no_signal_reasons` says why.
    times_s, probabilities : ndarray, shape (n_windows,)
        When each window ended, and the probability that the threshold applies to.

    Examples
    --------
    >>> detection = detect("night.edf")  # doctest: +SKIP
    >>> len(detection.at(false_alarms_per_day=10).events)  # doctest: +SKIP
    3
    """

    events: tuple[Event, ...]
    no_signal: tuple[Interval, ...]
    """These stretches are not known to be free of seizures."""
    duration_s: float
    channels: tuple[str, ...]
    times_s: Floats = field(repr=False)
    """`[n_windows]`: when each window ended."""
    probabilities: Floats = field(repr=False)
    """`[n_windows]`, smoothed and combined over the channels. NaN means no signal."""
    silent_shares: tuple[float, ...] = field(repr=False)
    """For each channel, the fraction of the classified windows in which it had no signal."""
    signal: EegSignal = field(repr=False)
    detector: Detector = field(repr=False)
    channel_probabilities: NDArray[np.float32] = field(
        repr=False, default_factory=lambda: np.empty((0, 0), np.float32)
    )
    """`[n_windows, n_chans]`, as the model gave them. A multichannel model's one output fills its row."""
    starts_s: Floats = field(repr=False, default_factory=lambda: np.empty(0))
    """`[n_windows]`: when each window's signal began. A filled window holds less than the model's length."""
    gaps: tuple[tuple[int, float], ...] = field(repr=False, default=())
    """For each gap in the recording, the number of windows before it, and when it ended."""
    quality: Codes = field(repr=False, default_factory=lambda: np.empty((0, 0), np.uint8))
    """`[n_windows, n_chans]`: 0, or the place in `quality.REASONS` of why there was no signal."""
    has_baseline: NDArray[np.bool_] = field(repr=False, default_factory=lambda: np.empty(0, bool))
    """`[n_windows]`. True throughout for a model that uses none."""
    warnings: tuple[str, ...] = field(repr=False, default=())

    @property
    def no_signal_reasons(self) -> tuple[str, ...]:
        """For each stretch of `no_signal`: flat, noise, overload, calibration, ecg or gap."""
        spans = np.reshape(self.no_signal, (-1, 2))
        # A window that only touches the stretch is classified, so the reasons are those that end inside it.
        rows = (self.quality[first:stop] for first, stop in np.searchsorted(self.times_s, spans, "right"))
        gap_ends_s = np.array([end_s for _, end_s in self.gaps])
        is_gap: Any = ((gap_ends_s > spans[:, :1]) & (gap_ends_s <= spans[:, 1:])).any(axis=1)
        return tuple(
            "gap" if gap and not codes.any() else main_reason(codes)
            for gap, codes in zip(is_gap, rows, strict=True)
        )

    def at(
        self,
        threshold: float | None = None,
        *,
        false_alarms_per_day: float | None = None,
        rule: RuleLike | None = None,
    ) -> "Detection":
        """What `detect` would have given with these settings, without running the model again.

        `rule` is a whole `EventRule`, or a dict of the settings to change, such as `{"top_channels": 2}`.
        """
        detector = self.detector.at(threshold, false_alarms_per_day, rule)
        tracker, findings, smoothed, first = detector.tracker(self.channels), Findings(), [], 0
        for stop, resume_s in [*self.gaps, (len(self.times_s), None)]:
            rows, first = slice(first, stop), stop
            known = self.has_baseline[rows] if len(self.has_baseline) else True
            series, changes = tracker.push(
                self.times_s[rows], self.channel_probabilities[rows], self.starts_s[rows], known
            )
            changes += tracker.finish(self.duration_s) if resume_s is None else tracker.pause(resume_s)
            smoothed.append(series)
            findings.add(changes)
        return replace(
            self, events=tuple(findings.events), probabilities=np.concatenate(smoothed), detector=detector
        )

    def to_dict(self) -> dict[str, Any]:
        """What `detect --json` prints."""
        outages = zip(describe_spans(self.no_signal), self.no_signal_reasons, strict=True)
        return {
            "recording": self.signal.recording.name,
            "model": str(self.detector.model.path),
            "simulated_model": self.detector.model.metadata.simulated,
            "threshold": self.detector.threshold,
            "hop_s": round(self.detector.hop_s, 6),
            "duration_s": self.duration_s,
            "channels": list(self.channels),
            "events": [describe_event(event) for event in self.events],
            "no_signal": [span | {"reason": reason} for span, reason in outages],
            "warnings": limits_of(self),
            "in_training_data": self.in_training_data,
        }

    @property
    def in_training_data(self) -> bool:
        """Whether the model lists this recording's checksum among those that it was trained on."""
        return was_trained_on(self.signal.recording, self.detector.model.metadata.trained_on)

    def to_table(self) -> EventTable:
        """The rows of the TSV file."""
        table = events_table(
            self.detector, self.events, list(self.no_signal), self.duration_s, self.signal.recording.start
        )
        return (
            replace(table, extra={**table.extra, TRAINING_COLUMN: "yes"}) if self.in_training_data else table
        )

    def to_pandas(self) -> Any:
        """The events as a `pandas.DataFrame`, one a row. It needs pandas."""
        columns = ["kind", "onset_s", "duration_s", "alarm_s", "confidence", "channels"]
        pandas = require("pandas", extra="pandas", purpose="to_pandas")
        return pandas.DataFrame([describe_event(event) for event in self.events], columns=columns)

    def plot(self, start_s: float = 0, stop_s: float | None = None) -> "Figure":
        """A Matplotlib figure of the probability above the EEG, with events and lost signal shaded."""
        from matplotlib.figure import Figure

        stop_s = self.duration_s if stop_s is None else stop_s
        signal, n_chans = self.signal, len(self.channels)
        if not 0 <= start_s < min(stop_s, self.duration_s):
            raise InputError(f"{signal.recording.name} lasts {self.duration_s:g} s. Plot a time within it.")
        # Each column keeps only its lowest and highest value, so a day takes little memory.
        low, high = np.full((2, _PLOT_COLUMNS, n_chans), np.nan, np.float32)
        conditioner, done = Conditioner(Conditioning(), signal.sfreq, _PLOT_SFREQ, n_chans), 0
        n_columns = min(_PLOT_COLUMNS, int((stop_s - start_s) * _PLOT_SFREQ))
        for block in signal.blocks():
            if block.onset_s >= stop_s:
                break
            samples = conditioner.push(block.samples)
            columns = np.floor(
                ((done + np.arange(len(samples))) / _PLOT_SFREQ - start_s) / (stop_s - start_s) * n_columns
            )
            done += len(samples)
            shown, firsts = np.unique(columns.astype(int), return_index=True)
            inside = (shown >= 0) & (shown < n_columns)
            for edge, extreme in ((low, np.fmin), (high, np.fmax)) if inside.any() else ():
                edge[shown[inside]] = extreme(edge[shown[inside]], extreme.reduceat(samples, firsts)[inside])

        figure = Figure(figsize=(11, 2.6 + 0.3 * n_chans), layout="constrained")
        top, eeg = figure.subplots(2, sharex=True, height_ratios=(1.3, 1 + 0.3 * n_chans))
        top.plot(self.times_s, self.probabilities, linewidth=1)
        top.axhline(self.detector.threshold, color="gray", linestyle="--", linewidth=0.8)
        top.set(ylim=(-0.03, 1.03), ylabel="Probability", xlim=(start_s, stop_s))
        values = np.stack([low, high], axis=1)[:n_columns].reshape(-1, n_chans)
        spacing_uv = float(f"{2 * np.percentile(np.abs(np.append(values[~np.isnan(values)], 10)), 98):.1g}")
        times_s = np.linspace(start_s, stop_s, n_columns, endpoint=False).repeat(2)
        eeg.plot(
            times_s, (-values / spacing_uv).clip(-1.5, 1.5) - np.arange(n_chans), color="0.15", linewidth=0.4
        )
        eeg.set_yticks(-np.arange(n_chans), self.channels, parse_math=False)
        eeg.set(xlabel=f"Time (s). Channels are {spacing_uv:g} µV apart, negative up.", ylim=(-n_chans, 1))
        events = [(event.onset_s, event.end_s) for event in self.events]
        for spans, color in ((events, "tab:red"), (self.no_signal, "gray")):
            for span in spans:
                for axes in (top, eeg):
                    axes.axvspan(*span, color=color, alpha=0.18, linewidth=0)
        return figure

    def to_annotations(self) -> Any:
        """The events as `mne.Annotations`, for `raw.set_annotations`."""
        return mne_annotations(self.events, self.signal.recording)

    def write_tsv(self, path: PathLike) -> None:
        """Write the events in SzCORE's format. It refuses to replace the recording or its annotations."""
        check_output(path, "tsv", [self.detector.model.path, *inputs_of(self.signal.recording.path)])
        write_events(path, self.to_table())


def limits_of(detection: Detection) -> list[str]:
    """What a reader must know before taking "no event" for "no seizure"."""
    limits = list(detection.warnings)
    lost_s: Counter[str] = Counter()
    for (onset_s, end_s), reason in zip(detection.no_signal, detection.no_signal_reasons, strict=True):
        lost_s[reason] += end_s - onset_s  # type: ignore[assignment]
    limits += [
        f"It has no signal for {seconds:.0f} s: {DESCRIPTIONS[reason]}."
        for reason, seconds in lost_s.items()
        if reason not in ("flat", "gap")
    ]
    if detection.in_training_data:
        limits.append("It was among the model's training data, so the result flatters the model.")
    classified, silent = ~np.isnan(detection.probabilities), []
    for channel, (name, fraction) in enumerate(zip(detection.channels, detection.silent_shares, strict=True)):
        if fraction >= _SILENT_FRACTION_WORTH_A_WARNING:
            reason = main_reason(detection.quality[classified, channel]) if detection.quality.size else "flat"
            silent.append(f"{name} ({fraction:.0%}{'' if reason == 'flat' else f', {reason}'})")
    if silent:
        limits.append(
            f"Some channels had no signal for part of the time, and the rest decided: {', '.join(silent)}."
        )
    span_s = np.ptp([*detection.times_s[classified][-1:], *detection.starts_s[classified][:1]] or [0])
    needed_s = detection.detector.shortest_event_s
    if span_s < needed_s and not detection.events:
        limits.append(f"Its windows span {span_s:.1f} s, too little to tell: an event needs {needed_s:g} s.")
    return limits
