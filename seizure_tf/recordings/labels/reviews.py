"""Reviews: a reader's verdicts in `NAME_review.tsv`, laid over the recording's own labels.

The table has SzCORE's columns and these:

- `verdict`: `seizure`, `rejected` or `unsure`; `seen` for pages that the reader turned; else `n/a`. Rows
  without a verdict are copies of the labels, and count only where those are no longer at hand.
- `entryOnset`, `entryEnd`: the edges of the event or labelled seizure that a verdict is about, before the
  reader moved them.
- `recordingChecksum`: tells two recordings of equal length apart.

`review/viewer/verdicts.js` writes it.
"""

import math
import os
import re
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from seizure_tf.errors import InputError
from seizure_tf.intervals import Interval, merged, overlaps, without
from seizure_tf.recordings.cells import is_missing
from seizure_tf.recordings.checksum import recording_sha
from seizure_tf.recordings.labels.labels import ROUNDING_S, Labels
from seizure_tf.recordings.labels.sheet import read_sheet
from seizure_tf.recordings.labels.wording import is_seizure
from seizure_tf.recordings.recording import Recording, Span
from seizure_tf.recordings.text import bad_line, names_in, while_unchanged

READER_NAME = r"\w(?:[\w .-]{0,38}\w)?"
# A browser numbers a second download of one name.
REVIEW_NAME = re.compile(rf"(?P<stem>.+)_review(?:-(?P<reader>{READER_NAME}))?(?: ?\(\d+\))?\.tsv")
VERDICTS = ("seizure", "rejected", "unsure")
MARGIN_S = 30
"""Around an event that is unsure or has no verdict, this much time may still be part of a seizure."""

_SAME_DURATION_S = 2


@dataclass(frozen=True)
class Verdict:
    onset_s: float
    end_s: float
    verdict: str
    entry: Interval | None
    """What it is about. None for a seizure that the reader added."""

    @property
    def span(self) -> Interval:
        return self.onset_s, self.end_s

    def is_about(self, span: Interval) -> bool:
        return self.entry is not None and overlaps(span, [self.entry], ROUNDING_S)


@dataclass(frozen=True)
class Review:
    """One reader's, of one recording."""

    verdicts: tuple[Verdict, ...] = ()
    seen: tuple[Interval, ...] = ()
    background: tuple[Interval, ...] = ()
    """The part of `seen` that lies clear of all that is, or may be, a seizure."""
    copied_seizures: tuple[Interval, ...] = ()
    copied_background: tuple[Interval, ...] = ()
    duration_s: float | None = None

    def spans(self, *verdicts: str) -> list[Interval]:
        return [one.span for one in self.verdicts if one.verdict in verdicts]


def review_stem(path: Path) -> str:
    """`X` for `X.edf` or `X_eeg.edf`."""
    return re.sub(r"_i?eeg$", "", Path(path.name.removesuffix(".gz")).stem)


def review_name(stem: str, reader: str = "") -> str:
    return f"{stem}_review{f'-{reader}' if reader else ''}.tsv"


def review_files(path: Path) -> list[Path]:
    """The reviews beside a recording, whoever made them. The recording is not opened."""
    reviews = _listing(path.parent)[0]
    stems = _stems(path) if reviews else []
    return [path.with_name(name) for stem in stems for name in reviews.get(stem, ())]


def reviews_by_reader(path: Path) -> dict[str, Path]:
    """Each reader's newest review of a recording. The reader without a name is ""."""
    files = sorted(filter(Path.is_file, review_files(path)), key=lambda file: file.stat().st_mtime_ns)
    return {found["reader"] or "": file for file in files if (found := REVIEW_NAME.fullmatch(file.name))}


def _stems(path: Path) -> list[str]:
    """A report's download may begin with the folders: `sub-01_night_review.tsv` for `sub-01/night.edf`."""
    folders = Path(os.path.abspath(path)).parent.parts[1:]  # noqa: PTH100 (links keep their names)
    own = dict.fromkeys([review_stem(path), path.name])
    return ["_".join([*folders[first:], stem]) for stem in own for first in range(len(folders) + 1)]


@while_unchanged
def _listing(folder: Path) -> tuple[dict[str, list[str]], list[str]]:
    """The reviews in a folder by stem, and those that are for no file in it."""
    names, reviews = names_in(folder), defaultdict(list)
    for found in filter(None, map(REVIEW_NAME.fullmatch, names)):
        reviews[found["stem"]].append(found[0])
    others = {*(review_stem(Path(name)) for name in names), *names} if reviews else set()
    prefixes = [stem.removesuffix("x") for stem in _stems(folder / "x")]
    lost = [stem for stem in reviews if not any(stem.removeprefix(prefix) in others for prefix in prefixes)]
    return reviews, [reviews[stem][0] for stem in lost]


