"""What a channel's label means: which electrodes it names, or that it is not EEG."""

import re
from collections.abc import Iterable, Sequence
from functools import lru_cache
from itertools import compress
from typing import NamedTuple

# The 10-10 system, and the extra temporal and sphenoidal electrodes of epilepsy units.
_ELECTRODE = re.compile(
    r"(FP|O|I|SP)[12Z]|NZ|(AF|F|P|PO)([1-9Z]|10)|(FC|C|CP)[1-6Z]|(FT|TP|T)([789]|10)|T[12]"
)
_OLD_NAMES = {"T3": "T7", "T4": "T8", "T5": "P7", "T6": "P8", "01": "O1", "02": "O2"}
_EARS = frozenset({"A1", "A2", "M1", "M2"})
_TEN_TWENTY = frozenset(
    {"FP1", "FP2", "F7", "F8", "T7", "T8", "P7", "P8", "O1", "O2"} | {r + n for r in "FCP" for n in "3Z4"}
)
_MOST_OF_THE_HEAD = 12
_REDUCED_MONTAGE = 8
_SHORTEST_STRIP = 4

_CONTACT = re.compile(r"(?![A-Z]{1,2}Z\W)([^\d]{0,24}?)(\d{1,4})(?![A-Z\d])")
_SPARE_INPUT = re.compile(r"|X|EX|EXG|EXT|CH|CHAN|CHANNEL|IN|INPUT|BIP|BP|BN|PG|SG|\$A")
_ALSO_A_STRIP = re.compile(
    r"[LR]OC|[LR]AT|POS|PRES|MIC|HR|([LR]|LEFT|RIGHT)?[ _-]?(TEMP|MOT|PM)\W*\w*|LUE|RAE|STI|MK|[CE]Q|IBI|EDA"
)
_PREFIX = re.compile(r"^(S?EEG|RAW|POL)(?:[\s._:-]+|(?=[A-Z]))")
_UNIT_SUFFIX = re.compile(r"\s*[(\[].*[)\]]$")
_COPY_SUFFIX = re.compile(r"(?<=-)(\w+)-\d$")  # MNE numbers duplicates: T8-P8-0
_NOT_EEG = re.compile(
    r"E[CK]G|EOG|EMG|SP[O0]2|SA[O0]2|PPG|TRIG|STATUS|MARKER|ANNOTATION|ACCEL|GYRO|TIMESTAMP|BATTERY|PHOTIC"
    r"|(?<![A-Z])(RESP[A-Z]*|TEMP|TEMPERATURE|PULSE|PLETH?|HR|BPM|IBI|BURSTS|SUPPR|CO2|ETCO2|FLOW|AIRFLOW"
    r"|THOR[A-Z]*|ABD[A-Z]*|CHEST|CHIN|POSITION|LOC|ROC|LUE|RAE|VNS|GSR|EDA|ERGO|STI|STIM|EVENTS?|MARKS?|MK"
    # A sleep study's limbs (LAT and RAT are the anterior tibialis), chin, breathing and eyes.
    r"|([LR]T?|LEFT|RIGHT)?(LEG|ARM|TIB)S?([LR]|LEFT|RIGHT)?|[LR]AT|PLMS?|SUBMENT[A-Z]*|MENTALIS|MASSETER"
    r"|SNOR[A-Z]*|THERM[A-Z]*|PTAF|[CB]?PAP|[CX]FLOW|PRES(SURE)?|EFFORT|LEAK|BODY|POS|MIC|OXY[A-Z]*"
    r"|E[12] ?[-:] ?[AM][12]"
    r"|AUX|DC|DIG|DIGITAL|ANALOG|ACC[XYZ]?|OTHER|UNUSED|NOT USED|TIMES?|INDEX|COUNTER|INTERPOLATED|UNNAMED"
    r"|LABELS?|CLASS|TARGET|SEIZURE|ELEMENTS|HSI|HEADBANDON|CQ|EQ|POW|PM|MOT|DELTA|THETA|ALPHA|BETA|GAMMA"
    r"|ONSET|DURATION|RECORDINGDURATION|CONFIDENCE|OSAT|SOUND|NASAL|CANNULA|TIBIAL?|LIGHT|IMPEDANCE|SYNC)(?![A-Z])"
)


class Derivation(NamedTuple):
    """The voltage at `electrode` minus that at `reference`, which is "" where the label names none."""

    electrode: str
    reference: str

    @property
    def is_bipolar(self) -> bool:
        return bool(_ELECTRODE.fullmatch(self.reference))


@lru_cache(4096)
def is_not_eeg(label: str) -> bool:
    """Whether the label says that this is something else, or a dummy such as `-`."""
    return bool(_NOT_EEG.search(label.upper())) or bool(re.fullmatch(r"[-.\s]+\d*", label))


@lru_cache(4096)
def parse_label(label: str) -> Derivation | None:
    """`EEG T3-Ref` gives `Derivation("T7", "")`. None if the label names no scalp electrode."""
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
    return Derivation(electrode, _OLD_NAMES.get(reference, reference))


