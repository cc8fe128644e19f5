"""A cross-validated detector in int8, through `detect` and the event matching of `score`, as Markdown tables.

seizure-tf train context-cnn --data scalp --folds 4 --out runs/folds
python -m benchmarks.detector runs/folds scalp

Each recording goes to the fold that held its patient out, at that fold's own threshold.
"""

import argparse
import logging
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy.signal import butter, sosfiltfilt, square

from seizure_tf import Detection, ExportedModel, detect, export_run, load_model, load_run
from seizure_tf.detection.parts import select_windows
from seizure_tf.detection.sweep import ProbabilitySeries
from seizure_tf.scoring.event_metrics import EventCounts, count_events, pooled
from seizure_tf.simulation import waveforms
from seizure_tf.training.context.trainer import lead_of
from seizure_tf.training.detector.corpus import Labelled, open_corpus

RATES = (1, 5)
MONTAGES = {"10-20": range(13, 99), "6 to 12": range(6, 13), "2 to 5": range(2, 6), "1": range(1, 2)}
SUBSETS = {
    "Eight channels": ("FP1-F7", "F7-T7", "T7-P7", "C3-P3", "FP2-F8", "F8-T8", "T8-P8", "C4-P4"),
    "Four temporal channels": ("F7-T7", "T7-P7", "F8-T8", "T8-P8"),
    "T7-P7 alone": ("T7-P7",),
}
CUT_S, WARD_RECORDINGS, WARD_S = 10, 40, (60, 60)
# A cut is plain where so many channels have this many times their earlier amplitude from 2 to 12 Hz.
PLAIN_CHANNELS, PLAIN_RISE = 3, 3
LED, PLAIN = "After the same patient's EEG", "Its strongest 10 s, where they are plain"

Case = tuple[Labelled, Detection, float, float]
"""A recording, what was detected in a signal made from it, and its seizure's onset and end there."""


def samples_of(part: Labelled, whole: Sequence[Labelled]) -> np.ndarray:
    """`[n_chans, n_samples]` as recorded, in the detector's montage."""
    recording = next(r for r in whole if r.sha == part.sha)
    signal, first_s = recording.signal, (part.offset - recording.offset) / part.sfreq
    samples = signal.montage.combine(dict(zip(signal.montage.sources, raw_rows(recording), strict=True)))
    return samples[
        :, round(first_s * signal.sfreq) : round((first_s + part.reference.duration_s) * signal.sfreq)
    ]


def raw_rows(recording: Labelled) -> np.ndarray:
    return np.vstack([block.samples for block in recording.signal.blocks(raw=True)]).T


def band_power(samples: np.ndarray, sfreq: float) -> np.ndarray:
    return sosfiltfilt(butter(2, (2, 12), "bandpass", fs=sfreq, output="sos"), samples) ** 2


def run_on(samples: np.ndarray, like: Labelled, model: ExportedModel) -> Detection:
    return detect(samples.T, model, sfreq=like.signal.sfreq, unit="uV", channels=like.channels)


def counts_of(case: Case) -> EventCounts:
    """An alarm that rose before the seizure's onset earns nothing, though SzCORE would credit it."""
    recording, found, onset_s, end_s = case
    events = [event for event in found.events if event.alarm_s > onset_s]
    reference = replace(
        recording.reference, duration_s=found.duration_s, seizures=[(onset_s, end_s)], unscored=()
    )
    return count_events(reference, [(e.onset_s, e.end_s) for e in events], [e.alarm_s for e in events], ())


def restarted(case: Case) -> Case:
    """The event rule starts afresh at the onset, so that an alarm in the lead does not hide the seizure's."""
    recording, found, onset_s, end_s = case
    return recording, select_windows(found, found.starts_s >= onset_s).at(), onset_s, end_s


def seizure_row(title: str, cases: Sequence[Case]) -> str:
    cells = []
    for chosen in (cases, [case for case in cases if case[0].reference.source == "siena"]):
        metrics = pooled([counts_of(case) for case in chosen])
        delay_s = metrics["delay"]["median_s"]
        cells += [f"{metrics['n_found']} of {len(chosen)}", "" if delay_s is None else f"{delay_s:g} s"]
    return f"| {title} | {' | '.join(cells)} |"