def read_review(path: Path, recording: Recording | None = None) -> Review:
    """Also reads the `NAME_events.tsv` that earlier versions saved. Refuses another recording's review."""
    sheet = read_sheet(path)
    if "verdict" not in sheet.names:
        raise InputError(f"{path} has no column verdict, so it is no review. Give it another name.")
    is_earlier = "entryonset" not in sheet.names
    verdicts, rows = [], defaultdict[str, list[Interval]](list)
    for row in sheet.rows:
        onset_s, length_s = sheet.seconds(row, "onset"), sheet.seconds(row, "duration")
        kind, verdict = row.cells.get("eventtype", ""), row.cells["verdict"].lower()
        if row.fault or onset_s is None or length_s is None or length_s < 0:
            raise bad_line(path, row.number, row.fault or "the onset or the duration is missing or negative")
        span, is_background = (onset_s, round(onset_s + length_s, 6)), kind.lower() == "bckg"
        if verdict in VERDICTS:
            first_s, last_s = sheet.seconds(row, "entryonset"), sheet.seconds(row, "entryend")
            entry = None if first_s is None or last_s is None else (first_s, last_s)
            verdicts.append(Verdict(*span, verdict, span if is_earlier else entry))
        elif verdict != "seen" and not is_missing(verdict):
            fix = f"Write {', '.join(VERDICTS)}, seen or n/a."
            raise bad_line(path, row.number, f"the verdict {verdict!r} is unknown", fix)
        elif verdict == "seen" or (is_earlier and is_background):
            rows["seen"].append(span)
            rows["background"] += [span] * is_background
        elif is_background or is_seizure(kind):
            rows["copied_background" if is_background else "copied_seizures"].append(span)
    duration_s = sheet.seconds(sheet.rows[0], "recordingduration") if sheet.rows else None
    if recording and duration_s:
        _check_recording(path, recording, duration_s, sheet.rows[0].cells.get("recordingchecksum", ""))
    return Review(tuple(verdicts), **{name: merged(rows[name]) for name in rows}, duration_s=duration_s)


def _check_recording(path: Path, recording: Recording, duration_s: float, checksum: str) -> None:
    """A recording that has only grown since its review, as the monitor's newest does, is the same one."""
    checksum = checksum.removeprefix("sha-") if checksum.startswith("sha-") else ""
    if checksum and checksum == recording_sha(recording):
        return
    if checksum and duration_s < recording.duration_s:
        spans = [Span(a, b - a) for a, b in without(recording.intervals, [(duration_s, math.inf)])]
        if spans and checksum == recording_sha(replace(recording, spans=tuple(spans))):
            return
    if abs(duration_s - recording.duration_s) > _SAME_DURATION_S:
        raise InputError(
            f"{path} reviews a recording of {duration_s:g} s (recordingDuration), and {recording.name} lasts "
            f"{recording.duration_s:g} s. Put the review beside its own recording."
        )
    if checksum:
        raise InputError(
            f"{path} reviews other samples than those of {recording.name}. Put it beside its own recording. "
            "If this is that recording exported again, delete the column recordingChecksum."
        )


def with_reviews(labels: Labels, path: Path, recording: Recording | None = None) -> Labels:
    """`labels` with the verdicts of every review beside `path`, the recording's, laid over them."""
    if recording and (lost := _listing(path.parent)[1]):
        note = f"{path.with_name(lost[0])} is not read: no recording in its folder has that name. Move it."
        labels = labels.noted(note)
    files = list(reviews_by_reader(path).values())
    return laid_over(labels, files, recording) if files else labels


def laid_over(labels: Labels, files: Sequence[Path], recording: Recording | None = None) -> Labels:
    """A review changes only the time that its reader read. Where readers disagree, the time is unsure."""
    reviews = [read_review(file, recording) for file in files]
    if not any(review.verdicts or review.seen for review in reviews):  # every verdict was taken back
        return labels
    origin = ", ".join(filter(None, [labels.origin, *(file.name for file in files)]))
    duration_s = labels.duration_s or reviews[0].duration_s
    if labels.origin is None:
        known = [span for review in reviews for span in review.copied_background]
        copied = merged(span for review in reviews for span in review.copied_seizures)
        labels = replace(labels, seizures=copied, unknown=without([(0, duration_s or math.inf)], known))

    verdicts = [one for review in reviews for one in review.verdicts]
    confirmed = [(one, review) for review in reviews for one in review.verdicts if one.verdict == "seizure"]
    disputed = [one for one, own in confirmed if any(_denies(r, one) for r in reviews if r is not own)]
    unchanged = [span for span in labels.seizures if not any(one.is_about(span) for one in verdicts)]
    seizures = merged([*unchanged, *(one.span for one, _ in confirmed if one not in disputed)])
    new_unsure = [one.span for one in verdicts if one.verdict == "unsure" or one in disputed]
    unsure = [*new_unsure, *(s for s in labels.unsure if not any(one.is_about(s) for one in verdicts))]
    rejected = [span for review in reviews for span in review.spans("rejected")]
    background = [span for review in reviews for span in review.background]
    margins = [(on_s - MARGIN_S, min(end_s + MARGIN_S, duration_s or end_s)) for on_s, end_s in new_unsure]
    unknown = [*without(labels.unknown, [*background, *rejected]), *without(margins, rejected), *unsure]
    notes = [f"The readers of {origin} disagree, and that time counts as unsure."] if disputed else []
    return replace(
        labels,
        seizures=seizures,
        origin=origin,
        unknown=tuple((a, b) for a, b in without(unknown, seizures) if b - a > ROUNDING_S),
        unsure=without(unsure, seizures),
        rejected=without([*labels.rejected, *rejected], [*seizures, *unknown]),
        notes=(*labels.notes, *notes),
        duration_s=duration_s,
        reviewed=True,
    )


def _denies(review: Review, seizure: Verdict) -> bool:
    """Whether this reader gave another verdict on the seizure, or paged through all of it and marked none."""
    own = [
        one.verdict
        for one in review.verdicts
        if overlaps(seizure.span, [one.span], ROUNDING_S) or (seizure.entry and one.is_about(seizure.entry))
    ]
    if own:
        return "seizure" not in own
    return seizure.end_s > seizure.onset_s and not without([seizure.span], review.background)
