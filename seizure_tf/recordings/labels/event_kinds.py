"""Which cell of a row tells what kind of event it is."""

import re
from pathlib import Path

from seizure_tf.errors import InputError
from seizure_tf.files import read_json
from seizure_tf.phrases import some_of
from seizure_tf.recordings.bids import sidecar
from seizure_tf.recordings.cells import is_missing
from seizure_tf.recordings.labels.event_cells import Row, Sheet, key_of
from seizure_tf.recordings.labels.wording import (
    Surety,
    denies_a_seizure,
    is_by_a_program,
    is_seizure,
    meaning,
)

_USUAL = ("eventtype", "trialtype", "description", "label", "type", "event", "annotation", "value")
_LIKE_A_TYPE = re.compile(r"^hed|type|label|annot|descr|marker|class|categ|condition|^(name|text|event)$")
_NEVER_A_TYPE = re.compile(
    r"onset|duration|end|offset|sample\w*|confidence|channels?|electrodes\w*|datetime|recordingduration|verdict"
    r"|responsetime|\w*file(name)?|recording|patient|\w*date|day|\w+:.*|"
)
_YES = ("1", "1.0", "yes", "y", "true", "x")
_YES_OR_NO = re.compile(r"(is|has)?(seizure|sz|ictal)(label|class|flag|present)?")
_LIST_OF_SEIZURES = re.compile(r"(seizures|seizure[ _-](times|list|diary|log))$", re.IGNORECASE)
_MAKER = re.compile(r"source|origin|annotator|author|creator|scorer|(created|marked)by")
_OUR_TYPES = ("sz", "bckg", "unsure", "unreviewed", "warning")
_NUMBER = re.compile(r"[-+]?[\d.,]+")
# A longer text beside a row's type is a remark, and may speak of a seizure without being one.
_MOST_WORDS_IN_A_TYPE = 4


class EventKinds:
    def __init__(self, sheet: Sheet, labels: tuple[str, ...]) -> None:
        self._sheet, self._labels = sheet, labels
        filled = [
            key
            for key in sheet.names
            if not _NEVER_A_TYPE.fullmatch(key)
            and (key == _USUAL[0] or any(not is_missing(row.cells[key]) for row in sheet.rows))
        ]
        named = [key for key in _USUAL if key in filled] + [key for key in filled if _LIKE_A_TYPE.search(key)]
        texts = [key for key in filled if any(_is_text(row.cells[key]) for row in sheet.rows)]
        self._flag = next((key for key in filled if _YES_OR_NO.fullmatch(key) and _is_flag(sheet, key)), None)
        # The name of a time column, of the type column or of the file may say what every row is.
        has_type = named or any(is_seizure(row.cells[key]) for row in sheet.rows for key in texts)
        is_listing = not has_type and bool(_LIST_OF_SEIZURES.search(Path(sheet.path).stem))
        self._by_times = is_listing or any(is_seizure(sheet.names.get(key, "")) for key in ("onset", "end"))
        self._all_seizures = self._by_times or (
            bool(named) and all(is_seizure(sheet.names[key]) for key in named)
        )
        if not set(named) & set(texts) and not self._all_seizures:
            named = texts + named
        self.columns = list(dict.fromkeys(named))
        """Their keys, the most telling first."""
        self._remarks = [key for key in texts if key not in named[:1]]
        self._doubtful: list[str] = []
        if sheet.rows and not (self.columns or self._flag or self._all_seizures):
            raise InputError(
                f"{sheet.path} has no column that tells a seizure from any other event. Add the column "
                "eventType, with sz in the row of each seizure."
            )
        has_codes = any(_NUMBER.fullmatch(row.cells[key]) for row in sheet.rows for key in self.columns[:1])
        self._levels = _levels(Path(sheet.path)) if has_codes else {}

    def of(self, row: Row) -> str:
        """Empty for a row that lacks the eventType which its table demands."""
        if self._flag:
            kind = _OUR_TYPES[0] if row.cells[self._flag].lower() in _YES else f"{self._flag}: no"
        elif self._all_seizures:
            types = [cell for key in self.columns if not is_missing(cell := row.cells[key])]
            others = (t for t in types if denies_a_seizure(t) or is_by_a_program(t) or t in _OUR_TYPES)
            kind = next(others, _OUR_TYPES[0] if types or self._by_times else "n/a")
        else:
            kind = self._typed(row)
        makers = (cell for key, cell in row.cells.items() if _MAKER.fullmatch(key) and is_by_a_program(cell))
        return next((f"{kind} ({maker})" for maker in makers if meaning(kind, self._labels)), kind)

    def _typed(self, row: Row) -> str:
        cells = [
            (key, self._levels.get((key, cell), cell) if not meaning(cell, self._labels) else cell)
            for key in self.columns
            if not is_missing(cell := row.cells[key])
        ]
        if not cells and (row.fault or (self.columns[0] == _USUAL[0] and not row.cells[_USUAL[0]])):
            return ""
        first = cells[0][1] if cells else "n/a"
        if first.lower() in _OUR_TYPES:
            return first.lower()
        for key, cell in cells:
            found = meaning(cell, self._labels)
            is_type = key.startswith("hed") or len(cell.split()) <= _MOST_WORDS_IN_A_TYPE
            if found and (cell == first or found.is_own or (is_type and found.surety == Surety.PLAIN)):
                return self._with_edge(cell, cells)
        remarks = [row.cells[key] for key in self._remarks]
        if own := [cell for cell in remarks if (found := meaning(cell, self._labels)) and found.is_own]:
            return own[0]
        if any(map(is_seizure, remarks)):
            self._doubtful.append(str(row.number))
        return first

    def _with_edge(self, kind: str, cells: list[tuple[str, str]]) -> str:
        """One column may say seizure, and the next onset or offset."""
        own = meaning(kind, self._labels)
        edges = (cell for _, cell in cells if (found := meaning(cell, self._labels)) and found.edge)
        edge = next(edges, None) if own and not own.edge else None
        return f"{kind} {edge}" if edge else kind

    def notes(self) -> list[str]:
        if not self._doubtful:
            return []
        return [
            f"{self._sheet.path}, line {some_of(self._doubtful)}: a remark speaks of a seizure, but the "
            f"column {self._sheet.names[self.columns[0]]} does not, so it is not counted. "
            "To count it, give the remark with --seizure-label."
        ]


def _is_flag(sheet: Sheet, key: str) -> bool:
    """A column of ones alone may be the number of each recording's first seizure, and means the same."""
    return all(row.cells[key].lower() in (*_YES, "0", "0.0", "no", "n", "false", "") for row in sheet.rows)


def _is_text(cell: str) -> bool:
    return not is_missing(cell) and not _NUMBER.fullmatch(cell)


def _levels(table: Path) -> dict[tuple[str, str], str]:
    """What BIDS's events.json says that each code of a column stands for."""
    path = sidecar(table, "events.json")
    described = read_json(path) if path else {}
    return {
        (key_of(column), code): text
        for column, facts in (described.items() if isinstance(described, dict) else ())
        if isinstance(facts, dict) and isinstance(facts.get("Levels"), dict)
        for code, text in facts["Levels"].items()
        if isinstance(text, str) and _NUMBER.fullmatch(code)
    }