def parse_labels(labels: Sequence[str]) -> list[Derivation | None]:
    """Like `parse_label`, but in view of the whole set: F3 of a strip under the skull is not on the scalp."""
    midline = {name[:-1] for pair in map(parse_label, labels) for name in pair or () if name.endswith("Z")}
    strips = {
        letters
        for letters, numbers in _series(labels).items()
        if letters not in midline
        and 4 * len(numbers) >= 3 * max(numbers)
        and not all(_is_scalp_contact(letters, number) for number in numbers)
    }
    derivations = [None if _contact(label)[0] in strips else parse_label(label) for label in labels]
    electrodes = {name for derivation in derivations if derivation for name in derivation}
    has_landmark = any(name.endswith("Z") or name.startswith("FP") for name in electrodes)
    has_strip = any(numbers >= {1, 2, 3, 4} for numbers in _series(compress(labels, derivations)).values())
    is_partial = len(electrodes & _TEN_TWENTY) < _MOST_OF_THE_HEAD
    if (has_strip and not has_landmark) or (is_partial and _outnumber(labels, derivations, spare_count=True)):
        return [None] * len(labels)
    return derivations


def could_be_eeg(labels: Sequence[str]) -> list[bool]:
    """By name. LOC is an eye channel, but LOC1 to LOC8 are a strip on the left occipital lobe."""
    strips = {
        letters
        for letters, numbers in _series(labels).items()
        if len(numbers) >= _SHORTEST_STRIP and _ALSO_A_STRIP.fullmatch(letters)
    }
    return [not is_not_eeg(label) or _contact(label)[0] in strips for label in labels]


def main_contacts(labels: Sequence[str], derivations: Sequence[Derivation | None]) -> set[str]:
    """The implanted contacts, where a scalp montage stands beside a larger number of them."""
    are_more = _outnumber(labels, derivations, spare_count=False)
    return set(filter(is_numbered, labels)) - _spare_inputs(labels) if are_more else set()


def _spare_inputs(labels: Sequence[str]) -> set[str]:
    """Those that carry the number of the amplifier's input, as C33 to C64 do. Contacts count from 1."""
    others = [label for label in labels if not _is_scalp_contact(*_contact(label))]
    series = _series(others).items()
    late = {letters for letters, numbers in series if min(numbers) > _MOST_OF_THE_HEAD and len(letters) < 2}
    return {label for label in others if _contact(label)[0] in late - {"G"}}  # G is a grid


def is_numbered(label: str) -> bool:
    return _contact(label)[0] is not None


def is_eeg_or_numbered(label: str) -> bool:
    """Where some labels begin with EEG, only these others can be EEG too."""
    return label.upper().startswith("EEG") or is_numbered(label)


def _outnumber(labels: Sequence[str], derivations: Sequence[Derivation | None], spare_count: bool) -> bool:
    """Whether the channels without a scalp name are the main ones. Amplifiers also store spare inputs."""
    facts = zip(labels, derivations, could_be_eeg(labels), strict=True)
    others = [label for label, derivation, could_be in facts if could_be and not derivation]
    n_derivations = len(derivations) - derivations.count(None)
    spare = _spare_inputs(labels) if n_derivations >= _REDUCED_MONTAGE else ()
    others = [label for label in others if label not in spare and not _is_scalp_contact(*_contact(label))]
    sizes = {letters: len(numbers) for letters, numbers in _series(others).items() if len(numbers) > 1}
    n_contacts = sum(size for letters, size in sizes.items() if not _SPARE_INPUT.fullmatch(letters))
    if not spare_count:
        return n_contacts > n_derivations
    if any(label.upper().startswith("EEG") for label in compress(labels, derivations)):
        others = list(filter(is_eeg_or_numbered, others))
    in_series = sum(sizes.values()) >= max(_SHORTEST_STRIP, n_derivations + 1)
    return n_contacts >= max(_SHORTEST_STRIP, n_derivations) or in_series or len(others) > 2 * n_derivations


@lru_cache(4096)
def _contact(label: str) -> tuple[str | None, int]:
    """`POL LA'12-Ref` gives `("LA'", 12)`. The letters are None if the label has no such number."""
    match = _CONTACT.match(_PREFIX.sub("", label.upper().strip()))
    return (match[1].strip(" _-."), int(match[2])) if match else (None, 0)


def _series(labels: Iterable[str]) -> dict[str, set[int]]:
    """The numbers that follow each run of letters."""
    series: dict[str, set[int]] = {}
    for letters, number in map(_contact, labels):
        if letters is not None:
            series.setdefault(letters, set()).add(number)
    return series


def _is_scalp_contact(letters: str | None, number: int) -> bool:
    name = f"{letters}{number}"
    return bool(_ELECTRODE.fullmatch(name)) or name in _OLD_NAMES or name in _EARS
