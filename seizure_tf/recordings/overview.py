"""What `inspect` shows of a recording. It holds no patient name or ID from the header."""

from collections.abc import Sequence
from typing import Any

from seizure_tf.errors import InputError
from seizure_tf.recordings.blocks import open_signal
from seizure_tf.recordings.recording import Recording
from seizure_tf.recordings.seizures.annotations import find_labels


def describe_recording(recording: Recording, wanted: Sequence[str] | None = None) -> dict[str, Any]:
    """Plain values. `wanted` are the channels of a multichannel model.

    What would stop `detect` or `train` is reported, not raised: this is where a user looks for the cause.
    """
    notes = list(recording.notes)
    sources: list[int] = []
    try:
        signal = open_signal(recording, wanted, quiet=True)
        sources = signal.montage.sources
        notes += signal.notes
        use = {
            "channels": signal.names,
            "sfreq": signal.sfreq,
            "derived": signal.montage.derived,
            "problem": None,
        }
    except InputError as error:
        use = {"channels": (), "sfreq": None, "derived": False, "problem": str(error)}
    try:
        labels = find_labels(recording)
        seizures, origin = [seizure._asdict() for seizure in labels.seizures], labels.origin
    except InputError as error:
        seizures, origin = None, None
        notes.append(str(error))
    return {
        "file": recording.name,
        "format": recording.format,
        "start": recording.start and recording.start.isoformat(),
        "duration_s": recording.duration_s,
        "gaps": [{"onset_s": onset_s, "end_s": end_s} for onset_s, end_s in recording.gaps],
        "channels": [
            {"name": channel.name, "sfreq": channel.sfreq, "unit": channel.unit, "used": index in sources}
            for index, channel in enumerate(recording.channels)
        ],
        "annotations": [annotation._asdict() for annotation in recording.annotations],
        "seizures": seizures,
        "seizures_from": origin,
        "detect": use,
        "notes": notes,
    }
