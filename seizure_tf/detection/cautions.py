"""Warnings that a model is used on a signal for which its results are not known to hold."""

import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from seizure_tf.exported.metadata import Metadata
from seizure_tf.recordings.channels.names import parse_labels

_INTRACRANIAL_DATA = ("bonn", "uci", "bern")
_NOT_SCALP = re.compile(
    r"seeg|ecog|ieeg|lfp|grid|strip|depth|hip+|amy|cortex|ctx|mouse|\brat\b|\bca[13]\b", re.I
)
_CONTACT = re.compile(r"(?:eeg |pol )?(?!ch|eeg|e\d)([a-z]+'?) ?\d+", re.I)
# Bipolar scalp EEG lies between these for all but moments, or the length of a seizure.
SMALL_UV, LARGE_UV = 2.0, 150.0
SECONDS_TO_CALL_SMALL, SECONDS_TO_CALL_LARGE = 10, 300
MOSTLY, MEMORY_S = 0.6, 600
_NOT_VALIDATED = "is not validated on intracranial or animal EEG"


def model_cautions(metadata: Metadata, channels: Sequence[str]) -> list[str]:
    """Where the model comes from another kind of EEG than the channels' names suggest."""
    n_scalp = sum(map(bool, parse_labels(channels)))
    if metadata.trained_on.get("data") in _INTRACRANIAL_DATA and 2 * n_scalp > len(channels):
        return [
            f"{metadata.model} learned its seizures from intracranial EEG, and this is scalp EEG. Expect "
            "missed seizures and false alarms. Leave out --model to use the default detector."
        ]
    shafts = [found[1].lower() for name in channels if (found := _CONTACT.match(name))]
    has_contacts = (
        len(set(shafts)) > 1 and len(shafts) >= 4 * len(set(shafts)) and 2 * n_scalp < len(channels)
    )
    is_named_so = 2 * sum(bool(_NOT_SCALP.search(name)) for name in channels) >= len(channels)
    if metadata.montage == "bipolar" and (has_contacts or is_named_so):
        return [f"These channels are not named as scalp electrodes. {metadata.model} {_NOT_VALIDATED}."]
    return []


class GainCheck:
    """Warns when most of the last minutes' signal has become far smaller or larger than scalp EEG."""

    def __init__(self) -> None:
        self._counts, self._has_warned = np.zeros(3), False

    def push(self, sizes_uv: NDArray[np.floating]) -> list[str]:
        """Take the RMS `[n_seconds, n_chans]`, NaN for no signal."""
        n_live = np.maximum((~np.isnan(sizes_uv)).sum(axis=1, keepdims=True), 1)
        kinds = (sizes_uv >= 0, sizes_uv < SMALL_UV, sizes_uv > LARGE_UV)
        self._counts = self._counts * np.exp(-len(sizes_uv) / MEMORY_S) + [
            (of / n_live).sum() for of in kinds
        ]
        seconds, small, large = self._counts
        warnings = []
        if seconds >= SECONDS_TO_CALL_SMALL and small > MOSTLY * seconds:
            warnings = [
                f"The signal is mostly under {SMALL_UV:g} µV RMS, far smaller than usual EEG, so seizures "
                "may be missed. Check the amplifier's gain and --unit, unless the EEG is suppressed."
            ]
        elif seconds >= SECONDS_TO_CALL_LARGE and large > MOSTLY * seconds:
            warnings = [
                f"The signal is mostly over {LARGE_UV:g} µV RMS, far larger than scalp EEG. Check the gain "
                f"and --unit. The model {_NOT_VALIDATED}."
            ]
        had_warned, self._has_warned = (
            self._has_warned,
            bool(warnings) or (self._has_warned and max(small, large) > MOSTLY / 2 * seconds),
        )
        return [] if had_warned else warnings
