"""Train, test and export the detector that has a background level. It goes on from where it stopped.

    python recipes/build_levelled_detector.py

Needs `bonn/` and `chbmit/clips/` under SEIZURE_TF_DATA.
"""

from pathlib import Path

import numpy as np
from chb01_clips import CLIP_SFREQ, N_BIPOLAR, Clip
from detector_folds import GAINS, Design, Traces, build
from levelled_data import BACKGROUND_S, segments

from seizure_tf import Detection, Run, detect, export_run
from seizure_tf.conditioning.conditioner import Conditioning
from seizure_tf.datasets.dataset import Signal

_LEAD_IN_CLIPS = 60


def _judged(signal: Signal, model: Path) -> Detection:
    """On the channels that `detect` takes from a CHB-MIT file."""
    return detect(signal[:, :N_BIPOLAR], model, sfreq=CLIP_SFREQ, unit="uV")


def _spans(signal: Signal, model: Path) -> tuple[tuple[float, float], ...]:
    return tuple((event.onset_s, event.end_s) for event in _judged(signal, model).events)


def _lead_in(clips: list[Clip]) -> Signal:
    """Ten minutes of background: the 10 s before the onset, forwards and backwards so that they join."""
    quiet = min((c.signal for c in clips if not c.is_seizure), key=len)
    return np.vstack([quiet[::-1], quiet] * (_LEAD_IN_CLIPS // 2))


def traces(run: Run, clips: list[Clip]) -> Traces:
    model = export_run(run, out=run.path / "float.tflite").file
    return [(clip.is_seizure, _judged(clip.signal, model).probabilities) for clip in clips]


def judge(clips: list[Clip], model: Path) -> list[str]:
    seizures = [clip for clip in clips if clip.is_seizure]
    by_gain = [(clip, {gain: _spans(clip.signal * gain, model) for gain in GAINS}) for clip in clips]
    n_found = sum(bool(found[1.0]) for clip, found in by_gain if clip.is_seizure)
    n_false = sum(len(found[1.0]) for clip, found in by_gain if not clip.is_seizure)
    n_same = sum(len(set(found.values())) == 1 for _, found in by_gain)
    n_found_later, false_later = 0, set()
    lead_in = _lead_in(clips)
    for clip in seizures:
        spans, onset_s = _spans(np.vstack([lead_in, clip.signal]), model), len(lead_in) / CLIP_SFREQ
        n_found_later += any(end_s > onset_s for _, end_s in spans)
        false_later |= {start_s for start_s, _ in spans if start_s < onset_s - 1}
    return [
        f"{n_found} of {len(seizures)}; {n_false} false",
        f"{n_found_later} of {len(seizures)}; {len(false_later)} false",
        f"{n_same} of {len(clips)} clips",
    ]


COLUMNS = ("Seizure clips found", "After a background", "Same events at half and double the gain")
DESIGN = Design("levelled", Conditioning(background_s=BACKGROUND_S), 36, segments, traces, COLUMNS, judge)

if __name__ == "__main__":
    build(DESIGN, __doc__)
