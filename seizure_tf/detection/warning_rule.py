"""A predictor's alarm: it rises after enough pre-ictal decisions in a row.

Zhang et al. (doi:10.1109/JBHI.2019.2933046) call this a Kalman filter. It is a counter.
"""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from seizure_tf.detection.event_rule import DEFAULT_THRESHOLD, TIME_TOLERANCE_S, Change, Event, Floats
from seizure_tf.errors import InputError
from seizure_tf.schema import known_settings


@dataclass(frozen=True)
class AlarmRule:
    """What a predictor's metadata holds under `alarm`."""

    consecutive: int = 30
    """Pre-ictal windows in a row. Windows that overlap must span as long as this many that do not."""
    refractory_s: float = 1800.0
    """No alarm follows another within this time. The count goes on, so a longer run alarms again."""
    horizon_s: float = 0.0
    """An alarm closer than this to an onset comes too late to count as a warning."""
    preictal_s: float = 1800.0
    """A warning lasts this long: it says that a seizure will start within it."""
    positive_class: str = "pre-ictal"

    def __post_init__(self) -> None:
        times = (self.refractory_s, self.horizon_s, self.preictal_s)
        if not all(isinstance(value, int | float) and 0 <= value < math.inf for value in times):
            raise InputError(f"{self} has a time that is not zero or more seconds.")
        if not isinstance(self.consecutive, int) or self.consecutive < 1:
            raise InputError(f"{self} needs consecutive to be a whole number of 1 or more.")

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any] | None) -> "AlarmRule":
        return cls(**known_settings(cls, "alarm", stored))


class AlarmTracker:
    """The alarm rule over a stream of decisions. A gap or a window without signal resets the count."""

    def __init__(self, rule: AlarmRule, threshold: float, window_s: float, hop_s: float) -> None:
        self._rule, self._threshold, self._window_s, self._hop_s = rule, threshold, window_s, hop_s
        self._previous_end_s = self._last_alarm_s = -math.inf
        self._run_start_s, self._run_length, self._run_sum = 0.0, 0, 0.0
        self.open_event: Event | None = None

    def push(
        self,
        ends_s: Floats,
        probabilities: NDArray[np.floating],
        starts_s: Floats | None = None,
        has_baseline: object = None,
    ) -> tuple[Floats, list[Change]]:
        """Take `[n_windows, n_chans]`, NaN for no signal. Gives each window's highest probability."""
        combined = np.fmax.reduce(probabilities, axis=1).astype(np.float64)
        changes: list[Change] = []
        for end_s, probability in zip(ends_s.tolist(), combined.tolist(), strict=True):
            changes += self._expire(end_s)
            if self._completes_run(end_s, probability) and self._may_alarm(end_s):
                changes += self.finish(end_s)
                confidence = self._run_sum / self._run_length
                self.open_event = Event("warning", end_s, self._rule.preictal_s, confidence, (), end_s)
                self._last_alarm_s = end_s
                changes.append(Change("event_start", end_s, self.open_event))
        return combined, changes

    def pause(self, now_s: float) -> list[Change]:
        """Time has passed without a decision."""
        self._run_length = 0
        return self._expire(now_s)

    def finish(self, now_s: float) -> list[Change]:
        event, self.open_event = self.open_event, None
        if event is None:
            return []
        duration_s = max(0.0, min(event.duration_s, now_s - event.onset_s))
        return [Change("event_end", now_s, replace(event, duration_s=duration_s))]

    def _expire(self, now_s: float) -> list[Change]:
        expired = self.open_event and now_s >= self.open_event.end_s - TIME_TOLERANCE_S
        return self.finish(now_s) if expired else []

    def _completes_run(self, end_s: float, probability: float) -> bool:
        after_gap = end_s - self._previous_end_s > self._hop_s + TIME_TOLERANCE_S
        self._previous_end_s = end_s
        if not probability >= self._threshold:
            self._run_length = 0
            return False
        if after_gap or not self._run_length:
            self._run_start_s, self._run_length, self._run_sum = end_s - self._window_s, 0, 0.0
        self._run_length += 1
        self._run_sum += probability
        return end_s - self._run_start_s >= self._rule.consecutive * self._window_s - TIME_TOLERANCE_S

    def _may_alarm(self, now_s: float) -> bool:
        return now_s - self._last_alarm_s >= self._rule.refractory_s - TIME_TOLERANCE_S


def alarm_times(
    onsets_s: ArrayLike,
    probabilities: ArrayLike,
    *,
    window_s: float,
    rule: AlarmRule | None = None,
    threshold: float = DEFAULT_THRESHOLD,
) -> list[float]:
    """When `detect` would warn, given the start and the pre-ictal probability of each trial, in time order.

    An alarm comes at the end of the trial that completes a run. Trials that do not join reset the count.
    """
    tracker = AlarmTracker(rule or AlarmRule(), threshold, window_s, window_s)
    ends_s = np.asarray(onsets_s, np.float64) + window_s
    _, changes = tracker.push(ends_s, np.asarray(probabilities, np.float64).reshape(len(ends_s), 1))
    return [change.time_s for change in changes if change.kind == "event_start"]
