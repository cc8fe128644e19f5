"""EEGLAB's `.set`. An event `boundary` stands where samples were cut out, and its duration says how many."""

from dataclasses import replace
from pathlib import Path

from seizure_tf.recordings.formats.through_mne.raw import from_raw, open_raw, read_quietly
from seizure_tf.recordings.recording import Recording


def read_eeglab(path: Path) -> Recording:
    raw = open_raw(path, "read_raw_eeglab")
    sfreq, segments, removed_s = raw.info["sfreq"], {}, 0.0
    # The Raw's own copy has the durations cut to fit the samples that are left.
    events = read_quietly(path, "read_annotations") if "boundary" in raw.annotations.description else ()
    for event in events:
        sample = int(event["onset"] * sfreq + 0.75)  # it lies half-way between two samples
        if event["description"] == "boundary" and event["duration"] > 0 and 0 < sample < raw.n_times:
            removed_s += event["duration"]
            segments[sample] = sample / sfreq + removed_s
    recording = from_raw(raw, path, format_name="EEGLAB", unit="uV", segments=segments)
    marks = (a._replace(duration_s=0.0) if a.text == "boundary" else a for a in recording.annotations)
    return replace(recording, annotations=tuple(marks))
