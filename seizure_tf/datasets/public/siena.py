"""The Siena Scalp EEG Database: long recordings of 14 adults, in a folder for each."""

from seizure_tf.datasets.public.corpus import Corpus

CORPUS = Corpus(
    title="Siena",
    size="20 GB",
    patients=tuple(f"PN{number:02}" for number in (0, 1, 3, 5, 6, 7, 9, 10, 11, 12, 13, 14, 16, 17)),
    recordings=r"(PN\d\d)/PN[\w.-]+\.edf",  # PN10-4.5.6.edf holds three seizures
    labels=r"(PN\d\d)/Seizures-list-\1\.txt",
    base_url="https://physionet.org/files/siena-scalp-eeg/1.0.0",
)

SPEC = CORPUS.spec(
    name="siena",
    summary="41 scalp recordings at 512 Hz with 47 seizures, of 14 adults",
    credit="Detti 2020, PhysioNet, doi:10.13026/5d4a-j060",
    terms="Creative Commons Attribution 4.0",
)
