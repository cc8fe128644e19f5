"""The CHB-MIT scalp EEG database: long recordings of children, in a folder for each of 24 cases."""

import logging
import re
from dataclasses import replace
from pathlib import Path

from seizure_tf.datasets.dataset import Dataset
from seizure_tf.datasets.public.download import download
from seizure_tf.datasets.spec import DataRequest, DatasetSpec
from seizure_tf.errors import InputError
from seizure_tf.recordings.text import read_lines

log = logging.getLogger(__name__)

BASE_URL = "https://physionet.org/files/chbmit/1.0.0"
CASES = tuple(f"chb{number:02}" for number in range(1, 25))
CHECKSUMS_FILE = "SHA256SUMS.txt"

# The names come from a server, so only those that stay within a case's folder are taken.
_CHECKSUM_LINE = re.compile(r"([0-9a-f]{64}) +\*?(chb\d\d/chb[\w+-]+(?:\.edf|-summary\.txt))")


def describe(root: Path) -> str | None:
    summarised = [case for case in CASES if (root / case / f"{case}-summary.txt").is_file()]
    counts = {case: n for case in summarised if (n := len(list((root / case).glob("chb*.edf"))))}
    return f"{sum(counts.values())} recordings of {', '.join(counts)}" if counts else None


def load(root: Path, request: DataRequest) -> Dataset:
    from seizure_tf.datasets.folder.loader import load_folder

    return replace(load_folder(root, request), name="chbmit")


def fetch(folder: Path, patients: tuple[str, ...]) -> None:
    """Download the cases that are named, or all. Files that are whole stay, and a broken one is resumed."""
    cases = list(dict.fromkeys(map(_case, patients))) or list(CASES)
    if not patients:
        log.warning(
            "All of CHB-MIT is about 42 GB. To fetch a part, stop this and give --patients chb01,chb02."
        )
    try:
        files = _files_of(cases, folder)
        for number, (name, sha256) in enumerate(files, 1):
            log.info(f"{name} ({number} of {len(files)})")
            download(f"{BASE_URL}/{name.replace('+', '%2B')}", folder / name, sha256, keep_part=True)
    except KeyboardInterrupt as interrupt:
        interrupt.add_note("Run the same command again to go on from here.")
        raise


def _case(name: str) -> str:
    match = re.fullmatch(r"(?:chb)?(\d{1,2})", name.lower())
    if not match or (case := f"chb{int(match[1]):02}") not in CASES:
        raise InputError(f"CHB-MIT has no patient {name!r}. Choose from {CASES[0]} to {CASES[-1]}.")
    return case


def _files_of(cases: list[str], folder: Path) -> list[tuple[str, str]]:
    """Names and checksums. A summary sorts first, so that no recording is there without its labels."""
    index = download(f"{BASE_URL}/{CHECKSUMS_FILE}", folder / CHECKSUMS_FILE)
    matches = (_CHECKSUM_LINE.fullmatch(line.strip()) for line in read_lines(index))
    checksums = {match[2]: match[1] for match in matches if match}
    for case in cases:
        if f"{case}/{case}-summary.txt" not in checksums:
            index.unlink()
            raise InputError(
                f"{BASE_URL}/{CHECKSUMS_FILE} does not list {case}. "
                "Check the connection and run the command again."
            )
    return sorted((name, sha256) for name, sha256 in checksums.items() if name.partition("/")[0] in cases)


SPEC = DatasetSpec(
    name="chbmit",
    summary="686 scalp recordings at 256 Hz with 198 seizures, in 24 cases; about 42 GB",
    credit="Shoeb 2009; Guttag 2010, PhysioNet, doi:10.13026/C2K01R",
    terms="Open Data Commons Attribution License 1.0",
    tasks=("binary",),
    load=load,
    describe=describe,
    fetch=fetch,
)
