"""The formats that MNE and wfdb read for us: the file that opens each, and its other files."""

import re
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from seizure_tf.errors import InputError
from seizure_tf.recordings.formats import mne_formats
from seizure_tf.recordings.formats.mne_raw import read_by_mne
from seizure_tf.recordings.formats.wfdb import read_wfdb
from seizure_tf.recordings.recording import Recording
from seizure_tf.recordings.text import by_lower_case, head_of, names_in, while_unchanged


@dataclass(frozen=True)
class Format:
    name: str
    endings: tuple[str, ...]
    """Of the file that opens it."""
    read: Callable[[Path], Recording]
    others: tuple[str, ...] = ()
    """The endings of its other files."""


_BRAINVISION_FILES = (".eeg", ".vmrk", ".amrk", ".dat", ".seg")
_read_curry = partial(read_by_mne, "Curry", "read_raw_curry")
FORMATS = (
    Format("FIF", (".fif", ".fif.gz"), partial(read_by_mne, "FIF", "read_raw_fif", unit="V")),
    Format("BrainVision", (".vhdr", ".ahdr"), mne_formats.read_brainvision, _BRAINVISION_FILES),
    Format("EEGLAB", (".set",), mne_formats.read_eeglab, (".fdt",)),
    Format("Persyst", (".lay",), mne_formats.read_persyst, (".dat",)),
    Format("Nihon Kohden", (".eeg",), mne_formats.read_nihon_kohden, (".pnt", ".21e", ".log")),
    Format("CNT", (".cnt",), mne_formats.read_cnt, (".evt", ".seg")),
    Format("GDF", (".gdf",), partial(read_by_mne, "GDF", "read_raw_gdf")),
    Format("EGI", (".mff",), partial(read_by_mne, "EGI", "read_raw_egi")),
    Format("Curry", (".cdt",), _read_curry, (".cdt.dpa", ".cdt.dpo", ".cdt.cef", ".cdt.ceo")),
    Format("Curry", (".dap",), _read_curry, (".dat", ".rs3", ".cef", ".ceo")),
    Format("eXimia", (".nxe",), mne_formats.read_eximia),
    Format("NEDF", (".nedf",), partial(read_by_mne, "NEDF", "read_raw_nedf")),
    Format("WFDB", (".hea",), read_wfdb, (".dat", ".mat")),
)
ENDINGS = tuple(ending for known in FORMATS for ending in known.endings)

_NIHON_KOHDEN_MARKS = (b"EEG-", b"QI-4", b"DAE-")
# With these a file may also be a table of samples, or nothing that we know.
_AMBIGUOUS = (".dat", ".log", ".seg", ".evt", ".mat")


def opened_by(path: Path) -> tuple[Path, Format] | None:
    """The file that opens the recording to which `path` belongs, and its format. None for other formats."""
    if path.absolute().parent.suffix.lower() == ".mff":
        path = path.parent if path.parent.name else path.absolute().parent
    lowered = path.name.lower()
    mains = [known for known in FORMATS if lowered.endswith(known.endings)]
    if mains and (not lowered.endswith(".eeg") or _is_nihon_kohden(path)):
        return _first_part(path), mains[0]
    parts = [(known, ending) for known in FORMATS for ending in known.others if lowered.endswith(ending)]
    beside = by_lower_case(path.parent) if parts else {}
    for known, ending in parts:
        for own in known.endings:
            if main := beside.get(lowered.removesuffix(ending) + own):
                return path.with_name(main), known
    if parts and (main := _headers_by_data_file(path.parent).get(lowered)):
        return path.with_name(main), next(known for known in FORMATS if main.lower().endswith(known.endings))
    if parts and not lowered.endswith(_AMBIGUOUS):
        known, ending = parts[0]
        raise InputError(
            f"{path} is one of the files of a {known.name} recording, and "
            f"{path.name[: -len(ending)]}{known.endings[0]} is not beside it. Put it there."
        )
    return None


@while_unchanged
def _headers_by_data_file(folder: Path) -> dict[str, str]:
    """A header may point to samples of another name."""
    return {
        "".join(found): name
        for name in names_in(folder, re.compile(r"(?i).*\.(vhdr|lay|hea)"))
        for found in re.findall(r"(?m)file=(.+)$|^(\S+\.[dm]at)\s", head_of(folder / name).lower())
    }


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
