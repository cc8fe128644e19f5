"""The Bonn recordings and their tasks: five sets of 100, one channel, 4097 samples each."""

import logging
import re
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path, PurePosixPath

from seizure_tf.datasets.dataset import BINARY_CLASSES, SEIZURE, Dataset, Segment, Signal
from seizure_tf.datasets.public.download import download
from seizure_tf.datasets.public.text_archive import find_copies, read_copies
from seizure_tf.datasets.spec import DataRequest, DatasetSpec
from seizure_tf.errors import InputError
from seizure_tf.phrases import some_of
from seizure_tf.recordings.checksum import recording_sha
from seizure_tf.recordings.formats.arrays import read_array

log = logging.getLogger(__name__)

SFREQ = 173.61
N_TIMES = 178
"""The usual "one-second" window: a recording holds 23 of them."""

SETS = "ZONFS"
CLASSES = {
    "five-class": ("eyes-open", "eyes-closed", "non-focal", "focal", SEIZURE),
    "binary": BINARY_CLASSES,
    "focal": ("non-focal", "focal"),
}
LABELS = {
    "five-class": {"Z": 0, "O": 1, "N": 2, "F": 3, "S": 4},
    "binary": {"Z": 0, "O": 0, "N": 0, "F": 0, "S": 1},
    "focal": {"N": 0, "F": 1},
}
_NOTE = (
    "Bonn does not name its patients, and 47 pairs of its recordings correlate above 0.9, "
    "so even a split by recording flatters a model."
)


N_SAMPLES = 4097
RECORDINGS_IN_SET = 100
BASE_URL = "https://www.ukbonn.de/site/assets/files"
ARCHIVES = {
    "21874/z.zip": "dd7dd53b84fdbdfde16915c608b8333e926112944861aab933f1b76cedb8ad05",
    "21872/o.zip": "82b806f39aa04bf010640154dc1bbd548fc8defc2f267653070aaf09129e72da",
    "21871/n.zip": "98ab85976b5cc8e0b77cc4d4f76a98c6457ea58184751f6f4141a8c30ff5a2c1",
    "21870/f.zip": "f6cc5a5ce9bcb1f16a00cbfde7bb501cd7fe3874b549118182501aa3d509d578",
    "21875/s.zip": "befda5a0f352e3bd222b2a8dafa715eb4dc6337ac2bf7a050de62a467615fc3a",
}

_SET_OF_LETTER = dict(zip("ABCDE" + SETS, SETS * 2, strict=True))
_FILE_NAME = re.compile(r"([ZONFSA-E])(\d{3})\.txt", re.IGNORECASE)
_SET_NAME = re.compile(r"(?:set[ _-]?)?([ZONFSA-E])(?:[ _-][ZONFS])?", re.IGNORECASE)
_FIX = "Get a fresh copy with `seizure-tf data fetch bonn`."


def of_sets(name: str, task: str, pieces: Iterable[tuple[str, str, Signal, float]]) -> Dataset:
    """A data set from `(set, recording, signal, start_s)`, without the sets that the task does not use."""
    segments = [
        Segment(signal, LABELS[task][bonn_set], recording, recording, start_s, stratum=bonn_set)
        for bonn_set, recording, signal, start_s in pieces
        if bonn_set in LABELS[task]
    ]
    return Dataset(name, task, CLASSES[task], SFREQ, segments, notes=(_NOTE,))


def _recording_of(file_name: str) -> str | None:
    """Such as "Z001". Every copy keeps the files' names, whatever it calls its folders."""
    match = _FILE_NAME.fullmatch(file_name)
    return _SET_OF_LETTER[match[1].upper()] + match[2] if match else None


def describe(root: Path) -> str | None:
    with find_copies(root, _recording_of, _SET_NAME) as (copies, broken):
        # Users' own files may be called S001.txt too, so it takes a set's folder or zip, or a whole set.
        in_set_folder = any(_SET_NAME.fullmatch(f.container) for same in copies.values() for f in same)
        has_sets = len({name[0] for name in copies}) > 1 or root.name == "bonn"
        is_bonn = has_sets and (in_set_folder or len(copies) >= RECORDINGS_IN_SET)
        return f"{len(copies)} recordings{broken}" if is_bonn or broken else None


def _check_complete(root: Path, names: set[str], sets: str) -> None:
    for bonn_set in sets:
        if not any(name[0] == bonn_set for name in names):
            raise InputError(
                f"{root} has no recording of set {bonn_set} ({bonn_set}001.txt and so on). "
                "Get all five sets with `seizure-tf data fetch bonn`."
            )
    # A smaller copy is fine as long as every set holds the same numbers; a hole is a lost file.
    numbers = {int(name[1:]) for name in names if name[0] in sets}
    if missing := [f"{s}{n:03}.txt" for s in sets for n in sorted(numbers) if f"{s}{n:03}" not in names]:
        raise InputError(
            f"{root} is missing {some_of(missing, 3)}. "
            "Restore what is missing, or get a fresh copy with `seizure-tf data fetch bonn`."
        )
    if len(numbers) < RECORDINGS_IN_SET:
        log.warning(f"{root} has {len(numbers)} of the {RECORDINGS_IN_SET} recordings of each Bonn set.")


def load(root: Path, request: DataRequest) -> Dataset:
    sets = "".join(LABELS[request.task])
    with find_copies(root, _recording_of, _SET_NAME, _FIX) as (copies, _):
        _check_complete(root, set(copies), sets)
        names = sorted((n for n in copies if n[0] in sets), key=lambda n: (sets.index(n[0]), n))
        pieces = [(n[0], n, read_copies(copies[n], (N_SAMPLES, 1), _FIX), 0.0) for n in names]
    shas = {name: recording_sha(read_array(signal, SFREQ)) for _, name, signal, _ in pieces}
    return replace(of_sets("bonn", request.task, pieces), recording_shas=shas)


def fetch(folder: Path, patients: tuple[str, ...]) -> None:
    if patients:
        raise InputError("Bonn does not name its patients. Leave out --patients.")
    for address, sha256 in ARCHIVES.items():
        download(f"{BASE_URL}/{address}", folder / PurePosixPath(address).name, sha256)


SPEC = DatasetSpec(
    name="bonn",
    summary="500 single-channel recordings of 23.6 s at 173.61 Hz, in five sets",
    credit="Andrzejak et al. 2001, doi:10.1103/PhysRevE.64.061907",
    terms="for research and education",
    tasks=tuple(CLASSES),
    load=load,
    describe=describe,
    fetch=fetch,
)
