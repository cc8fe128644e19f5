"""Whether planning and scoring grow with their input and no faster: python -m benchmarks.scale

It times `detect`'s plan for a flat folder whose outputs all exist, `score` on that folder, and `score` on one
recording with as many seizures and events as there are files. Times are those of the processor.
"""

import argparse
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

from seizure_tf import default_detector, score
from seizure_tf.detection.outputs import plan_outputs
from seizure_tf.recordings.labels.events_tsv import EventRow, EventTable, format_events
from tests.detection.signals import eeg, write_edf


def seconds(work: Callable[[], object]) -> float:
    began = time.process_time()
    work()
    return time.process_time() - began


def measure(root: Path, count: int) -> tuple[float, float, float]:
    ward, found = root / "ward", root / "found"
    recording = write_edf(ward / "0.edf", eeg(1)).read_bytes()
    found.mkdir()
    for number in range(count):
        (ward / f"{number}.edf").write_bytes(recording)
        (found / f"{number}_detections.tsv").write_text(format_events(EventTable([], 1)))
    # 120 s apart, so that SzCORE's rules join none of them.
    for name, late_s in (("labels.tsv", 0), ("events.tsv", 5)):
        rows = [EventRow(120 * number + late_s, 20) for number in range(count)]
        (root / name).write_text(format_events(EventTable(rows, 120 * count)))
    return (
        seconds(lambda: plan_outputs([ward], str(found), None, default_detector())),
        seconds(lambda: score(ward, found)),
        seconds(lambda: score(root / "labels.tsv", root / "events.tsv")),
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--counts", type=int, nargs="+", default=[2000, 20_000])
    for count in parser.parse_args().counts:
        with tempfile.TemporaryDirectory() as folder:
            times_s = measure(Path(folder), count)
        print(
            "{}: planning {:.1f} s, scoring files {:.1f} s, scoring events {:.1f} s".format(count, *times_s)
        )


if __name__ == "__main__":
    main()
