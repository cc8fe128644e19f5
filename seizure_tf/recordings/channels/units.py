"""Units of voltage, and what to do where a file gives none, a mangled one or a wrong one."""

import html
import re
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

import numpy as np

from seizure_tf.errors import InputError
from seizure_tf.phrases import some_of
from seizure_tf.recordings.channels.names import is_not_eeg, is_numbered, parse_label
from seizure_tf.recordings.recording import MIN_SFREQ, Recording, Samples

MICROVOLTS = {"uV": 1.0, "mV": 1e3, "V": 1e6, "nV": 1e-3}
_SPELLINGS = {
    # µ is the only prefix outside ASCII, so whatever a wrong encoding has left before the V stood for it.
    "uV": r"(u|mc|mu|mi[ck]ro|[^\x20-\x7e]+|[?_]+|\\?u00b5|\\xb5|(%c2)?%b5|\\mu)v(olts?)?|мкв",
    "mV": r"(m|milli)v(olts?)?|мв",
    "V": r"v(olts?)?",
    "nV": r"(n|nano)v(olts?)?",
}
_OTHER_QUANTITY = re.compile(
    r".*[%/°].*|percent|bpm|rpm|deg\w*|rad|[cfkgsta]|m[gsam]|[fp]t|[uµμ][sa]|k?ohms?|k?ω|mmhg|cmh2o|m?bar|k?pa"
    r"|m?l|hz|db\w*|lux|bool\w*|sec"
)

# Half of the samples of EEG lie this near to their median, from suppression to a seizure under the skull.
_PLAUSIBLE_UV = (0.5, 2000.0)
_PLACES = 24


@lru_cache(256)
def microvolts_per(unit: str | None) -> float | None:
    """How many µV one `unit` is; None if it is not a voltage."""
    text = re.sub(r"[ ()\[\]]", "", html.unescape(unit or "")).lower()
    return next((MICROVOLTS[name] for name, form in _SPELLINGS.items() if re.fullmatch(form, text)), None)


def is_other_quantity(unit: str | None) -> bool:
    text = (unit or "").lower().replace(" ", "")
    return text != "n/a" and not microvolts_per(text) and bool(_OTHER_QUANTITY.fullmatch(text))


def _without_mangled_units(recording: Recording) -> Recording:
    """A unit that means nothing counts as none, unless it is all that tells a channel from the EEG."""
    has_voltages = any(microvolts_per(channel.unit) for channel in recording.channels)
    mangled = [
        c
        for c in recording.channels
        if c.unit
        and not (microvolts_per(c.unit) or is_other_quantity(c.unit) or is_not_eeg(c.name))
        and (not has_voltages or parse_label(c.name) or is_numbered(c.name) or "EEG" in c.name.upper())
    ]
    if not mangled:
        return recording
    channels = tuple(replace(c, unit=None) if c in mangled else c for c in recording.channels)
    units = some_of(list(dict.fromkeys(repr(c.unit) for c in mangled)))
    note = f"The unit {units} of {some_of([c.name for c in mangled], 3)} is not understood."
    return replace(recording, channels=channels).noted(note)


def with_unit(recording: Recording, unit: str | None) -> Recording:
    """The recording without its mangled units, and in the unit that the user gave, if any."""
    recording = _without_mangled_units(recording)
    if unit is None:
        return recording
    if recording.format.startswith("MNE") and _is_like_eeg(recording):
        return recording.noted("The unit that MNE gives fits the samples, so --unit is not used.")
    stated = {c.unit for c in recording.channels if c.unit and microvolts_per(c.unit)}
    # Beside channels in volts, one in % or bpm is what it says. Without any, the header's word is wrong.
    channels = tuple(
        c if stated and c.unit and c.unit not in stated else replace(c, unit=unit) for c in recording.channels
    )
    recording = replace(recording, channels=channels)
    if overridden := ", ".join(sorted(n for n in stated if microvolts_per(n) != microvolts_per(unit))):
        return recording.noted(f"It gives its unit as {overridden}; --unit {unit} is used instead.")
    return recording


def _is_like_eeg(recording: Recording) -> bool:
    usable = [i for i, c in enumerate(recording.channels) if microvolts_per(c.unit) and not c.unusable]
    if not usable:
        return False
    gain = microvolts_per(recording.channels[usable[0]].unit) or 1
    amplitude = typical_amplitude(recording, usable, gain)
    return amplitude is None or is_plausible(amplitude * gain)


def is_plausible(amplitude_uv: float) -> bool:
    return _PLAUSIBLE_UV[0] <= amplitude_uv <= _PLAUSIBLE_UV[1]


def typical_amplitude(recording: Recording, indices: Sequence[int], gain: float = 1) -> float | None:
    """In the channels' own unit, from two seconds at each of several places. None if there is no signal.

    The middle of the recording settles it if that is like EEG with `gain` µV to the unit, as it nearly
    always is.
    """
    sfreq = recording.channels[indices[0]].sfreq
    indices = [index for index in indices if recording.channels[index].sfreq == sfreq]
    stored = round(sum(span.duration_s for span in recording.spans) * sfreq)
    size = round(2 * max(sfreq, MIN_SFREQ))

    def at(start: int) -> float | None:
        return _deviation(recording.source(indices, start, min(start + size, stored)))

    if (middle := at(max(stored - size, 0) // 2)) and is_plausible(middle * gain):
        return middle
    found = list(filter(None, map(at, range(0, stored, max(size, stored // _PLACES)))))
    return float(np.median(found)) if found else None


def _deviation(samples: Samples) -> float | None:
    """The median deviation of the median channel of `[n_chans, n_samples]`; None if all are flat or NaN."""
    parts = [samples] if np.isfinite(samples).all() else [row[None, np.isfinite(row)] for row in samples]
    rows = (part.astype(np.float64) for part in parts if part.size)
    deviations = (np.median(np.abs(x - np.median(x, axis=1, keepdims=True)), axis=1) for x in rows)
    moving = [deviation for part in deviations for deviation in part if deviation > 0]
    return float(np.median(moving)) if moving else None


def unit_notes(recording: Recording, indices: Sequence[int]) -> list[str]:
    """Hold the units of these channels against their amplitudes. Refuses only where no unit is given."""
    by_unit: dict[str | None, list[int]] = {}
    for index in indices:
        by_unit.setdefault(recording.channels[index].unit, []).append(index)
    notes = []
    for unit, group in by_unit.items():
        gain = microvolts_per(unit) or 1
        amplitude = typical_amplitude(recording, group, gain)
        whose = f" of {some_of([recording.channels[i].name for i in group], 3)}" * (len(by_unit) > 1)
        if amplitude is None or is_plausible(amplitude * gain):
            if unit is None:
                notes.append(
                    f"The unit{whose} is not given, and is taken for µV. Set it with --unit uV, mV, V or nV."
                )
            continue
        likely = [name for name, factor in MICROVOLTS.items() if is_plausible(amplitude * factor)]
        advice = f"Give the unit with --unit uV, mV, V or nV{f' (perhaps {likely[0]})' if likely else ''}"
        if list(by_unit) == [None]:
            raise InputError(
                f"{recording.name} does not give its unit, and its typical amplitude, {amplitude:.2g}, is "
                f"not that of EEG in µV. {advice}, or put an eeg.json beside it that holds "
                '{"Unit": UNIT}.'
            )
        notes.append(
            f"The unit{whose} is in doubt: in {unit or 'µV'} the typical amplitude is "
            f"{float(f'{amplitude * gain:.2g}'):,g} µV, which no EEG has. {advice}."
        )
    return notes
