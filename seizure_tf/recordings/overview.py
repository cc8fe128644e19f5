"""What `inspect` shows of a recording. It holds no patient name or ID from the header."""

from collections.abc import Mapping, Sequence
from typing import Any

from seizure_tf.errors import InputError
from seizure_tf.intervals import Interval
from seizure_tf.recordings.blocks import open_signal
from seizure_tf.recordings.labels.annotations import find_labels
from seizure_tf.recordings.labels.labels import Labels, count_skipped
from seizure_tf.recordings.labels.wording import SeizureLabels, own_labels
from seizure_tf.recordings.recording import Recording


def describe_recording(
    recording: Recording,
    wanted: Sequence[str] | None = None,
    *,
    seizure_labels: SeizureLabels = (),
    bipolar: bool = True,
) -> dict[str, Any]:
    """Describe a recording as `inspect --json` does.

    What would stop `detect` or `train` is reported and not raised, since a user looks here for the cause.

    Parameters
    ----------
    recording : Recording
        From `read_recording`.
    wanted : list of str, optional
        The channels of a multichannel model.
    seizure_labels : str or list of str, optional
        Further texts that mark a seizure.
    bipolar : bool, default True
        Whether a one-channel model takes bipolar channels, as the shipped detector does.

    Returns
    -------
    dict
        Plain values, with times in seconds: among them `duration_s`, `gaps`, `channels`, `seizures`,
        `seizures_from`, `notes`, and under `detect` the channels in use or the `problem`.

    Examples
    --------
    >>> import numpy as np
    >>> from seizure_tf import read_recording
    >>> microvolts = np.random.default_rng(0).normal(0, 30, (3, 2560))
    >>> describe_recording(read_recording(microvolts, 256, "uV", "C3,P3,ECG"))["detect"]["channels"]
    ('C3-P3',)
    """
    channels, notes = recording.channels, list(recording.notes)
    left_out: Mapping[int, str] = dict.fromkeys(range(len(channels)), "")
    use: dict[str, Any] = {"channels": (), "sfreq": None, "derived": False, "problem": None}
    try:
        signal = open_signal(recording, wanted, quiet=True, bipolar=bipolar)
        left_out = signal.left_out
        notes += signal.notes
        use |= {"channels": signal.names, "sfreq": signal.sfreq, "derived": signal.montage.derived}
    except InputError as error:
        use["problem"] = str(error)
    own = own_labels(seizure_labels)
    try:
        labels = find_labels(recording, own)
        seizures = _intervals(labels.seizures)
    except InputError as error:
        labels, seizures = Labels(), None
        notes.append(str(error))
    return {
        "file": recording.name,
        "format": recording.format,
        "start": recording.start and recording.start.isoformat(),
        "duration_s": recording.duration_s,
        "gaps": _intervals(recording.gaps),
        "channels": [
            {"name": channel.name, "sfreq": channel.sfreq, "unit": channel.unit, "used": i not in left_out}
            for i, channel in enumerate(channels)
        ],
        "left_out": [{"name": channels[i].name, "why": why} for i, why in sorted(left_out.items()) if why],
        "annotations": [annotation._asdict() for annotation in recording.annotations],
        "seizures": seizures,
        "seizures_from": labels.origin,
        "unknown": _intervals(labels.unknown),
        "passed_over": count_skipped([labels]),
        "detect": use,
        "notes": [*notes, *labels.notes],
    }


def _intervals(intervals: Sequence[Interval]) -> list[dict[str, float]]:
    return [{"onset_s": onset_s, "end_s": end_s} for onset_s, end_s in intervals]
