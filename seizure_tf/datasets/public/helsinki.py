"""Helsinki's neonates: one recording of each of 79, which three experts labelled second by second."""

from pathlib import Path

from seizure_tf.datasets.public.corpus import Corpus
from seizure_tf.errors import InputError
from seizure_tf.files import read_json

RECORD = 4940267
"""Zenodo's version with `annotations_2017_A_fixed.csv`. Records 1280684 and 2547147 are earlier ones."""


def _zenodo_checksums(index: Path) -> dict[str, str]:
    try:
        files = read_json(index)["files"]
        return {str(file["key"]): file["checksum"] for file in files if file["checksum"].startswith("md5:")}
    except (InputError, LookupError, TypeError, AttributeError):  # such as a network's sign-in page
        return {}


CORPUS = Corpus(
    title="Helsinki",
    size="4.3 GB",
    patients=tuple(f"eeg{number}" for number in range(1, 80)),
    recordings=r"(eeg\d\d?)\.edf",
    labels=r"()annotations_2017_[ABC](?:_fixed)?\.csv",
    base_url="https://zenodo.org",
    file_url=f"records/{RECORD}/files/{{}}?download=1",
    index_url=f"api/records/{RECORD}",
    checksums=_zenodo_checksums,
)

SPEC = CORPUS.spec(
    name="helsinki",
    summary="79 scalp recordings at 256 Hz of term neonates, 39 of them with seizures",
    credit=f"Stevenson, Tapani, Lauronen and Vanhatalo 2019, doi:10.1038/sdata.2019.39; Zenodo {RECORD}",
    terms="Creative Commons Attribution 4.0",
)
