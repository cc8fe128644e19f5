"""Signals with known events, and models without TensorFlow that find them."""

import datetime

import edfio
import numpy as np
from ai_edge_litert import schema_py_generated as schema

from seizure_tf.conditioning.conditioner import Conditioning
from seizure_tf.detection.event_rule import EventRule
from seizure_tf.detection.warning_rule import AlarmRule
from tests.exported.tiny_models import Graph, Op, write_export

SFREQ = 256
NAMES = ["C3", "C4", "O1", "O2"]
RULE = EventRule(top_channels=3, smooth_s=3, min_duration_s=4, merge_s=5)
# The lowest threshold makes one long event of everything, and so few false alarms.
CURVE = {"thresholds": [0.01, 0.2, 0.4, 0.6, 0.8], "false_alarms_per_day": [1, 90, 10, 2, 0], "hours": 24}
ALARM = AlarmRule(consecutive=4, refractory_s=300, horizon_s=30, preictal_s=300)


def loudness_graph(n_times, n_chans):
    """The second class wins where the mean absolute value is above 50 µV."""
    g = Graph()
    x = g.tensor([1, n_times, n_chans])
    size = g.op(Op.ABS, [x], [1, n_times, n_chans])
    mean = g.op(Op.MEAN, [size, g.constant([1], "int32")], [1, n_chans], schema.ReducerOptionsT())
    weights = [g.constant([[0] * n_chans, [0.1 / n_chans] * n_chans]), g.constant([0, -5])]
    logits = g.op(Op.FULLY_CONNECTED, [mean, *weights], [1, 2], schema.FullyConnectedOptionsT())
    return g.finish([x], [g.op(Op.SOFTMAX, [logits], [1, 2], schema.SoftmaxOptionsT(beta=1.0))])


def write_detector(path, **changes):
    fields = {"sfreq": 173.61, "n_times": 178, "n_chans": 1, "event_rule": RULE.to_dict()}
    fields |= {"trained_on": {"data": "own recordings", "task": "binary", "simulated": False}} | changes
    return write_export(path, loudness_graph(fields["n_times"], fields["n_chans"]), **fields)


def write_scalp_detector(path, **changes):
    """Shaped like the shipped detector: pairs, a window of 8 s, a hop of its own and a curve."""
    fields = {"sfreq": 64.0, "n_times": 512, "montage": "bipolar", "hop_s": 2.0, "operating_curve": CURVE}
    return write_detector(path, **fields | {"event_rule": EventRule(3, 4, 12, 10).to_dict()} | changes)


def write_predictor(path):
    return write_detector(
        path,
        classes=("inter-ictal", "pre-ictal"),
        sfreq=256.0,
        n_times=1280,
        n_chans=2,
        channels=("O1", "C3"),
        conditioning=Conditioning(None, None, ()).to_dict(),
        alarm=ALARM.to_dict(),
        event_rule=None,
    )


def eeg(seconds, loud=(), sfreq=SFREQ, n_chans=4, seed=0):
    """`[n_samples, n_chans]` in µV: noise, with a large 5 Hz rhythm in each `(onset_s, end_s)`."""
    times_s = np.arange(round(seconds * sfreq)) / sfreq
    signal = np.random.default_rng(seed).normal(0, 15, (len(times_s), n_chans))
    for onset_s, end_s in loud:
        signal += (200 * np.sin(2 * np.pi * 5 * times_s) * ((times_s >= onset_s) & (times_s < end_s)))[
            :, None
        ]
    return signal.round(2).astype(np.float32)


def write_edf(path, signal, names=NAMES, annotations=(), start=datetime.datetime(2024, 5, 1, 22), **header):
    signals = [
        edfio.EdfSignal(row, SFREQ, label=name, physical_dimension="uV", physical_range=(-1000, 1000))
        for row, name in zip(signal.T.astype(float), names, strict=True)
    ]
    path.parent.mkdir(parents=True, exist_ok=True)
    edfio.Edf(
        signals,
        starttime=start.time(),
        annotations=[edfio.EdfAnnotation(*annotation) for annotation in annotations],
        **{"recording": edfio.Recording(startdate=start.date())} | header,
    ).write(path)
    return path


def open_gap(path, at_s, gap_s):
    """Make an EDF+C file of one-second records discontinuous. The new onsets must keep their width."""
    content = path.read_bytes().replace(b"EDF+C", b"EDF+D")
    for second in reversed(range(at_s, int(content[236:244]))):
        content = content.replace(b"+%d\x14\x14" % second, b"+%d\x14\x14" % (second + gap_s))
    path.write_bytes(content)
    return path


def as_lines(signal, separator=","):
    return "".join(separator.join(f"{value:.2f}" for value in row) + "\n" for row in signal.tolist())


def spans(events):
    return [(round(event.onset_s), round(event.end_s)) for event in events]
