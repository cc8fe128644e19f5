"""Small patients: as times alone, or as short EDF+ files of noise."""

import datetime

import edfio
import numpy as np

from seizure_tf.intervals import joined
from seizure_tf.recordings.channels.montage import BIPOLAR_18
from seizure_tf.scoring.prediction import MERGE_SEIZURES_S
from seizure_tf.training.predictor.patient import Patient


def timeline(recorded, seizures):
    """A patient with one file for each `(start_s, end_s)`, and the onsets of all whole trials."""
    starts_s = {f"{a}.edf": a for a, _ in sorted(recorded)}
    onsets_s = np.concatenate([a + 5.0 * np.arange((b - a) // 5) for a, b in sorted(recorded)])
    return Patient("someone", {}, starts_s, sorted(recorded), joined(seizures, MERGE_SEIZURES_S)), onsets_s


def write_patient(folder, files, channels=BIPOLAR_18, sfreq=256, flat_s=(0, 0)):
    """`files` maps a name to `(start_s, duration_s, seizures)`. Returns each file's samples."""
    folder.mkdir(parents=True, exist_ok=True)
    written = {}
    for name, (start_s, duration_s, seizures) in files.items():
        rng = np.random.default_rng(list(name.encode()))
        samples = rng.integers(-50, 50, (len(channels), duration_s * sfreq), np.int16)
        samples[0, flat_s[0] * sfreq : flat_s[1] * sfreq] = 0
        start = datetime.datetime(2020, 1, 1) + datetime.timedelta(seconds=start_s)
        edfio.Edf(
            [
                edfio.EdfSignal.from_digital(row, sfreq, label=label, physical_dimension="uV")
                for row, label in zip(samples, channels, strict=True)
            ],
            recording=edfio.Recording(startdate=start.date()),
            starttime=start.time(),
            annotations=[edfio.EdfAnnotation(a, b - a, "seizure") for a, b in seizures],
        ).write(folder / name)
        written[name] = samples.T.astype(np.float32)
    return written
