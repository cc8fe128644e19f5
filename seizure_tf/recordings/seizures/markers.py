"""Seizures from annotations or events: those with a duration, and pairs of a start and an end."""

from collections import Counter
from collections.abc import Sequence

from seizure_tf.errors import InputError
from seizure_tf.recordings.recording import Annotation
from seizure_tf.recordings.seizures import wording
from seizure_tf.recordings.seizures.labels import Labels, Seizure, merged
from seizure_tf.recordings.seizures.wording import SeizureLabels, is_seizure

# One seizure often has several onsets marked, such as the one in the EEG and the clinical one.
_SAME_ONSET_S = 120


def labels_in(annotations: Sequence[Annotation], name: str, seizure_labels: SeizureLabels = ()) -> Labels:
    """Seizures marked by an annotation with a duration, or by a pair of an onset and an end."""
    found: list[Seizure] = []
    onset_s = None
    marks = [(a, wording.is_end(a.text)) for a in annotations if is_seizure(a.text, seizure_labels)]
    for mark, is_end in sorted(marks, key=lambda pair: (pair[0].onset_s, not pair[1], -pair[0].duration_s)):
        inside = any(s.onset_s <= mark.onset_s <= s.end_s for s in found[-1:])
        if is_end and onset_s is not None:
            found.append(Seizure(onset_s, mark.onset_s))
            onset_s = None
        elif is_end and not found:  # it began before the recording did
            found.append(Seizure(0.0, mark.onset_s))
        elif is_end and not inside:
            raise _unpaired(name, f"ends at {mark.onset_s:g} s, and none begins before it")
        elif is_end:
            continue
        elif not mark.duration_s:
            if onset_s is not None and mark.onset_s - onset_s > _SAME_ONSET_S:
                raise _unpaired(name, f"begins at {onset_s:g} s, and has no duration and no end")
            if onset_s is None and not (inside and mark.onset_s < found[-1].end_s):
                onset_s = mark.onset_s
        else:
            found.append(Seizure(mark.onset_s, mark.onset_s + mark.duration_s))
            if onset_s is not None and mark.onset_s - onset_s <= _SAME_ONSET_S:
                onset_s = None
    if onset_s is not None:
        raise _unpaired(name, f"begins at {onset_s:g} s, and has no duration and no end")
    others = Counter(a.text for a in annotations if not is_seizure(a.text, seizure_labels))
    return Labels(merged(found), passed_over=dict(others))


def _unpaired(name: str, cause: str) -> InputError:
    return InputError(
        f"{name}: a seizure {cause}. Give each seizure a duration, or a 'seizure onset' and a 'seizure end' "
        "annotation, or list the seizures in NAME_events.tsv beside the recording."
    )
