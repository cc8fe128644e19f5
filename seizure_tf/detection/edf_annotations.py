"""Events for the viewers that people already use: an EDF+ file of annotations, and MNE's annotations."""

import io
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from seizure_tf.errors import require
from seizure_tf.recordings.recording import Recording

if TYPE_CHECKING:
    from seizure_tf.detection.event_rule import Event

EQUIPMENT = "seizure-tf"

_EDF_YEARS = range(1985, 2085)


def edf_annotations(events: Sequence["Event"], recording: Recording) -> bytes:
    """An EDF+ file without signals, which starts when the recording does and names no patient."""
    import edfio

    start = recording.start
    date = start.date() if start and start.year in _EDF_YEARS else None
    marks = [edfio.EdfAnnotation(round(e.onset_s, 3), round(e.duration_s, 3), e.kind) for e in events]
    content = io.BytesIO()
    edfio.Edf(
        [],
        recording=edfio.Recording(startdate=date, equipment_code=EQUIPMENT),
        starttime=start.time() if start else recording.time_of_day,
        annotations=iter(marks),  # an empty list would be taken for a file with no content at all
    ).write(content)
    return content.getvalue()


def mne_annotations(events: Sequence["Event"], recording: Recording) -> Any:
    """An `mne.Annotations` whose times count from the first sample, as those of a cropped `Raw` must."""
    mne = require("mne", extra="mne", purpose="Detection.to_annotations")
    # MNE lays the records of a discontinuous EDF file end to end.
    gaps = recording.gaps if recording.format.endswith("+D") else ()

    def in_raw(time_s: float) -> float:
        return time_s - sum(max(min(end_s, time_s) - onset_s, 0) for onset_s, end_s in gaps)

    return mne.Annotations(
        [in_raw(event.onset_s) for event in events],
        [in_raw(event.end_s) - in_raw(event.onset_s) for event in events],
        [event.kind for event in events],
    )
