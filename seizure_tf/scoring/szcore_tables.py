"""Tables that SzCORE's own reader accepts. It knows the rows `sz` and `bckg`, and fails on any other."""

import logging
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from pathlib import Path, PurePosixPath

from seizure_tf.errors import InputError
from seizure_tf.intervals import total_s
from seizure_tf.phrases import clock
from seizure_tf.recordings.labels.events_tsv import SEIZURE_TYPE, EventRow, EventTable, write_events
from seizure_tf.recordings.labels.wording import is_seizure
from seizure_tf.recordings.references import recording_stem
from seizure_tf.scoring.pairing import Pair

log = logging.getLogger(__name__)


def export_pairs(pairs: Sequence[Pair], folder: Path) -> None:
    """Write the two trees that SzCORE's evaluation takes, as `reference` and `detections`."""
    _check_new(folder)
    export_labels(pairs, folder / "reference")
    for pair in pairs:
        if pair.detections:
            rows = [replace(row, event_type=SEIZURE_TYPE) for row in pair.rows if is_seizure(row.event_type)]
            _write(pair, rows, folder / "detections")


def export_labels(pairs: Sequence[Pair], folder: Path) -> None:
    """Write each recording's seizures as `sub-*/NAME_events.tsv`, in a new folder."""
    _check_new(folder)
    for pair in pairs:
        _write(pair, (EventRow(onset_s, end_s - onset_s) for onset_s, end_s in pair.labels.seizures), folder)
    if unknown_s := sum(total_s(pair.labels.unknown) for pair in pairs):
        log.warning(f"SzCORE will take {clock(unknown_s)} of unreviewed or unsure time for background.")
    log.info(f"For SzCORE: {folder}")


def _check_new(folder: Path) -> None:
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"{folder} exists, and is not replaced. Give --export a new folder.")


def _write(pair: Pair, rows: Iterable[EventRow], folder: Path) -> None:
    """SzCORE looks only in folders named `sub-*`, and takes each for a patient."""
    place = PurePosixPath(pair.place)
    patient = re.sub(r"^sub-|\W", "", pair.reference.patient)
    subject = "" if place.parts[0].startswith("sub-") and place.parent.name else f"sub-{patient}"
    path = folder / subject / place.parent / f"{recording_stem(Path(place))}_events.tsv"
    write_events(path, EventTable(list(rows), pair.duration_s, pair.start))
