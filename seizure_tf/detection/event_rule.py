"""From each channel's probabilities to seizure events: smooth, combine, ask a minimum duration, merge."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from seizure_tf.errors import InputError
from seizure_tf.schema import known_settings

DEFAULT_THRESHOLD = 0.5
# Windows start on whole samples, so their times differ from the hop's grid by up to one sample.
TIME_TOLERANCE_S = 0.015
# Probabilities are summed as integers, which gives the same sums however the decisions are grouped.
_SCALE = 1 << 24
_ROUNDING_S = 1e-6
_SHORTEST_CLIP_EVENT_S = 4.0

EVIDENCE_SPANS_S = (3, 4, 6, 8, 12, 16, 24, 32, 48)
LARGEST_LOG_ODDS = 6.0
EDGE_LOG_ODDS = 1.0
FEWEST_CHANNELS = (1, 2, 6, 13)
"""Of each class of montage that has a threshold of its own. The last is 10-20, and the third a headset."""

Floats = NDArray[np.float64]


@dataclass(frozen=True)
class Event:
    """A detected seizure, or a predictor's warning.

    Attributes
    ----------
    onset_s, duration_s, alarm_s : float
        In seconds from the start of the recording. `monitor` would raise the alarm at `alarm_s`.
    channels : tuple of str
        Those in which the model saw it most.

    Examples
    --------
    >>> Event("seizure", 60.0, 25.0, 0.9, ("F7-T7",), 66.0).end_s
    85.0
    """

    kind: Literal["seizure", "warning"]
    onset_s: float
    duration_s: float
    confidence: float
    """The mean probability of the windows that carried it."""
    channels: tuple[str, ...]
    alarm_s: float
    """When the evidence sufficed: the moment at which `monitor` raises the alarm."""

    @property
    def end_s(self) -> float:
        return self.onset_s + self.duration_s


@dataclass(frozen=True)
class Change:
    kind: Literal["event_start", "event_end", "signal_lost", "signal_found"]
    time_s: float
    event: Event | None = None
    reason: str | None = None
    """Why the signal was lost: a key of `conditioning.quality.DESCRIPTIONS`."""


@dataclass(frozen=True)
class EventRule:
    """How probabilities become events. Its times are in seconds, so one rule serves any hop.

    Attributes
    ----------
    top_channels : int
        How many of the highest channels are averaged.
    smooth_s, min_duration_s, merge_s : float
        The time that is averaged, the shortest event, and the longest lull within an event.

    Examples
    --------
    >>> EventRule(min_duration_s=10).to_dict()
    {'top_channels': 3, 'smooth_s': 5.0, 'min_duration_s': 10, 'merge_s': 10.0}
    """

    top_channels: int = 3
    """A window's probability is the mean of this many highest channels, or of all where fewer have signal."""
    smooth_s: float = 5.0
    """Each channel is averaged over the windows that ended within this time, before channels are combined."""
    min_duration_s: float = 4.0
    """From the start of an event's first window to the end of its last."""
    merge_s: float = 10.0
    """An event goes on through a lull of up to this long."""
    evidence: float | None = None
    """Accumulate log odds in place of averaging probabilities, as a CUSUM test does. A channel reaches the
    threshold when its log odds exceed the threshold's by this sum, over any span of up to `smooth_s`. So a
    short, strong seizure and a long, weak one both count. At most half the channels are then combined."""
    calibration: tuple[tuple[float, float], ...] | None = None
    """A slope and an offset for the combined log odds of each class in `FEWEST_CHANNELS`: first without a
    baseline, then with one. They make one threshold mean one rate of false alarms in each case."""

    def __post_init__(self) -> None:
        if self.calibration is not None:
            try:
                pairs = np.array(self.calibration, np.float64).reshape(2 * len(FEWEST_CHANNELS), 2)
            except (TypeError, ValueError):
                pairs = np.full((1, 2), np.nan)
            if not (np.isfinite(pairs).all() and (pairs[:, 0] > 0).all()):
                raise InputError(
                    f"{self} needs eight pairs of a positive slope and an offset as calibration."
                )
            object.__setattr__(self, "calibration", tuple(map(tuple, pairs.tolist())))
        times = (self.smooth_s, self.min_duration_s, self.merge_s, self.evidence or 0)
        if not all(isinstance(value, int | float) and 0 <= value < math.inf for value in times):
            raise InputError(f"{self} has a time that is not zero or more seconds.")
        if not isinstance(self.top_channels, int) or self.top_channels < 1:
            raise InputError(f"{self} needs top_channels to be a whole number of 1 or more.")

    def min_clip_s(self, window_s: float) -> float:
        """The shortest event that fills a stretch of signal from end to end.

        Elsewhere the windows at a seizure's edges lengthen its event, which the minimum duration allows for.
        """
        return min(self.min_duration_s, max(_SHORTEST_CLIP_EVENT_S, self.min_duration_s - window_s))

    def n_combined(self, n_live: Any) -> Any:
        """How many of so many channels with signal are averaged."""
        return np.minimum(self.top_channels, n_live if self.evidence is None else (n_live + 1) // 2)

    def to_dict(self) -> dict[str, Any]:
        return {key: value for key, value in asdict(self).items() if value is not None}

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any] | None) -> "EventRule":
        """The defaults, with whatever a model's metadata overrides."""
        return cls(**known_settings(cls, "event_rule", stored))


