"""What the text of an annotation or an event says about a seizure."""

import re
from collections.abc import Sequence

from seizure_tf.errors import InputError

SeizureLabels = Sequence[str] | str | None
"""The user's own texts for a seizure, its start or its end. They count as well as the usual ones."""

# The four-letter codes are those of the Temple University corpus.
_SEIZURE = re.compile(r"\b(seizures?|seiz|sz|ictal|(fn|gn|sp|cp|ab|tn|cn|tc|at|my)sz)\b")
_DENIED = re.compile(r"\b(no|non|not|without|pre|post|inter|before|after|free|false|button|warning)\b")
_END = re.compile(r"\b(end|ends|ended|offset|off|stop|stops|over)\b")


def own_labels(seizure_labels: SeizureLabels) -> tuple[str, ...]:
    labels = (seizure_labels,) if isinstance(seizure_labels, str) else tuple(seizure_labels or ())
    if not all(isinstance(label, str) and label.strip() for label in labels):
        raise InputError("A --seizure-label is empty. Give the text that marks a seizure in your files.")
    return labels


def _words(text: str) -> str:
    return re.sub(r"[^a-z]+", " ", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text).lower())


def is_seizure(text: str, seizure_labels: SeizureLabels = ()) -> bool:
    """Whether an annotation, an event type or a folder's name stands for a seizure."""
    if any(label.casefold() == text.casefold() for label in own_labels(seizure_labels)):
        return True
    if text.lower().startswith(("sz_", "sz-")):  # SzCORE's subtypes
        return not text.lower().endswith("free")
    return bool(_SEIZURE.search(_words(text))) and not _DENIED.search(_words(text))


def is_end(text: str) -> bool:
    return bool(_END.search(_words(text)))
