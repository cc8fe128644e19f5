"""Bern-Barcelona: 3,750 focal and 3,750 non-focal pairs of neighbouring channels, x and y, 20 s at 512 Hz."""

import re
from pathlib import Path, PurePosixPath

from seizure_tf.datasets.dataset import Dataset, Segment
from seizure_tf.datasets.public.download import download
from seizure_tf.datasets.public.text_archive import UNREADABLE, find_copies, read_copies
from seizure_tf.datasets.spec import DataRequest, DatasetSpec
from seizure_tf.errors import InputError
from seizure_tf.files import Archive, LimitError
from seizure_tf.progress import progress

SFREQ = 512.0
N_SAMPLES = 10_240
N_PAIRS = 7_500
CHANNELS = ("x", "y")
CLASSES = ("non-focal", "focal")
BASE_URL = "https://repositori.upf.edu/bitstream/handle/10230/42829"
ARCHIVES = tuple(
    f"Data_{kind}_Ind_{first}_{first + 749}.zip" for kind in "FN" for first in range(1, 3750, 750)
)

_FILE_NAME = re.compile(r"Data_([FN])_Ind(\d{4})\.txt", re.IGNORECASE)
_ZIP_STEM = re.compile(r"Data_[FN]_Ind_\d+_\d+", re.IGNORECASE)
_NOTE = "Bern-Barcelona does not name its five patients, so even a split by pair has each on both sides."
_FIX = "Get a fresh copy with `seizure-tf data fetch bern`."


def _pair_of(file_name: str) -> str | None:
    """Such as "F0125"."""
    match = _FILE_NAME.fullmatch(file_name)
    return match[1].upper() + match[2] if match else None


def describe(root: Path) -> str | None:
    with find_copies(root, _pair_of, _ZIP_STEM) as (pairs, broken):
        return f"{len(pairs):,} of {N_PAIRS:,} pairs{broken}" if pairs or broken else None


def load(root: Path, request: DataRequest) -> Dataset:
    """For a one-channel model, x and y are two recordings of one group, so a pair stays on one side."""
    with find_copies(root, _pair_of, _ZIP_STEM, _FIX) as (pairs, _):
        for kind, name in zip("NF", CLASSES, strict=True):
            if not any(pair[0] == kind for pair in pairs):
                raise InputError(f"{root} has no {name} pair (Data_{kind}_Ind0001.txt and so on). {_FIX}")
        segments = []
        with progress("Reading Bern-Barcelona", len(pairs)) as advance:
            for pair in sorted(pairs):
                signal = read_copies(pairs[pair], (N_SAMPLES, 2), _FIX)
                apart = {f"{pair}-{channel}": signal[:, [column]] for column, channel in enumerate(CHANNELS)}
                for name, part in ({pair: signal} if request.n_chans == len(CHANNELS) else apart).items():
                    segments.append(Segment(part, int(pair[0] == "F"), recording=name, group=pair))
                advance()
    notes = [_NOTE]
    if len(pairs) < N_PAIRS:
        notes.append(f"Only {len(pairs):,} of Bern-Barcelona's {N_PAIRS:,} pairs were at hand.")
    return Dataset("bern", request.task, CLASSES, SFREQ, segments, grouped_by="pair", notes=tuple(notes))


def _is_sound(archive: Path) -> bool:
    try:
        with Archive(archive) as opened:
            holds_pairs = any(_FILE_NAME.fullmatch(PurePosixPath(name).name) for name in opened.namelist())
            return holds_pairs and opened.testzip() is None
    except (*UNREADABLE, LimitError):
        return False


def fetch(folder: Path, patients: tuple[str, ...]) -> None:
    """We know of no published checksums, so each zip must pass its own CRCs before it gets its name."""
    if patients:
        raise InputError("Bern-Barcelona does not name its patients. Leave out --patients.")
    for name in ARCHIVES:
        if _is_sound(folder / name):
            continue
        unchecked = download(f"{BASE_URL}/{name}", folder / f".{name}")
        try:
            if not _is_sound(unchecked):
                raise InputError(
                    f"{BASE_URL}/{name} did not give a sound zip of pairs. Run the command again, or put a "
                    f"copy of the file in {folder}."
                )
            unchecked.replace(folder / name)
        finally:
            unchecked.unlink(missing_ok=True)


SPEC = DatasetSpec(
    name="bern",
    summary="7,500 pairs of intracranial channels, focal or not, 20 s at 512 Hz",
    credit="Andrzejak, Schindler and Rummel 2012, doi:10.1103/PhysRevE.86.046206",
    terms="see hdl:10230/42829",
    tasks=("focal",),
    load=load,
    describe=describe,
    fetch=fetch,
)