class EventTracker:
    """The event rule over a stream of decisions. It looks only backwards.

    A window is a hit when its own and the smoothed probability both reach the threshold. An event opens once
    hits span the minimum duration with the smoothed probability staying up. Its edges are those of the
    windows, so smoothing neither delays its onset nor stretches a short artifact into an event. With
    `clips`, a stretch of signal whose windows are all hits needs only the rule's `min_clip_s`.
    """

    def __init__(
        self, rule: EventRule, threshold: float, window_s: float, channels: Sequence[str], clips: bool = False
    ) -> None:
        self._min_clip_s = rule.min_clip_s(window_s) if clips else math.inf
        self._all_hits = True
        self._rule, self._threshold, self._window_s, self._channels = rule, threshold, window_s, channels
        self._edge = threshold
        if rule.evidence is not None:  # single seconds flicker, so an event's edges get some hysteresis
            self._edge = threshold / (threshold + (1 - threshold) * math.exp(EDGE_LOG_ODDS))
        self._recent_ends = np.empty(0)
        self._recent = np.empty((0, len(channels)))
        self._high_since: float | None = None
        self._onset_s: float | None = None
        self._alarm_s: float | None = None
        self._last_hit_s = self._previous_end_s = 0.0
        self._in_lull = False
        self._n_hits, self._hit_sum = 0, 0.0
        self._channel_sums = np.zeros(len(channels))

    @property
    def open_event(self) -> Event | None:
        """The event under way, as far as it is known."""
        if self._onset_s is None or self._alarm_s is None:
            return None
        means = self._channel_sums / self._n_hits
        leading = means >= min(self._edge, means.max())
        channels = tuple(name for name, leads in zip(self._channels, leading, strict=True) if leads)
        duration_s = self._last_hit_s - self._onset_s
        return Event(
            "seizure", self._onset_s, duration_s, self._hit_sum / self._n_hits, channels, self._alarm_s
        )

    def push(
        self,
        ends_s: Floats,
        probabilities: NDArray[np.floating],
        starts_s: Floats | None = None,
        has_baseline: NDArray[np.bool_] | bool = True,
        combined: tuple[Floats, Floats] | None = None,
    ) -> tuple[Floats, list[Change]]:
        """Take `[n_windows, n_chans]`, NaN for no signal. Gives each window's smoothed probability.

        `combined` is what `combine` gave for them. No threshold changes it, so a sweep computes it once.
        """
        probabilities = np.asarray(probabilities, np.float64)
        starts_s = ends_s - self._window_s if starts_s is None else starts_s
        own, smoothed = combined or self.combine(ends_s, probabilities, has_baseline)
        changes: list[Change] = []
        # A filled window is the last of its stretch.
        breaks = np.isnan(own) | (ends_s - starts_s < self._window_s - _ROUNDING_S)
        high = np.append(np.flatnonzero(own >= self._edge), len(own))
        row = 0
        while row < len(own):
            if self._onset_s is None and self._high_since is None and not own[row] >= self._edge:
                row = int(high[high.searchsorted(row)])  # nothing can happen before the next high window
                self._all_hits = bool(breaks[row - 1])
                continue
            end_s = float(ends_s[row])
            if math.isnan(own[row]):
                changes += self._end_stretch(end_s)
            changes += self._step(
                float(starts_s[row]), end_s, float(own[row]), smoothed[row], probabilities[row]
            )
            if breaks[row]:
                changes += self._end_stretch(end_s)
            row += 1
        return smoothed, changes

    def pause(self, now_s: float) -> list[Change]:
        """Time has passed without a decision."""
        changes = self._end_stretch(self._last_hit_s)
        return changes + (self._close(now_s) if self._lull_ended_it(now_s) else [])

    def finish(self, now_s: float) -> list[Change]:
        """The signal ends."""
        return self._end_stretch(self._last_hit_s) + self._close(now_s)

    def _end_stretch(self, now_s: float) -> list[Change]:
        """The signal breaks off. Hits that have raised no alarm are a clip's event, or are forgotten."""
        all_hits, self._all_hits, self._high_since, self._in_lull = self._all_hits, True, None, True
        if self._onset_s is None or self._alarm_s is not None:
            return []
        if all_hits and self._last_hit_s - self._onset_s >= self._min_clip_s - TIME_TOLERANCE_S:
            self._alarm_s = self._last_hit_s
            return [Change("event_start", now_s, self.open_event)]
        self._onset_s = None
        return []

    def _close(self, now_s: float) -> list[Change]:
        event = self.open_event
        self._onset_s = self._alarm_s = None
        if event is None:
            return []
        # Resampling can put a window's end a few milliseconds past the last sample.
        event = replace(event, duration_s=min(event.duration_s, now_s - event.onset_s))
        self._previous_end_s = event.end_s
        return [Change("event_end", now_s, event)]

    def _lull_ended_it(self, now_s: float) -> bool:
        lull_s = now_s - self._window_s - self._last_hit_s
        return self._alarm_s is not None and self._in_lull and lull_s > self._rule.merge_s + TIME_TOLERANCE_S

    def _step(
        self, start_s: float, end_s: float, own: float, smoothed: float, by_channel: Floats
    ) -> Iterator[Change]:
        if not (own >= self._edge and smoothed >= self._threshold):
            self._in_lull, self._all_hits = True, False
        if self._lull_ended_it(end_s):
            yield from self._close(end_s)
        if not smoothed >= self._threshold and self._alarm_s is None:
            self._onset_s = None
        if not own >= self._edge:
            self._high_since = None
            return
        if self._high_since is None:
            self._high_since = start_s
        if smoothed < self._threshold:
            return
        if self._onset_s is None:
            self._onset_s = max(self._high_since, start_s - self._rule.smooth_s, self._previous_end_s)
            self._n_hits, self._hit_sum = 0, 0.0
            self._channel_sums[:] = 0
        self._last_hit_s, self._in_lull = end_s, False
        self._n_hits += 1
        self._hit_sum += own
        self._channel_sums += np.fmax(by_channel, 0)
        if self._alarm_s is None and end_s - self._onset_s >= self._rule.min_duration_s - TIME_TOLERANCE_S:
            self._alarm_s = end_s
            yield Change("event_start", end_s, self.open_event)

    def combine(
        self, ends_s: Floats, probabilities: Floats, has_baseline: NDArray[np.bool_] | bool
    ) -> tuple[Floats, Floats]:
        """Each window's own and smoothed probability, over the channels."""
        rule = self._rule
        if rule.evidence is None:
            smoothed = self._smooth(ends_s, probabilities, [rule.smooth_s], 0)
            return _top_mean(probabilities, rule.top_channels), _top_mean(smoothed, rule.top_channels)
        odds = log_odds(probabilities).clip(-LARGEST_LOG_ODDS, LARGEST_LOG_ODDS)
        spans_s = [span_s for span_s in EVIDENCE_SPANS_S if span_s < rule.smooth_s]
        smoothed = self._smooth(ends_s, odds, [*spans_s, rule.smooth_s], rule.evidence)
        n_live = (~np.isnan(odds)).sum(axis=1)
        top, slope, offset = rule.n_combined(n_live), 1, 0
        if rule.calibration:
            slope, offset = np.array(rule.calibration)[case_of(n_live, has_baseline)].T
        own, smoothed = (1 / (1 + np.exp(-slope * _top_mean(x, top) - offset)) for x in (odds, smoothed))
        return own, smoothed

    def _smooth(self, ends_s: Floats, fresh: Floats, spans_s: Sequence[float], cost: float) -> Floats:
        """Each channel's highest mean over the spans, with `cost` taken from each sum."""
        n_before = len(self._recent_ends)
        ends, values = np.concatenate([self._recent_ends, ends_s]), np.concatenate([self._recent, fresh])
        present = ~np.isnan(values)
        running = np.zeros((2, len(values) + 1, values.shape[1]), np.int64)
        np.cumsum(
            [np.where(present, values * _SCALE, 0).astype(np.int64), present], axis=1, out=running[:, 1:]
        )
        stop, highest = np.arange(n_before, len(ends)) + 1, np.full(fresh.shape, -np.inf)
        for span_s in spans_s:
            first = np.minimum(np.searchsorted(ends, ends_s - span_s + TIME_TOLERANCE_S), stop - 1)
            sums, counts = running[:, n_before + 1 :] - running[:, first]
            np.maximum(highest, (sums - cost * _SCALE) / np.maximum(counts, 1), out=highest)
        if len(first):
            self._recent_ends, self._recent = ends[first[-1] :], values[first[-1] :]
        return np.where(present[n_before:], highest / _SCALE, np.nan)


