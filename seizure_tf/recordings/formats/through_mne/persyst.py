"""Persyst: a `.lay` file and its `.dat`. The section SampleTimes gives the clock time of some samples."""

import re
from pathlib import Path

from seizure_tf.recordings.formats.through_mne.raw import believed_pauses, from_raw, open_raw
from seizure_tf.recordings.recording import Recording
from seizure_tf.recordings.text import read_lines

_DAY_S = 86_400


def read_persyst(path: Path) -> Recording:
    raw = open_raw(path, "read_raw_persyst")
    stamps: dict[int, float] = {}
    section, sfreq, last = "", raw.info["sfreq"], None
    for line in map(str.strip, read_lines(path)):
        section = line.lower() if line.startswith("[") else section
        if section == "[sampletimes]" and (found := re.fullmatch(r"(\d+)\s*=\s*(\d+(?:[.,]\d*)?)", line)):
            sample, at_s = int(found[1]), float(found[2].replace(",", "."))
            if last is not None:  # the clock may start again at midnight
                behind_s = stamps[last] + (sample - last) / sfreq - at_s
                at_s += _DAY_S * max((behind_s + _DAY_S - 3600) // _DAY_S, 0)
            stamps[sample], last = at_s, sample
    return from_raw(raw, path, format_name="Persyst", unit="uV", segments=believed_pauses(stamps, sfreq))
