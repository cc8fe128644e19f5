"""The CHB-MIT scalp EEG database: long recordings of children, in a folder for each of 24 cases."""

from seizure_tf.datasets.public.corpus import Corpus

CORPUS = Corpus(
    title="CHB-MIT",
    size="42 GB",
    patients=tuple(f"chb{number:02}" for number in range(1, 25)),
    recordings=r"(chb\d\d)/chb[\w+-]+\.edf",
    labels=r"(chb\d\d)/\1-summary\.txt",
    base_url="https://physionet.org/files/chbmit/1.0.0",
)

SPEC = CORPUS.spec(
    name="chbmit",
    summary="686 scalp recordings at 256 Hz with 198 seizures, in 24 cases",
    credit="Shoeb 2009; Guttag 2010, PhysioNet, doi:10.13026/C2K01R",
    terms="Open Data Commons Attribution License 1.0",
)
