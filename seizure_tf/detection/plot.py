"""A detection's probability, drawn above its EEG."""

from typing import TYPE_CHECKING

import numpy as np

from seizure_tf.conditioning.conditioner import Conditioner, Conditioning
from seizure_tf.errors import InputError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from seizure_tf.detection.result import Detection

_SFREQ, _COLUMNS = 128.0, 4000


def plot_detection(detection: "Detection", start_s: float, stop_s: float) -> "Figure":
    """Each channel is drawn as its lowest and highest value in each column, so a day takes little memory."""
    from matplotlib.figure import Figure

    signal, n_chans = detection.signal, len(detection.channels)
    if not 0 <= start_s < min(stop_s, detection.duration_s):
        raise InputError(f"{signal.recording.name} lasts {detection.duration_s:g} s. Plot a time within it.")
    low, high = np.full((2, _COLUMNS, n_chans), np.nan, np.float32)
    conditioner, done = Conditioner(Conditioning(), signal.sfreq, _SFREQ, n_chans), 0
    n_columns = min(_COLUMNS, int((stop_s - start_s) * _SFREQ))
    for block in signal.blocks():
        if block.onset_s >= stop_s:
            break
        samples = conditioner.push(block.samples)
        columns = np.floor(
            ((done + np.arange(len(samples))) / _SFREQ - start_s) / (stop_s - start_s) * n_columns
        )
        done += len(samples)
        shown, firsts = np.unique(columns.astype(int), return_index=True)
        inside = (shown >= 0) & (shown < n_columns)
        for edge, extreme in ((low, np.fmin), (high, np.fmax)) if inside.any() else ():
            edge[shown[inside]] = extreme(edge[shown[inside]], extreme.reduceat(samples, firsts)[inside])

    figure = Figure(figsize=(11, 2.6 + 0.3 * n_chans), layout="constrained")
    top, eeg = figure.subplots(2, sharex=True, height_ratios=(1.3, 1 + 0.3 * n_chans))
    top.plot(detection.times_s, detection.probabilities, linewidth=1)
    top.axhline(detection.detector.threshold, color="gray", linestyle="--", linewidth=0.8)
    top.set(ylim=(-0.03, 1.03), ylabel="Probability", xlim=(start_s, stop_s))
    values = np.stack([low, high], axis=1)[:n_columns].reshape(-1, n_chans)
    spacing_uv = float(f"{2 * np.percentile(np.abs(np.append(values[~np.isnan(values)], 10)), 98):.1g}")
    times_s = np.linspace(start_s, stop_s, n_columns, endpoint=False).repeat(2)
    eeg.plot(
        times_s, (-values / spacing_uv).clip(-1.5, 1.5) - np.arange(n_chans), color="0.15", linewidth=0.4
    )
    eeg.set_yticks(-np.arange(n_chans), detection.channels, parse_math=False)
    eeg.set(xlabel=f"Time (s). Channels are {spacing_uv:g} µV apart, negative up.", ylim=(-n_chans, 1))
    events = [(event.onset_s, event.end_s) for event in detection.events]
    for spans, color in ((events, "tab:red"), (detection.no_signal, "gray")):
        for span in spans:
            for axes in (top, eeg):
                axes.axvspan(*span, color=color, alpha=0.18, linewidth=0)
    return figure
