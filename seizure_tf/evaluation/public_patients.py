"""Which patients of the public corpora a model was trained on, by their codes.

The shipped detectors were trained on clips of CHB-MIT and Siena, whose checksums match no whole recording.
"""

import re
from contextlib import suppress

from seizure_tf.errors import InputError
from seizure_tf.exported.metadata import read_metadata
from seizure_tf.exported.shipped import shipped_models
from seizure_tf.files import read_json
from seizure_tf.recordings.collection import Entry
from seizure_tf.schema import ModelInfo, RunRecord

_CODE = re.compile(r"(?<![a-z])(?:chb|pn)\d\d\b")
_LINE_OF_A_CARD = re.compile(r"Public patients in its training data:([^.]*)\.")
_PREFIXES = {"chb-mit": "chb", "siena": "pn"}


def trained_patients(info: ModelInfo) -> set[str]:
    """Those in a run's split, and those on the card of the shipped model that it is or was adapted from."""
    texts = []
    for file in shipped_models().values():
        if listed := _LINE_OF_A_CARD.search(file.with_suffix(".md").read_text(encoding="utf-8")):
            shipped = read_metadata(file).info
            if (shipped.model, shipped.trained_on.checksum) == (info.model, info.trained_on.checksum):
                texts.append(listed[1])
    if isinstance(info, RunRecord) and info.split and info.trained_on.grouped_by == "patient":
        texts += [group for part in ("train", "validation") for group in info.split[part]["groups"]]
    return set(_CODE.findall(" ".join(texts).lower()))


def public_code(entry: Entry) -> str | None:
    """Such as "chb01" or "pn00". SzCORE's copies of the corpora call these two sub-01 and sub-00."""
    patient = (entry.patient or "").removeprefix("sub-")
    for folder in entry.path.absolute().parents[:5] if patient.isdigit() else ():
        with suppress(InputError, LookupError, TypeError):
            name = str(read_json(folder / "dataset_description.json")["Name"]).lower()
            patient = next((prefix for word, prefix in _PREFIXES.items() if word in name), "") + patient
            break
    return patient if _CODE.fullmatch(patient) else None
