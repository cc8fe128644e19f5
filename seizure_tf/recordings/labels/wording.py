"""What the text of an annotation or an event says about a seizure."""

import re
import unicodedata
from collections.abc import Sequence
from enum import IntEnum
from functools import lru_cache
from typing import Literal, NamedTuple

from seizure_tf.errors import InputError

SeizureLabels = Sequence[str] | str | None
"""The user's own texts for a seizure, its start or its end. They count as well as the usual ones."""

Edge = Literal["start", "end"] | None


class Surety(IntEnum):
    """How plainly a text speaks of a seizure."""

    VAGUE = 1  # start, end
    BARE = 2  # onset, offset
    PLAIN = 3  # seizure, electrographic onset


class Meaning(NamedTuple):
    surety: Surety
    edge: Edge = None
    is_own: bool = False


# The four-letter codes are those of the Temple University corpus.
_SEIZURE = re.compile(r"\b(seizures?|seiz|szs?|ictal|(fn|gn|sp|cp|ab|tn|cn|tc|at|my)sz)\b")
_DENIED_BEFORE = re.compile(
    r"\b(no|not|without|non(?! (convulsive|motor|specific))|pre|post|inter|peri|anti|before|after|false|"
    r"kein\w*|ohne|nicht|nach|vor|pas|sans|aucune?|apres|sin|sem|senza|nessuna?|geen|ingen|нет|не|без)\b"
    r"|[无非没]"
)
_DENIED_AFTER = re.compile(r" ?(free|frei|warning|meds?|medications?|precautions?|none|no$|なし)\b")
_DENIED_ANYWHERE = re.compile(r"\b(button|false|warning|psychogenic|pnes|pseudo|non ?epileptic)\b")
# What a program writes about its own analysis. Persyst also begins each such comment with @.
_BY_A_PROGRAM = re.compile(
    r"\b((auto)?detect\w*|auto|automat(ed|ic|ically)|algorithm\w*|software|persyst|encevis|classifier|model"
    r"|processed|processing|analy[sz](ed|is)|probability|burden|trend|predict\w*)\b"
)
_START = (
    r"ons(e|et)?|start(s|ed|ing)?|beg[iy]n(s|ning|n)?|anfang|debut|inicio|comienzo|inizio|poczatek|начало"
    r"|开始|開始"
)
_END = (
    r"offs(e|et)?|end(s|ed|ing|e)?|stop(s|ped|ping|p)?|finish(ed)?|terminat\w+|ceases?|fin[e]?|fim|einde?"
    r"|slutt?|koniec|конец|окончание|结束|結束|終了"
)
_CLINICAL = r"electro\w*|clinical|subclinical|eeg"
_OTHER_SUBJECT = re.compile(
    r"sleep|stim|photic|\bhv\b|hypervent|move|art[ei]fact|task|trial|block|cue|tone|rec|eye|resp|drows|wake"
)
# Words that change nothing: hedges, a contact's name, and what programs put before a technician's text.
_FILLER = re.compile(
    rf"\b([a-z]{{0,4}}\d+|{_CLINICAL}|definite|clear|possible|probable|poss|event|signs|of|the|z|comment"
    r"|left|right)\b"
)


def own_labels(seizure_labels: SeizureLabels) -> tuple[str, ...]:
    labels = (seizure_labels,) if isinstance(seizure_labels, str) else tuple(seizure_labels or ())
    if not all(isinstance(label, str) and label.strip() for label in labels):
        raise InputError("A --seizure-label is empty. Give the text that marks a seizure in your files.")
    return labels


def is_seizure(text: str, seizure_labels: SeizureLabels = ()) -> bool:
    """Whether a detection's type, a class or a folder's name stands for a seizure. Labels need `meaning`."""
    found = meaning(text, own_labels(seizure_labels))
    return bool(found and found.is_own) or _names_a_seizure(text)


def is_by_a_program(text: str) -> bool:
    """Whether a text is another program's output, which is no reference label."""
    return bool(re.match(r"\s*(\w+/)?@", text) or _BY_A_PROGRAM.search(_words(text)))


