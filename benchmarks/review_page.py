"""The size of the review page, and the time that Chromium takes to open it: python -m benchmarks.review_page

The recording is simulated, with 19 channels at 256 Hz. Its events are placed, not detected: they last from
10 s to 5 minutes, and ten missed seizures and ten near misses lie between them.
"""

import argparse
import statistics
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import numpy as np

from benchmarks.detect import SFREQ, background_eeg
from seizure_tf import Detection, Event, detect, write_detection_report
from seizure_tf.intervals import Period
from seizure_tf.recordings.recording import Annotation
from tests.review.browser import chromium, open_tab

N_CHANS = 19


def placed_detection(hours: float, n_events: int) -> Detection:
    piece, duration_s = background_eeg(n_chans=N_CHANS), 3600 * hours
    short = detect(piece[:, : 20 * SFREQ], sfreq=SFREQ, unit="uV", channels=[f"X{n}" for n in range(N_CHANS)])
    apart_s = duration_s / n_events
    onsets_s = apart_s * (np.arange(n_events) + 0.1)
    events = tuple(
        Event("seizure", onset_s, min(length_s, apart_s / 4), 0.9, short.channels[:3], onset_s + 8)
        for onset_s, length_s in zip(onsets_s, np.geomspace(10, 300, n_events), strict=True)
    )
    times_s = np.arange(short.detector.window_s, duration_s)
    probabilities = np.random.default_rng(0).uniform(0, 0.02, len(times_s))
    probabilities[(onsets_s[:10] + 0.7 * apart_s).astype(int)] = 0.9 * short.detector.threshold
    recording = replace(
        short.signal.recording,
        spans=(Period(0, duration_s),),
        source=lambda indices, start, stop: piece[list(indices)][:, np.arange(start, stop) % piece.shape[1]],
        annotations=tuple(Annotation(onset_s + apart_s / 2, 40, "seizure") for onset_s in onsets_s[:10]),
    )
    return replace(
        short,
        events=events,
        duration_s=duration_s,
        times_s=times_s,
        probabilities=probabilities,
        channel_probabilities=np.repeat(probabilities[:, None], N_CHANS, 1),
        starts_s=times_s - short.detector.window_s,
        signal=replace(short.signal, recording=recording),
    )


def seconds_to_open(path: Path, n_runs: int) -> list[float]:
    """From a new tab until the frame after the first page of EEG."""
    times_s = []
    with chromium() as browser:
        for _ in range(n_runs):
            began = time.perf_counter()
            tab, noise = open_tab(browser, path)
            tab.wait_for_selector("canvas[width]")
            tab.evaluate("new Promise(done => requestAnimationFrame(() => setTimeout(done)))")
            times_s.append(time.perf_counter() - began)
            if noise:
                raise SystemExit(f"The page reported: {noise}")
            tab.close()
    return times_s


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hours", type=float, default=24)
    parser.add_argument("--events", type=int, default=50)
    parser.add_argument("--runs", type=int, default=5)
    arguments = parser.parse_args()
    detection = placed_detection(arguments.hours, arguments.events)
    with tempfile.TemporaryDirectory() as folder:
        path, began = Path(folder, "review.html"), time.perf_counter()
        write_detection_report(detection, path)
        writing_s, times_s = time.perf_counter() - began, seconds_to_open(path, arguments.runs)
        print(f"Written in {writing_s:.1f} s: {path.stat().st_size / 1e6:.1f} MB.")
        print(f"Entries without traces: {path.read_text('utf-8').count('(no traces)')}.")
    print(f"Opens in {statistics.median(times_s):.2f} s, and in {max(times_s):.2f} s at the slowest.")


if __name__ == "__main__":
    main()