def alarm_row(title: str, results: Sequence[tuple[Labelled, Detection]]) -> str:
    counts = [
        ProbabilitySeries.of(found, r.reference).counts(found.detector.threshold) for r, found in results
    ]
    metrics = pooled(counts)
    low, high = metrics["false_alarms_interval"]
    rate = f"{metrics['false_alarms_per_day']:.1f} ({low:.1f}–{high:.1f})"
    return (
        f"| {title} | {metrics['n_false']} in {sum(c.background_s for c in counts) / 3600:.1f} h | {rate} |"
    )


def with_channels(found: Detection, names: Sequence[str]) -> Detection:
    """Channels are classified apart, so a smaller montage needs only the event rule again."""
    columns = [found.channels.index(name) for name in names]
    return replace(
        found, channels=tuple(names), channel_probabilities=found.channel_probabilities[:, columns]
    ).at()


def ward_conditions(
    rng: np.random.Generator, x: np.ndarray, sfreq: float
) -> dict[str, Callable[[], np.ndarray]]:
    """Each makes the signal under one condition, from real EEG `[18, n_samples]`."""
    t, n = np.arange(x.shape[1]) / sfreq, len(x)

    def field(least: float, most: float) -> np.ndarray:
        return rng.uniform(least, most) * rng.uniform(0.3, 1, (n, 1)) * rng.choice((-1, 1), (n, 1))

    def some(n_chans: int) -> np.ndarray:
        return rng.permutation(n)[:, None] < n_chans

    def noise(least: float, most: float) -> np.ndarray:
        return rng.normal(0, rng.uniform(least, most), x.shape)

    return {
        "Unchanged": lambda: x,
        "Unplugged": lambda: noise(2, 10) + field(20, 500) * np.sin(2 * np.pi * 50 * t),
        "Shorted": lambda: noise(0.3, 1),
        "Overloaded": lambda: noise(1, 2) + rng.uniform(400, 3000) * waveforms.overload(rng, 1, t),
        "Calibration wave": lambda: noise(1, 2) + 50 * square(2 * np.pi * rng.choice((0.5, 1, 2, 3, 5)) * t),
        "Three channels are ECG": lambda: x + some(3) * field(150, 300) * waveforms.ecg(rng, 1, t, (55, 120)),
        "ECG pickup at 150 a minute": lambda: x + field(8, 50) * waveforms.ecg(rng, 1, t, (150, 150)),
        "Photic driving": lambda: x + some(6) * field(10, 40) * waveforms.photic_driving(rng, 1, t),
        "A machine's rhythm": lambda: x + field(10, 60) * waveforms.machine(rng, 1, t),
        "Periodic discharges": lambda: x + some(8) * field(20, 70) * waveforms.periodic_discharges(rng, 1, t),
        "Tooth-brushing": lambda: x + some(8) * field(30, 90) * waveforms.tooth_brushing(rng, 1, t),
        "Patting": lambda: x + some(6) * field(30, 90) * waveforms.patting(rng, 1, t),
        "An absence of 6 s": lambda: x + field(60, 150) * waveforms.absences(rng, 1, t) * (abs(t - 20) < 3),
    }


def ward_rows(recordings: Sequence[Labelled], model_of: dict[str, ExportedModel]) -> Iterator[str]:
    """A minute of real EEG, then a minute under each condition."""
    rng, alarms, lost = np.random.default_rng(0), {}, {}
    full = [r for r in recordings if r.n_chans == 18 and r.background_s >= sum(WARD_S)]
    for recording in (full[i] for i in rng.permutation(len(full))[:WARD_RECORDINGS]):
        sfreq = recording.signal.sfreq
        before, during, _ = np.hsplit(
            samples_of(recording, recordings), np.round(np.cumsum(WARD_S) * sfreq).astype(int)
        )
        for name, make in ward_conditions(rng, during, sfreq).items():
            found = run_on(np.hstack([before, make()]), recording, model_of[recording.reference.name])
            alarms.setdefault(name, []).append(any(event.alarm_s > WARD_S[0] for event in found.events))
            lost.setdefault(name, []).append((found.quality[found.times_s > WARD_S[0]] > 0).mean())
    for name, own in alarms.items():
        yield f"| {name} | {sum(own)} of {len(own)} | {np.mean(lost[name]):.0%} |"