@lru_cache(4096)
def meaning(text: str, labels: tuple[str, ...] = ()) -> Meaning | None:
    """None for a text that has nothing to do with a seizure, and for another program's output."""
    words = _words(text)
    is_output = is_by_a_program(text)
    for label in labels:
        if is_output and not is_by_a_program(label):
            continue
        if (rest := _beside(label, text)) is not None:
            return Meaning(Surety.PLAIN, _edge(f"{_words(label)} {rest}".strip()), is_own=True)
    if is_output:
        return None
    if _names_a_seizure(text):
        return Meaning(Surety.PLAIN, _edge(words))
    edge = _edge(words)
    # What follows a leading onset or offset tells where or how, as in "offset with attenuation".
    leads = re.match(r"(onset|offset)\b", words) and not _OTHER_SUBJECT.search(words)
    core = words.split()[:1] if leads else _FILLER.sub("", words).split()
    if not edge or len(core) != 1 or _edge(core[0]) != edge:
        return None
    is_bare = core[0].startswith(("ons", "offs"))
    # EEG start and EEG end are the recording's.
    if re.search(rf"\b({_CLINICAL})\b", words if is_bare else words.replace("eeg", "")):
        return Meaning(Surety.PLAIN, edge)
    if is_bare:
        return Meaning(Surety.BARE, edge)
    # Beside a contact's name, off and on are the state of that electrode.
    is_technical = re.search(r"[a-z]\d", words) or (edge == "start" and "eeg" in words)
    return None if is_technical else Meaning(Surety.VAGUE, edge)


def _words(text: str) -> str:
    """In lower case, without accents or punctuation, and with seizureOnset as two words."""
    spaced = unicodedata.normalize("NFKD", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text)).casefold()
    words = " ".join(re.findall(r"[^\W_]+", "".join(c for c in spaced if not unicodedata.combining(c))))
    return re.sub(rf"\b(seizure|sz)(?=({_START}|{_END})\b)", r"\1 ", words)


def _names_a_seizure(text: str) -> bool:
    if text.lower().startswith(("sz_", "sz-")):  # SzCORE's subtypes
        return not text.lower().endswith("free")
    words = re.sub(r"\d+", " ", _words(text))
    found = _SEIZURE.search(words)
    return bool(found and not _is_denied(words[: found.start()], words[found.end() :]))


def denies_a_seizure(text: str) -> bool:
    """Whether the type of a row, in a list of seizures, says that this one is none."""
    words = _words(text)
    is_other = re.search(
        r"\b(bckg|background|normal|baseline|none|art[ei]f\w*|(pre|post|inter)ictal)\b", words
    )
    return bool(is_other) or words in ("0", "0 0", "n") or _is_denied(words, "")


def _is_denied(before: str, after: str) -> bool:
    return bool(
        _DENIED_BEFORE.search(before) or _DENIED_AFTER.match(after) or _DENIED_ANYWHERE.search(before + after)
    )


def _beside(label: str, text: str) -> str | None:
    """The words that `text` has beside the user's `label`; None if the label does not apply to it."""
    own, words = _words(label), _words(text)
    if label.strip().casefold() == text.strip().casefold() or (own and own == words and not own.isdecimal()):
        return ""
    if not own or own.isdecimal():  # a code, which a spreadsheet may have given decimals
        return "" if re.fullmatch(rf"(\w+/)?\s*{re.escape(label.strip())}(\.0+)?", text.strip()) else None
    # Chinese and Japanese have no spaces, and German joins its words: Anfallsende.
    is_spaced = unicodedata.east_asian_width(own[0]) != "W"
    pattern = rf"\b{own}(s?(?=({_START}|{_END})\b)|\b|(?<!\d)(?=\d))" if is_spaced else own
    if not (found := re.search(pattern, words)):
        return None
    before, after = words[: found.start()], words[found.end() :]
    rest = f"{before} {after}".strip()
    # The label "onset" does not take in "sleep onset".
    is_only_an_edge = re.fullmatch(rf"{_START}|{_END}|on|off|over", own)
    return None if _is_denied(before, after) or (is_only_an_edge and _FILLER.sub("", rest).strip()) else rest


def _edge(words: str) -> Edge:
    words = re.sub(r"\d+", " ", words).strip()
    ends = re.search(rf"\b({_END})\b|(结束|結束|終了|\b(off|over))$", words)
    starts = re.search(rf"\b({_START})\b|(开始|開始|\bon)$", words)
    return None if bool(ends) == bool(starts) else "end" if ends else "start"