def case_of(n_live: ArrayLike, has_baseline: ArrayLike) -> NDArray[np.intp]:
    """The place in `EventRule.calibration` for so many channels with signal."""
    return np.searchsorted(FEWEST_CHANNELS[1:], n_live, "right") + len(FEWEST_CHANNELS) * np.asarray(
        has_baseline
    )


def log_odds(probabilities: ArrayLike) -> Floats:
    p = np.clip(np.asarray(probabilities, np.float64), 1e-9, 1 - 1e-9)
    return np.log(p / (1 - p))


def find_events(
    probabilities: ArrayLike,
    *,
    hop_s: float,
    window_s: float,
    threshold: float = DEFAULT_THRESHOLD,
    rule: EventRule | None = None,
) -> list[Event]:
    """Form events from your own model's probabilities, as `detect` would.

    Parameters
    ----------
    probabilities : array, shape (n_windows,) or (n_windows, n_chans)
        NaN means no signal. Channels are named by their column, from "0".
    hop_s : float
        Seconds between windows. Window `k` starts at `k * hop_s`.
    window_s : float
        A window's length in seconds.
    threshold : float
        The probability that an event must reach.
    rule : EventRule, optional
        By default `EventRule()`.

    Returns
    -------
    list of Event
        In the order of time.

    Examples
    --------
    >>> [event] = find_events([0] * 30 + [1] * 20 + [0] * 30, hop_s=1, window_s=1)
    >>> event.onset_s, event.duration_s
    (30.0, 20.0)
    """
    values = np.asarray(probabilities, np.float64)
    values = values[:, None] if values.ndim == 1 else values
    tracker = EventTracker(rule or EventRule(), threshold, window_s, list(map(str, range(values.shape[1]))))
    _, changes = tracker.push(np.arange(len(values)) * hop_s + window_s, values)
    changes += tracker.finish(math.inf)
    return [change.event for change in changes if change.kind == "event_end" and change.event]


def _top_mean(values: Floats, top: ArrayLike) -> Floats:
    """The mean of each row's `top` highest. `top` may differ by row."""
    highest = -np.sort(-values, axis=1)[:, : np.max(top, initial=1)]  # NaN sorts last
    taken = ~np.isnan(highest) & (np.arange(highest.shape[1]) < np.reshape(top, (-1, 1)))
    counts = taken.sum(axis=1)
    return np.where(counts > 0, np.where(taken, highest, 0).sum(axis=1) / np.maximum(counts, 1), np.nan)
