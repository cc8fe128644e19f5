"""What a channel's label means: which electrodes it names, or that it is not EEG."""

import re
from collections.abc import Sequence
from typing import NamedTuple

# The 10-10 system, and the extra temporal and sphenoidal electrodes of epilepsy units.
_ELECTRODE = re.compile(
    r"(FP|O|I|SP)[12Z]|NZ|(AF|F|P|PO)([1-9Z]|10)|(FC|C|CP)[1-6Z]|(FT|TP|T)([789]|10)|T[12]"
)
_OLD_NAMES = {"T3": "T7", "T4": "T8", "T5": "P7", "T6": "P8", "01": "O1", "02": "O2"}
_EARS = frozenset({"A1", "A2", "M1", "M2"})

_PREFIX = re.compile(r"^(EEG|RAW|POL)(?:[\s._:-]+|(?=[A-Z]))")
_UNIT_SUFFIX = re.compile(r"\s*[(\[].*[)\]]$")
_COPY_SUFFIX = re.compile(r"(?<=-)(\w+)-\d$")  # MNE numbers duplicates: T8-P8-0
_NOT_EEG = re.compile(
    r"E[CK]G|EOG|EMG|SP[O0]2|SA[O0]2|PPG|TRIG|STATUS|MARKER|ANNOTATION|ACCEL|GYRO|TIMESTAMP|BATTERY|PHOTIC"
    r"|(?<![A-Z])(RESP[A-Z]*|TEMP|TEMPERATURE|PULSE|PLETH?|HR|BPM|IBI|BURSTS|SUPPR|CO2|ETCO2|FLOW|AIRFLOW|SNORE"
    r"|THOR[A-Z]*|ABD[A-Z]*|CHEST|CHIN|LEG|POSITION|LOC|ROC|LUE|RAE|VNS|GSR|EDA|ERGO|STI|STIM|EVENTS?|MARKS?|MK"
    r"|AUX|DC|DIG|DIGITAL|ANALOG|ACC[XYZ]?|OTHER|UNUSED|NOT USED|TIMES?|INDEX|COUNTER|INTERPOLATED|UNNAMED"
    r"|LABELS?|CLASS|TARGET|SEIZURE|ELEMENTS|HSI|HEADBANDON|CQ|EQ|POW|PM|MOT|DELTA|THETA|ALPHA|BETA|GAMMA"
    r"|ONSET|DURATION|RECORDINGDURATION|CONFIDENCE)(?![A-Z])"
)


class Lead(NamedTuple):
    """The voltage at `electrode` minus that at `reference`, which is "" where the label names none."""

    electrode: str
    reference: str

    @property
    def is_bipolar(self) -> bool:
        return bool(_ELECTRODE.fullmatch(self.reference))


def is_not_eeg(label: str) -> bool:
    """Whether the label says that this is something else, or a dummy such as `-`."""
    return bool(_NOT_EEG.search(label.upper())) or bool(re.fullmatch(r"[-.\s]+\d*", label))


def parse_label(label: str) -> Lead | None:
    """`EEG T3-Ref` gives `Lead("T7", "")`. None if the label names no scalp electrode."""
    if is_not_eeg(label):
        return None
    text = _COPY_SUFFIX.sub(r"\1", _PREFIX.sub("", _UNIT_SUFFIX.sub("", label.upper().strip())))
    first, *rest = re.split(r"\s*[-–−:_/]\s*|\s+", text.strip(". "), maxsplit=1)
    electrode = _OLD_NAMES.get(first, first)
    if not _ELECTRODE.fullmatch(electrode) or text in ("01", "02"):
        return None
    reference = _PREFIX.sub("", "".join(rest)).strip(". ")
    if re.fullmatch(r"REF|EEG|[NUM\u039c]?V|\d", reference):
        reference = ""
    return Lead(electrode, _OLD_NAMES.get(reference, reference))


def parse_labels(labels: Sequence[str]) -> list[Lead | None]:
    """Like `parse_label`, except that among contacts numbered C1 to C16, C3 is no scalp electrode."""
    contacts = [re.match(r"([A-Z]+)(\d+)", _PREFIX.sub("", label.upper().strip())) for label in labels]
    numbered_series = {
        match[1]
        for match in contacts
        if match and not (_ELECTRODE.fullmatch(match[0]) or match[0] in _OLD_NAMES or match[0] in _EARS)
    }
    return [
        None
        if match and match[1] in numbered_series and _is_series(match[1], contacts)
        else parse_label(label)
        for label, match in zip(labels, contacts, strict=True)
    ]


def _is_series(letters: str, contacts: Sequence[re.Match[str] | None]) -> bool:
    numbers = {int(match[2]) for match in contacts if match and match[1] == letters}
    return numbers >= set(range(1, max(numbers) + 1))
