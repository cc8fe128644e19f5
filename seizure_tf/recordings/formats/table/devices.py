"""What the exports of particular headsets and programs leave unsaid."""

import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from seizure_tf.errors import InputError
from seizure_tf.recordings.cells import clock_seconds, find_dialect
from seizure_tf.recordings.channels.names import parse_label
from seizure_tf.recordings.formats.table.contents import amplitude, holds_still, is_counter, is_unix_time
from seizure_tf.recordings.formats.table.layout import Layout
from seizure_tf.recordings.recording import MIN_SFREQ
from seizure_tf.recordings.text import read_lines

# By the number of columns: Ganglion, Cyton, and Cyton with Daisy or the synthetic board.
_BRAINFLOW_EEG_CHANNELS = {15: 4, 24: 8, 32: 16}
_MUSE = frozenset({"TP9", "AF7", "AF8", "TP10"})


def with_device(layout: Layout, preamble: str) -> Layout:
    """Complete the layout if the lines above the samples, or the columns, show where the table comes from."""
    path, names = layout.path, set(layout.names.values())
    if "OpenBCI" in preamble:
        return _openbci(layout, preamble)
    if not names and _is_brainflow(layout):
        eeg = tuple(range(1, 1 + _BRAINFLOW_EEG_CHANNELS[layout.width]))
        return _in_microvolts(replace(layout, numeric=eeg, time_column=layout.width - 2), "BrainFlow")
    if any(names >= {f"{kind}_{name}" for name in _MUSE} for kind in ("RAW", "Delta")):
        _check_mind_monitor(layout)
        return _in_microvolts(layout, "Mind Monitor")
    if names >= _MUSE | {"timestamps"}:
        return _in_microvolts(replace(layout, n_spare=max(layout.n_spare, 1)), "muse-lsl")
    if not names and (labels := re.search(r"labels:\s*(COUNTER [^,]*)", preamble)):
        return _in_microvolts(replace(layout, names=dict(enumerate(labels[1].split()))), "Emotiv")
    if "EEG.Counter" in names or any(name.startswith(("POW.", "PM.", "MOT.")) for name in names):
        if not any(map(parse_label, names)):
            raise InputError(
                f"{path} is an Emotiv export without the raw EEG: it has only powers, metrics or motion. "
                "Export it again from EmotivPRO with the EEG data stream ticked."
            )
        return _in_microvolts(layout, "Emotiv")
    signals = path.with_name(re.sub(r"_data(?=\.txt$)", "_signals", path.name))
    if signals != path and layout.names.get(1) == "1" and signals.is_file():
        return _edfbrowser(layout, signals)
    return layout


def _in_microvolts(layout: Layout, device: str) -> Layout:
    return replace(layout, format=device, units=dict.fromkeys(layout.numeric, "uV") | layout.units)


def _is_brainflow(layout: Layout) -> bool:
    """Its width and its time stamps suggest it, and what follows the EEG must not be more of the same."""
    n_chans = _BRAINFLOW_EEG_CHANNELS.get(layout.width)
    if not n_chans or not is_unix_time(layout.values(layout.width - 2)):
        return False
    eeg = np.median([amplitude(layout.values(column)) for column in range(1, 1 + n_chans)])
    following = layout.values(1 + n_chans)
    has_more = not holds_still(following) and amplitude(following) > eeg / 5
    return not has_more and (is_counter(first := layout.values(0)) or holds_still(first))


def _check_mind_monitor(layout: Layout) -> None:
    raw = [column for column, name in layout.names.items() if name.startswith("RAW_")]
    stamps = [row[0] for row in layout.rows if raw and row[raw[0]]]
    steps = np.diff([at_s for cell in stamps if (at_s := clock_seconds(cell) or layout.dialect.number(cell))])
    if not raw or (len(steps) and layout.time_is_text and np.median(steps) > 4 / MIN_SFREQ):
        cause = f"has a row every {np.median(steps):.2g} s" if raw else "has no RAW columns"
        raise InputError(
            f"{layout.path} is a Mind Monitor table that {cause}, and so holds no usable EEG. In Mind "
            "Monitor's settings, set the Recording Interval to Constant, and record again."
        )


def _openbci(layout: Layout, preamble: str) -> Layout:
    if any("EXG" in name for name in layout.names.values()):
        return _in_microvolts(layout, "OpenBCI")
    if layout.rows and not any(map(layout.dialect.number, layout.rows[0])):  # zeros in place of the names
        layout = replace(layout, first_line=layout.first_line + 1, rows=layout.rows[1:])
    declared = re.search(r"Number of channels = (\d+)", preamble)
    n_chans = int(declared[1]) if declared else 16 if layout.width > 16 else 8 if layout.width > 11 else 4
    if stamps := [c for c in layout.numeric if c > n_chans and is_unix_time(layout.values(c))]:
        layout = replace(layout, time_column=stamps[0], time_is_text=False)
    elif layout.time_column == 0 and is_counter(layout.values(0)):
        layout = replace(layout, time_column=None)
    eeg = tuple(column for column in layout.numeric if 1 <= column <= n_chans)
    return _in_microvolts(replace(layout, numeric=eeg, names={}), "OpenBCI")


def edfbrowser_samples(path: Path) -> Path:
    """NAME_data.txt, if `path` is another file of that export; else `path`."""
    samples = path.with_name(re.sub(r"_(signals|header|annotations)(?=\.txt$)", "_data", path.name))
    return samples if samples.is_file() else path


def _edfbrowser(layout: Layout, signals: Path) -> Layout:
    """EDFbrowser numbers the columns of NAME_data.txt, and describes them in NAME_signals.txt."""
    lines = read_lines(signals)
    dialect = find_dialect(lines)
    rows = [row for row in map(dialect.split, lines) if len(row) > 3 and row[0].isdecimal()]
    names = layout.names | {int(row[0]): row[1] for row in rows}
    return replace(layout, format="EDFbrowser", names=names, units={int(r[0]): r[3] for r in rows if r[3]})
