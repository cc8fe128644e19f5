"""The channels of a recording that are used, and what its user must hear of the others."""

from collections.abc import Mapping, Sequence

from seizure_tf.errors import InputError
from seizure_tf.phrases import some_of
from seizure_tf.recordings.channels.montage import Montage, pick_channels
from seizure_tf.recordings.channels.names import could_be_eeg, parse_labels
from seizure_tf.recordings.channels.pairs import neighbouring_pairs
from seizure_tf.recordings.channels.units import is_other_quantity, microvolts_per
from seizure_tf.recordings.recording import MIN_SFREQ, Channel, Recording

_NOT_EEG = "not EEG, by its name"


def choose_channels(
    recording: Recording, wanted: Sequence[str] | None, bipolar: bool
) -> tuple[Montage, dict[int, str], list[str]]:
    """The montage, why each other channel is left out, and the notes."""
    channels, asked = recording.channels, wanted or recording.selected
    if (fastest := max(channel.sfreq for channel in channels)) < MIN_SFREQ:
        raise InputError(
            f"{recording.name} is sampled at {fastest:g} Hz, where EEG needs {MIN_SFREQ}. Record or "
            "export the raw EEG at the device's full rate, and not band powers or averages."
        )
    reasons = (_why_not_eeg(channel, by_name=bool(asked)) for channel in channels)
    ruled_out = {index: reason for index, reason in enumerate(reasons) if reason}
    names = [channel.name for channel in channels]
    montage = pick_channels(
        names,
        asked,
        ruled_out=ruled_out,
        owner=recording.name,
        implanted={index for index, channel in enumerate(channels) if channel.implanted},
        pair=(lambda names: neighbouring_pairs(names).montage) if bipolar and not wanted else None,
    )
    notes = []
    if wanted and recording.selected and tuple(wanted) != recording.selected:
        notes.append("The model names its own channels, so --channels is not used.")
    if doubted := [f"{names[i]} ({channels[i].unusable})" for i in montage.sources if channels[i].unusable]:
        notes.append(f"Used only because they are asked for by name: {some_of(doubted)}.")
    if not montage.recognised:
        notes.append(
            f"The channels are not named as scalp electrodes. These are taken for "
            f"EEG: {some_of(montage.names, 16)}. Choose others with --channels A,B."
        )
    if asked:
        return montage, dict.fromkeys(set(range(len(names))) - set(montage.sources), "not asked for"), notes
    left_out = _left_out(names, set(montage.sources), ruled_out)
    return montage, left_out, notes + _left_out_notes(channels, left_out)


def _why_not_eeg(channel: Channel, by_name: bool) -> str:
    if channel.sfreq < MIN_SFREQ:
        return f"{channel.sfreq:g} Hz, where EEG needs {MIN_SFREQ}"
    if channel.unit is not None and microvolts_per(channel.unit) is None:
        return f"in {channel.unit}; if that is wrong, give --unit"
    return "" if by_name else channel.unusable


def _left_out(names: Sequence[str], used: set[int], ruled_out: Mapping[int, str]) -> dict[int, str]:
    leads = parse_labels(names)
    in_use = {frozenset(lead) for index in used if (lead := leads[index])}
    reasons = {}
    for index, (lead, could_be) in enumerate(zip(leads, could_be_eeg(names), strict=True)):
        if index in used:
            continue
        if not could_be:
            reasons[index] = _NOT_EEG
        elif index in ruled_out:
            reasons[index] = ruled_out[index]
        elif lead is None:
            reasons[index] = "not named as the EEG is"
        else:
            reasons[index] = "a copy" if frozenset(lead) in in_use else "not in the longitudinal montage"
    return reasons


def _left_out_notes(channels: Sequence[Channel], left_out: Mapping[int, str]) -> list[str]:
    by_reason: dict[str, list[str]] = {}
    for index, reason in left_out.items():
        channel = channels[index]
        is_other = channel.sfreq < MIN_SFREQ or is_other_quantity(channel.unit)
        if reason != _NOT_EEG and not (is_other and not parse_labels([channel.name])[0]):
            by_reason.setdefault(reason, []).append(channel.name)
    if not by_reason:
        return []
    listed = "; ".join(f"{some_of(names)} ({reason})" for reason, names in by_reason.items())
    count = sum(map(len, by_reason.values()))
    return [
        f"{count} signal{'s' * (count > 1)} that could be EEG {'are' if count > 1 else 'is'} left out: "
        f"{listed}. Choose channels with --channels A,B."
    ]
