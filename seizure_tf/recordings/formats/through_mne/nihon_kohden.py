"""Nihon Kohden's `.EEG`: blocks of samples, each with the time at which it began."""

import struct
from datetime import datetime
from pathlib import Path
from typing import Any

from seizure_tf.recordings.formats.through_mne.raw import believed_pauses, from_raw, open_raw
from seizure_tf.recordings.recording import Recording


def read_nihon_kohden(path: Path) -> Recording:
    raw = open_raw(path, "read_raw_nihon")
    # MNE takes any name with a Z or an X for one that is not EEG, and so loses FZ, CZ and PZ.
    types = ["misc" if name.startswith(("DC", "$", "Mark")) else "eeg" for name in raw.ch_names]
    segments = believed_pauses(_block_times(path), raw.info["sfreq"])
    return from_raw(raw, path, format_name="Nihon Kohden", unit="uV", segments=segments, types=types)


def _block_times(path: Path) -> dict[int, float]:
    """By the first sample of each block. MNE has checked the addresses, and does not read the times."""
    stamps, sample = {}, 0
    with path.open("rb") as file:

        def read(address: int, layout: str) -> tuple[Any, ...]:
            file.seek(address)
            return struct.unpack(layout, file.read(struct.calcsize(layout)))

        (control,) = read(0x92, "<I")
        for block in range(read(control + 17, "B")[0]):
            (address,) = read(control + 18 + 20 * block, "<I")
            digits, rate, tenths = read(address + 0x14, "<6sHI")
            try:
                moment = datetime.strptime(digits.hex(), "%y%m%d%H%M%S")  # two decimal digits a byte
            except ValueError:
                return {}
            stamps[sample] = (moment - datetime(2000, 1, 1)).total_seconds()
            sample += tenths * (rate & 0x3FFF) // 10
    return stamps
