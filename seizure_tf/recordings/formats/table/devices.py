"""What the exports of particular headsets and programs leave unsaid."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from seizure_tf.recordings.cells import find_dialect
from seizure_tf.recordings.formats.table.layout import Layout, column_of, is_counter
from seizure_tf.recordings.text import read_lines

# By the number of columns: Ganglion, Cyton, and Cyton with Daisy or the synthetic board.
_BRAINFLOW_EEG_CHANNELS = {15: 4, 24: 8, 32: 16}
_MUSE = frozenset({"TP9", "AF7", "AF8", "TP10"})

Rows = Sequence[Sequence[str]]


def with_device(path: Path, layout: Layout, preamble: str, rows: Rows) -> Layout:
    """Complete the layout if the lines above the samples, or the columns, show where the table comes from."""
    names = set(layout.names.values())
    if "OpenBCI" in preamble:
        return _openbci(layout, preamble, rows)
    if (
        not names
        and layout.width in _BRAINFLOW_EEG_CHANNELS
        and _is_unix_time(layout, rows, layout.width - 2)
    ):
        eeg = tuple(range(1, 1 + _BRAINFLOW_EEG_CHANNELS[layout.width]))
        return _in_microvolts(replace(layout, numeric=eeg, time_column=layout.width - 2), "BrainFlow")
    if names >= {f"RAW_{name}" for name in _MUSE}:
        return _in_microvolts(layout, "Mind Monitor")
    if names >= _MUSE | {"timestamps"}:
        return _in_microvolts(layout, "muse-lsl")
    if not names and (labels := re.search(r"labels:\s*(COUNTER [^,]*)", preamble)):
        return _in_microvolts(replace(layout, names=dict(enumerate(labels[1].split()))), "Emotiv")
    if "EEG.Counter" in names:
        return _in_microvolts(layout, "Emotiv")
    signals = path.with_name(re.sub(r"_data(?=\.txt$)", "_signals", path.name))
    if signals != path and layout.names.get(1) == "1" and signals.is_file():
        return _edfbrowser(layout, signals)
    return layout


def _in_microvolts(layout: Layout, device: str) -> Layout:
    return replace(layout, format=device, units=dict.fromkeys(layout.numeric, "uV") | layout.units)


def _is_unix_time(layout: Layout, rows: Rows, column: int) -> bool:
    values = column_of(layout, rows, column)
    return bool(len(values)) and 1e9 < np.median(values) < 1e13


def _openbci(layout: Layout, preamble: str, rows: Rows) -> Layout:
    if any("EXG" in name for name in layout.names.values()):
        return _in_microvolts(layout, "OpenBCI")
    if rows and not any(map(layout.dialect.number, rows[0])):  # zeros in place of the names
        layout, rows = replace(layout, first_line=layout.first_line + 1), rows[1:]
    declared = re.search(r"Number of channels = (\d+)", preamble)
    n_chans = int(declared[1]) if declared else 16 if layout.width > 16 else 8 if layout.width > 11 else 4
    stamps = [column for column in layout.numeric if column > n_chans and _is_unix_time(layout, rows, column)]
    if stamps:
        layout = replace(layout, time_column=stamps[0], time_is_text=False)
    elif layout.time_column == 0 and is_counter(column_of(layout, rows, 0)):
        layout = replace(layout, time_column=None)
    eeg = tuple(column for column in layout.numeric if 1 <= column <= n_chans)
    return _in_microvolts(replace(layout, numeric=eeg, names={}), "OpenBCI")


def _edfbrowser(layout: Layout, signals: Path) -> Layout:
    """EDFbrowser numbers the columns of NAME_data.txt, and describes them in NAME_signals.txt."""
    lines = read_lines(signals)
    dialect = find_dialect(lines)
    rows = [row for row in map(dialect.split, lines) if len(row) > 3 and row[0].isdecimal()]
    names = layout.names | {int(row[0]): row[1] for row in rows}
    return replace(layout, format="EDFbrowser", names=names, units={int(r[0]): r[3] for r in rows if r[3]})
