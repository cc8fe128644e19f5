"""Opening a recording: the choice of reader, and what the user tells us that the file does not."""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from seizure_tf.errors import InputError, unknown_choice
from seizure_tf.files import read_json
from seizure_tf.recordings.bids import with_channel_table
from seizure_tf.recordings.channels.units import MICROVOLTS, microvolts_per, with_unit
from seizure_tf.recordings.formats.arrays import on_demand, read_array
from seizure_tf.recordings.formats.catalogue import opened_by
from seizure_tf.recordings.formats.edf import is_edf, read_edf
from seizure_tf.recordings.formats.matlab import read_matlab, variable_among
from seizure_tf.recordings.formats.mne_raw import from_raw
from seizure_tf.recordings.formats.openbci_sd import is_sd_log, read_sd_log
from seizure_tf.recordings.formats.table.devices import edfbrowser_samples
from seizure_tf.recordings.formats.table.reader import read_parquet, read_table
from seizure_tf.recordings.formats.xdf import read_xdf
from seizure_tf.recordings.labels.corpora import SIENA
from seizure_tf.recordings.recording import MAX_SFREQ, Recording, numbered_names

EDF_SUFFIXES = (".edf", ".bdf", ".rec")
XDF_SUFFIXES = (".xdf", ".xdfz", ".xdf.gz")
ARRAY_SUFFIXES = (".mat", ".parquet", ".pq")
TABLE_SUFFIXES = (".csv", ".tsv", ".txt")

_EXPORT_IT = "run `seizure-tf export MODEL --data windows.npz`, and give the .tflite file with --model."
_ARCHIVES = (b"PK\x03\x04", b"\x1f\x8b", b"7z\xbc\xaf", b"\xd0\xcf\x11\xe0")


def read_recording(
    source: Any,
    sfreq: float | None = None,
    unit: str | None = None,
    channels: Sequence[str] | str | None = None,
) -> Recording:
    """Open a file, an `mne.io.Raw` or a NumPy array.

    Parameters
    ----------
    source : path, mne.io.Raw or ndarray
        A file in any format of docs/recordings.md. In an array the longer axis is time.
    sfreq : float, optional
        The rate in Hz, for a source that does not give it.
    unit : {"uV", "mV", "V", "nV"}, optional
        Overrides the file's unit.
    channels : str or list of str, optional
        The channels to use. Where the source has no names, one name for each channel names them.

    Returns
    -------
    Recording
        Its channels, timeline and annotations. `open_signal` gives its samples.

    Examples
    --------
    >>> import numpy as np
    >>> read_recording(np.zeros((2, 2560)), sfreq=256, channels=["C3", "C4"])
    <Recording 'The array': NumPy, 2 channels, 10 s>
    """
    if sfreq is not None and not 0 < sfreq <= MAX_SFREQ:
        raise InputError(
            f"--sfreq is {sfreq:g}. Give the sampling rate in Hz, above 0 and up to {MAX_SFREQ}."
        )
    if unit is not None and microvolts_per(unit) is None:
        raise unknown_choice("unit", unit, MICROVOLTS)
    listed = channels.split(",") if isinstance(channels, str) else () if channels is None else channels
    names = tuple(name.strip() for name in listed if name.strip())
    if isinstance(source, Recording):
        recording = source
    elif isinstance(source, np.ndarray):
        recording = read_array(source, sfreq)
    elif hasattr(source, "ch_names") and hasattr(source, "n_times"):
        recording = from_raw(source)
    elif isinstance(source, str) or hasattr(source, "__fspath__"):
        try:
            recording, names = _read_file(Path(source), sfreq, names)
        except OSError as error:
            raise InputError(f"Cannot read {source}: {error.strerror}. Check its permissions.") from error
        recording = with_channel_table(recording)
    else:
        raise InputError(
            f"Cannot read a {type(source).__name__}. Give a path, an mne.io.Raw or a NumPy array."
        )
    if sfreq and not any(np.isclose(channel.sfreq, sfreq) for channel in recording.channels):
        recording = recording.noted("It gives its own sampling rate, so --sfreq is not used.")
    return _with_names(with_unit(recording, unit), names)


