"""Units of voltage, and what to do where a file gives none."""

import numpy as np

from seizure_tf.errors import InputError, unknown_choice
from seizure_tf.recordings.recording import Samples

_MICROVOLTS = {"nv": 1e-3, "uv": 1.0, "mv": 1e3, "v": 1e6}
_PREFIXES = {"micro": "u", "milli": "m", "nano": "n", "volts": "v", "volt": "v"}
# µ as Unicode has it twice, then as UTF-8, Shift JIS and DOS write it when they are read as Latin-1.
_MICRO_SIGNS = ("Âµ", "Î¼", "\x83Ê", "µ", "μ", "æ", "\ufffd")

# Half of the samples of EEG lie this near to their median, from suppression to a seizure under the skull.
_PLAUSIBLE_UV = (0.5, 2000.0)


def microvolts_per(unit: str | None) -> float | None:
    """How many µV one `unit` is; None if it is not a voltage."""
    text = (unit or "").strip()
    for sign in _MICRO_SIGNS:
        text = text.replace(sign, "u")
    text = text.lower().replace(" ", "")
    for word, letter in _PREFIXES.items():
        text = text.replace(word, letter)
    return _MICROVOLTS.get(text)


def check_unit(unit: str) -> None:
    if microvolts_per(unit) is None:
        raise unknown_choice("unit", unit, ["uV", "mV", "V", "nV"])


def typical_amplitude(samples: Samples) -> float | None:
    """The median deviation of the median channel of `[n_chans, n_samples]`; None if all are flat or NaN."""
    rows = (row[np.isfinite(row)].astype(np.float64) for row in samples)
    deviations = [np.median(np.abs(row - np.median(row))) for row in rows if len(row)]
    moving = [deviation for deviation in deviations if deviation > 0]
    return float(np.median(moving)) if moving else None


def check_could_be_microvolts(name: str, amplitude: float) -> None:
    low, high = _PLAUSIBLE_UV
    if not low <= amplitude <= high:
        likely = [unit for unit in ("mV", "V", "nV") if low <= amplitude * _MICROVOLTS[unit.lower()] <= high]
        raise InputError(
            f"{name} does not give its unit, and its typical amplitude, {amplitude:.2g}, is not that of EEG "
            f"in µV. Give the unit with --unit uV, mV, V or nV{f' (perhaps {likely[0]})' if likely else ''}, "
            'or put an eeg.json beside it that holds {"Unit": UNIT}.'
        )
