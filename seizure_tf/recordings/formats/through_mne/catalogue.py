"""The formats that MNE reads for us: the file that opens each, and its other files."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from seizure_tf.errors import InputError
from seizure_tf.recordings.formats.through_mne.brainvision import read_brainvision
from seizure_tf.recordings.formats.through_mne.cnt import read_cnt
from seizure_tf.recordings.formats.through_mne.eeglab import read_eeglab
from seizure_tf.recordings.formats.through_mne.eximia import read_eximia
from seizure_tf.recordings.formats.through_mne.nihon_kohden import read_nihon_kohden
from seizure_tf.recordings.formats.through_mne.persyst import read_persyst
from seizure_tf.recordings.formats.through_mne.raw import from_raw, open_raw
from seizure_tf.recordings.recording import Recording
from seizure_tf.recordings.text import head_of, names_in


@dataclass(frozen=True)
class Format:
    name: str
    endings: tuple[str, ...]
    """Of the file that opens it."""
    read: Callable[[Path], Recording]
    others: tuple[str, ...] = ()
    """The endings of its other files."""


def _plain(
    name: str, endings: tuple[str, ...], reader: str, unit: str = "uV", others: tuple[str, ...] = ()
) -> Format:
    return Format(
        name,
        endings,
        lambda path: from_raw(open_raw(path, reader), path, format_name=name, unit=unit),
        others,
    )


_CURRY_EVENTS = (".cef", ".ceo")
FORMATS = (
    _plain("FIF", (".fif", ".fif.gz"), "read_raw_fif", unit="V"),
    Format("BrainVision", (".vhdr", ".ahdr"), read_brainvision, (".eeg", ".vmrk", ".amrk", ".dat", ".seg")),
    Format("EEGLAB", (".set",), read_eeglab, (".fdt",)),
    Format("Persyst", (".lay",), read_persyst, (".dat",)),
    Format("Nihon Kohden", (".eeg",), read_nihon_kohden, (".pnt", ".21e", ".log")),
    Format("CNT", (".cnt",), read_cnt, (".evt", ".seg")),
    _plain("GDF", (".gdf",), "read_raw_gdf"),
    _plain("EGI", (".mff",), "read_raw_egi"),
    _plain(
        "Curry",
        (".cdt",),
        "read_raw_curry",
        others=tuple(f".cdt{e}" for e in (".dpa", ".dpo", *_CURRY_EVENTS)),
    ),
    _plain("Curry", (".dap",), "read_raw_curry", others=(".dat", ".rs3", *_CURRY_EVENTS)),
    Format("eXimia", (".nxe",), read_eximia),
    _plain("NEDF", (".nedf",), "read_raw_nedf"),
)
ENDINGS = tuple(ending for known in FORMATS for ending in known.endings)

_NIHON_KOHDEN_MARKS = (b"EEG-", b"QI-4", b"DAE-")
# With these a file may also be a table of samples, or nothing that we know.
_AMBIGUOUS = (".dat", ".log", ".seg", ".evt")


def opened_by(path: Path) -> tuple[Path, Format] | None:
    """The file that opens the recording to which `path` belongs, and its format. None for other formats."""
    if path.absolute().parent.suffix.lower() == ".mff":
        path = path.parent if path.parent.name else path.absolute().parent
    lowered = path.name.lower()
    mains = [known for known in FORMATS if lowered.endswith(known.endings)]
    if mains and (not lowered.endswith(".eeg") or _is_nihon_kohden(path)):
        return _first_part(path), mains[0]
    parts = [(known, ending) for known in FORMATS for ending in known.others if lowered.endswith(ending)]
    beside = {name.lower(): path.with_name(name) for name in names_in(path.parent)} if parts else {}
    for known, ending in parts:
        for own in known.endings:
            if main := beside.get(lowered.removesuffix(ending) + own):
                return main, known
    for known, _ in parts:  # a header of another name may point to it
        headers = (
            p
            for name, p in beside.items()
            if name.endswith((".vhdr", ".lay")) and name.endswith(known.endings)
        )
        if main := next((p for p in headers if f"file={lowered}\n" in head_of(p).lower()), None):
            return main, known
    if parts and not lowered.endswith(_AMBIGUOUS):
        known, ending = parts[0]
        raise InputError(
            f"{path} is one of the files of a {known.name} recording, and "
            f"{path.name[: -len(ending)]}{known.endings[0]} is not beside it. Put it there."
        )
    return None


def _first_part(path: Path) -> Path:
    """A long FIF recording goes on in NAME-1.fif, or in BIDS in NAME_split-02_eeg.fif."""
    name = re.sub(r"_split-\d+(?=_\w+\.fif)", "_split-01", re.sub(r"-\d+(?=\.fif)", "", path.name))
    if name == path.name or not (first := path.with_name(name)).is_file():
        return path
    with first.open("rb") as file:  # such a file ends by naming its next part
        file.seek(max(first.stat().st_size - 1024, 0))
        return first if b".fif" in file.read() else path


def _is_nihon_kohden(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return file.read(4) in _NIHON_KOHDEN_MARKS
    except OSError:
        return False
