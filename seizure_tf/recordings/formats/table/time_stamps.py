"""A table's sampling rate and gaps, from its time stamps."""

import re
from dataclasses import dataclass
from datetime import datetime, timedelta
from itertools import pairwise

import numpy as np

from seizure_tf.recordings.cells import EPOCH
from seizure_tf.recordings.formats.table.contents import Values
from seizure_tf.recordings.recording import Span, missing_rate

_COMMON_RATES = (100, 125, 128, 160, 200, 220, 250, 256, 400, 500, 512, 1000, 1024, 2000, 2048)
# Over a radio link, samples arrive in bursts and are stamped on arrival.
_SHORTEST_GAP_IN_BURSTS_S = 0.1
_LONGEST_STEP_BACK_S = 0.5
_CATCH_UP_SAMPLES = 10_000
_DAY_S = 86_400
_IN_A_SECOND = {r"ms|msec|millis\w*": 1e3, r"[uµμ]s|micros\w*": 1e6, r"s|secs?|seconds": 1.0}


@dataclass(frozen=True)
class Timing:
    sfreq: float
    spans: tuple[Span, ...]
    start: datetime | None = None
    notes: tuple[str, ...] = ()
    second: float = 1.0
    """How many of the column's units make a second."""


def find_timing(name: str, stamps: Values | None, label: str, sfreq: float | None, n_samples: int) -> Timing:
    """`label` heads the time column. `sfreq`, from the user or the file's header, wins over the stamps."""
    known = np.flatnonzero([] if stamps is None else np.isfinite(stamps))
    if stamps is None or len(known) < 2 or not np.nanmax(stamps) > np.nanmin(stamps):
        if sfreq is None:
            raise missing_rate(name)
        return Timing(sfreq, (Span(0.0, n_samples / sfreq),))
    if len(known) < n_samples:
        stamps = np.interp(np.arange(n_samples), known, stamps[known])
    second, notes = _units_in_a_second(name, stamps, label, sfreq)
    times = (stamps - stamps[0]) / second
    times[1:] += _DAY_S * np.cumsum(np.abs(np.diff(times) + _DAY_S) < 3600)  # a clock that passes midnight

    steps = np.diff(times)
    longest_step, in_bursts = _longest_step(steps)
    backwards = np.flatnonzero(steps < -max(longest_step, _LONGEST_STEP_BACK_S))
    jumps = (np.flatnonzero(steps > longest_step) + 1).tolist()
    edges = [0, *(_lasting(times, jumps) if in_bursts else jumps), n_samples]
    measured = None if len(backwards) else _rate(times, edges, longest_step)
    if measured is None:
        fault = f"go back at sample {backwards[0] + 2}" if len(backwards) else "give no rate"
        cause = f"has time stamps that {fault}"
        if sfreq is None:
            raise missing_rate(name, cause)
        notes = (f"It {cause}, so gaps cannot be found.",)
        return Timing(sfreq, (Span(0.0, n_samples / sfreq),), notes=notes)
    if sfreq and abs(measured / sfreq - 1) > 0.02:
        notes += (f"Its time stamps give {measured:g} Hz; {sfreq:g} Hz is used, as given.",)
        times *= measured / sfreq
    sfreq = sfreq or measured

    spans: list[Span] = []
    for first, end in pairwise(edges):
        onset_s = max(float(times[first]), spans[-1].end_s if spans else 0)
        spans.append(Span(onset_s, (end - first) / sfreq))
    since_1970 = stamps[0] / second
    start = EPOCH + timedelta(seconds=since_1970) if 3e8 < since_1970 < 1e10 else None
    return Timing(sfreq, tuple(spans), start, notes, second)


def _units_in_a_second(
    name: str, stamps: Values, label: str, sfreq: float | None
) -> tuple[float, tuple[str, ...]]:
    for pattern, second in _IN_A_SECOND.items():
        if re.search(rf"(?<![a-zµμ])({pattern})(?![a-z])", label.lower()):
            return second, ()
    for second in (1e9, 1e6, 1e3, 1.0):
        if 1e9 < stamps[0] / second < 1e10:  # counted from 1970
            return second, ()
    step = float(np.median(np.diff(stamps)))
    if step < 0.5:
        return 1.0, ()
    if sfreq:
        return step * sfreq, ()
    if step == 1 or step > 20:
        raise missing_rate(name, f"has a time column that counts in steps of {step:g} and gives no unit")
    return 1e3, (f"Its time column is taken for milliseconds, which gives {1e3 / step:.0f} Hz. See --sfreq.",)


def _longest_step(steps: Values) -> tuple[float, bool]:
    """The longest step between two stamps that is no gap, and whether the stamps are uneven."""
    forward = steps[steps > 0]
    if not len(forward):
        return 0.0, False
    usual = float(np.median(forward))
    if steps.min() > 0.55 * usual and np.mean(steps < 1.7 * usual) > 0.95:
        return 1.7 * usual, False
    return max(3 * float(np.percentile(forward, 98, method="lower")), _SHORTEST_GAP_IN_BURSTS_S), True


def _lasting(times: Values, jumps: list[int]) -> list[int]:
    """The jumps that are never made up. A stalled link delivers its samples late, and loses none."""
    steps = np.delete(np.diff(times), np.array(jumps, np.intp) - 1)
    period = float(steps.mean()) if len(steps) else 0.0
    if not period > 0:
        return jumps
    delays, lasting = times - period * np.arange(len(times)), []
    for at in jumps:
        jump = times[at] - times[at - 1]
        reach = 1 + round(min(2 * jump / period, _CATCH_UP_SAMPLES))
        if delays[at : at + reach].min() - delays[max(at - reach, 0) : at].min() > jump / 2:
            lasting.append(at)
    return lasting


def _rate(times: Values, edges: list[int], longest_step: float) -> float | None:
    """The slope of one line through all spans, or a common rate that the stamps cannot tell from it."""
    rise = run = 0.0
    for first, end in pairwise(edges):
        index = np.arange(end - first) - (end - first - 1) / 2
        rise += float(index @ (times[first:end] - times[first]))
        run += float(index @ index)
    if not rise > 0:
        return None
    rate, longest_span = run / rise, max(np.diff(edges))
    common = min(_COMMON_RATES, key=lambda candidate: abs(candidate - rate))
    drift_s = longest_span * abs(1 / rate - 1 / common)
    if abs(rate / common - 1) < 0.01 and drift_s < max(0.02, longest_step / 3):
        return float(common)
    return float(f"{rate:.6g}")