def _read_file(path: Path, sfreq: float | None, names: tuple[str, ...]) -> tuple[Recording, tuple[str, ...]]:
    """Also gives the names that are left, since one may have chosen a stream."""
    lowered = path.name.lower()
    if path.is_dir() and not lowered.endswith(".mff"):
        raise InputError(f"{path} is a folder. Give the recordings in it, such as {path / '*.edf'}.")
    if not path.exists():
        raise InputError(f"{path} does not exist. Check the path.")
    if found := opened_by(path):
        main, known = found
        try:
            return known.read(main), names
        except InputError as error:
            if main.is_file() and not main.stat().st_size:  # MNE names whatever it misses first
                raise _empty(main) from error
            raise
    if not path.is_file():
        raise InputError(
            f"{path} is not a regular file. Save the signal first, or pipe it to monitor --stdin."
        )
    path = edfbrowser_samples(path)
    with path.open("rb") as file:
        head = file.read(1024)
    if not head:
        raise _empty(path)
    if head.startswith(b"XDF:") or lowered.endswith(XDF_SUFFIXES):
        return read_xdf(path, names)
    if lowered.endswith(".keras"):
        raise InputError(f"{path} is a Keras model, not a recording. To detect with it, {_EXPORT_IT}")
    if head.startswith(_ARCHIVES):
        raise InputError(f"{path} is an archive or a workbook. Unpack it, or save it as CSV.")
    sidecar_paths, sidecar = _sidecar(path)
    sfreq = sfreq or sidecar.get("SamplingFrequency")
    described = tuple(map(str, sidecar.get("Channels", ())))
    keep = names or described
    if head.startswith(b"MATLAB") or lowered.endswith(".mat"):
        variable = variable_among(path, names)
        recording = on_demand(partial(read_matlab, path, sfreq, variable))
        names = tuple(name for name in names if name != variable)
    elif head.startswith(b"PAR1") or lowered.endswith(ARRAY_SUFFIXES):
        recording = on_demand(partial(read_parquet, path, sfreq, keep))
    elif head.startswith(b"\x89HDF"):
        raise InputError(
            f"{path} is an HDF5 file, and not one of MATLAB's. If it is a recording, export it as EDF. "
            f"If it is a Keras model, {_EXPORT_IT}"
        )
    elif is_edf(head) or lowered.endswith(EDF_SUFFIXES):
        recording = read_edf(path)
        # Siena's corpus keeps the clock times, and puts every recording on the first of January.
        if recording.start and f"{recording.start:%m-%d}" == "01-01" and SIENA.files(path):
            recording = replace(recording, start=None)
    elif head.startswith(b"\x93NUMPY") or lowered.endswith(".npy"):
        recording = read_array(path, sfreq)
    elif is_sd_log(head):
        recording = read_sd_log(path, sfreq)
    else:
        recording = read_table(path, sfreq, keep)
    # A sidecar fills in what the file leaves open, and overrides nothing.
    channels = tuple(replace(c, unit=c.unit or sidecar.get("Unit")) for c in recording.channels)
    recording = replace(recording, channels=channels, companions=sidecar_paths)
    return (_with_names(recording, described) if _is_nameless(recording) else recording), names


def _empty(path: Path) -> InputError:
    return InputError(f"{path} holds no signal: the file is empty. Copy or export it again.")


def _sidecar(path: Path) -> tuple[tuple[Path, ...], dict[str, Any]]:
    """What NAME.json says of the recording, or an eeg.json in its folder or the next one up."""
    folder = path.absolute().parent
    for candidate in (path.with_suffix(".json"), folder / "eeg.json", folder.parent / "eeg.json"):
        if candidate != path and candidate.is_file():
            found = read_json(candidate)
            if not isinstance(found, dict) or not found.keys() & {"SamplingFrequency", "Unit", "Channels"}:
                continue
            sfreq, unit = found.get("SamplingFrequency", 1), str(found.get("Unit", "uV"))
            is_rate = isinstance(sfreq, int | float) and 0 < sfreq <= MAX_SFREQ
            if not (is_rate and microvolts_per(unit) and isinstance(found.get("Channels", []), list)):
                raise InputError(
                    f"{candidate} has a value that cannot be used. Write it as "
                    '{"SamplingFrequency": 256, "Unit": "uV", "Channels": ["Fp1", "Fp2"]}; '
                    "each key may be left out."
                )
            return (candidate,), found
    return (), {}


def _is_nameless(recording: Recording) -> bool:
    return [channel.name for channel in recording.channels] == numbered_names(len(recording.channels))


def _with_names(recording: Recording, names: tuple[str, ...]) -> Recording:
    if not names:
        return recording
    if not _is_nameless(recording) or all(re.fullmatch(r"ch\d+", name, re.IGNORECASE) for name in names):
        return replace(recording, selected=tuple(dict.fromkeys(names)))
    if len(names) != len(recording.channels):
        raise InputError(
            f"{recording.name} has {len(recording.channels)} channels without names, and {len(names)} "
            "names are given. Give a name for each in order, or select by number, as in --channels ch1,ch2."
        )
    named = (replace(channel, name=name) for channel, name in zip(recording.channels, names, strict=True))
    return replace(recording, channels=tuple(named))