def print_table(heads: Sequence[str], rows: Sequence[str]) -> None:
    print(f"\n| {' | '.join(heads)} |", "|---" * len(heads) + "|", *rows, sep="\n", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", type=Path)
    parser.add_argument("data", type=Path)
    arguments = parser.parse_args()
    model_of = {}
    for folder in sorted((arguments.run / "folds").iterdir()):
        run, file = load_run(folder), folder / "int8.tflite"
        model = load_model(file if file.exists() else export_run(run, "int8", out=file).file)
        print(f"Fold {folder.name}: threshold {model.metadata.threshold}, {model.metadata.event_rule}")
        model_of |= dict.fromkeys(run.record["split"]["test"]["recordings"], model)
    recordings = open_corpus([arguments.data], 64.0).recordings

    cases: dict[str, list[Case]] = {}
    for recording in (r for r in recordings if r.reference.seizures and r.reference.seizures[0][1] >= 10):
        model, sfreq, end_s = (
            model_of[recording.reference.name],
            recording.signal.sfreq,
            recording.reference.seizures[0][1],
        )
        own = samples_of(recording, recordings)
        lead = np.hstack(
            [own[:, :0], *(samples_of(part, recordings) for part in lead_of(recording, recordings))]
        )
        signals: dict[str, Any] = {
            LED: (lead, own, end_s),
            "Without a baseline": (own[:, :0], own, end_s),
        }
        signals["At a tenth of the gain"] = (lead / 10, own / 10, end_s)
        if lead.shape[1] >= 30 * sfreq and end_s >= 2 * CUT_S:
            ictal, n = own[:, : round(end_s * sfreq)], round(CUT_S * sfreq)
            energy = band_power(ictal, sfreq).sum(axis=0).cumsum()
            cut = ictal[:, (energy[n:] - energy[:-n]).argmax() :][:, :n]
            signals["Its strongest 10 s"] = (lead, np.hstack([cut, lead[:, -2 * n :]]), CUT_S)
            during, before = (np.median(band_power(x, sfreq), axis=1) for x in (cut, lead))
            if (during >= PLAIN_RISE**2 * before).sum() >= PLAIN_CHANNELS:
                signals[PLAIN] = signals["Its strongest 10 s"]
        for title, (before, samples, duration_s) in signals.items():
            found, onset_s = run_on(np.hstack([before, samples]), recording, model), before.shape[1] / sfreq
            cases.setdefault(title, []).append((recording, found, onset_s, onset_s + duration_s))
    led = cases[LED]
    for title in (LED, PLAIN):
        cases[f"{title}; rule restarted"] = list(map(restarted, cases[title]))
    for title, names in SUBSETS.items():
        cases[title] = [(r, with_channels(found, names), *span) for r, found, *span in led]
    for rate in RATES:
        cases[f"At {rate:g} a day"] = [
            (r, found.at(false_alarms_per_day=rate), *span) for r, found, *span in led
        ]
    heads = ["Seizures of 10 s or more", "Found", "Median delay", "Of `siena`", "Median delay"]
    print_table(heads, [seizure_row(*item) for item in cases.items()])
    n_early = sum(any(e.alarm_s <= onset_s for e in found.events) for _, found, onset_s, _ in led)
    n_open = sum(any(e.alarm_s <= onset_s < e.end_s for e in found.events) for _, found, onset_s, _ in led)
    print(f"\n{sum(case[2] > 0 for case in led)} had a lead: {n_early} with an alarm, {n_open} still open.")
    patients = sorted({case[0].reference.patient for case in led})
    print_table(
        ["Patient", *heads[1:]],
        [seizure_row(p, [c for c in led if c[0].reference.patient == p]) for p in patients],
    )

    quiet = [r for r in recordings if r.background_s and not r.reference.seizures]
    results = [(r, detect(r.signal.recording, model_of[r.reference.name])) for r in quiet]
    assert not any(found.in_training_data for _, found in results)
    groups = {title: [(r, d) for r, d in results if r.n_chans in sizes] for title, sizes in MONTAGES.items()}
    for source in sorted({r.reference.source for r in quiet}):
        groups[f"`{source}`"] = [(r, d) for r, d in results if r.reference.source == source]
    for title, names in SUBSETS.items():
        groups[f"10-20: {title}"] = [(r, with_channels(d, names)) for r, d in groups["10-20"]]
    for rate in RATES:
        groups[f"10-20 at {rate:g} a day"] = [
            (r, d.at(false_alarms_per_day=rate)) for r, d in groups["10-20"]
        ]
    print_table(
        ["Background", "False alarms", "A day"], [alarm_row(*item) for item in groups.items() if item[1]]
    )
    print_table(
        ["Simulated on real EEG", "Recordings with an alarm", "No signal"],
        list(ward_rows(recordings, model_of)),
    )


if __name__ == "__main__":
    logging.disable(logging.WARNING)  # the same few, for every recording
    main()
