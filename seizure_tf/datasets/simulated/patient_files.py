"""A simulated patient, written as EDF files and a summary in CHB-MIT's layout, with its quirks.

The quirks: gaps of a few seconds between files and one of two hours; clock hours past 24; a repeated T8-P8;
dummy channels and another order half-way; a file name with a plus; numbered and unnumbered seizure lines; and
two seizures so close that they count as one.
"""

import datetime
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path

import numpy as np
from numpy.random import Generator

from seizure_tf.datasets.locations import cache_root
from seizure_tf.errors import InputError
from seizure_tf.files import PathLike, atomic_path, read_json, write_json, write_text
from seizure_tf.progress import progress
from seizure_tf.recordings.channels.montage import BIPOLAR_18
from seizure_tf.simulation.patient_signal import ELECTRODES, SFREQ, Floats, draw_head, potentials

FORMAT_VERSION = 1
MARKER = "simulated.json"
"""Lies beside the recordings. It marks them, and whatever is trained on them, as simulated."""

_FILE_S = 3600
_LONG_GAP_S = 7200
_FIRST_START = datetime.datetime(2076, 11, 6, 21, 42, 54)
_RANGE_UV, _DIGITAL_RANGE = 800.0, (-2048, 2047)

_EXTRA = ("P7-T7", "T7-FT9", "FT9-FT10", "FT10-T8", "T8-P8")
_FIRST_CHANNELS = (*BIPOLAR_18, *_EXTRA)
_LATER_CHANNELS = (
    *BIPOLAR_18[:4], "-", *BIPOLAR_18[4:8], "-", *BIPOLAR_18[16:], "-", *BIPOLAR_18[8:16], ".", *_EXTRA,
)  # fmt: skip


@dataclass(frozen=True)
class Simulation:
    """The settings of `simulated_patient`.

    Parameters
    ----------
    hours : int, default 6
        How many files of one hour to write.
    n_seizures : int, default 4
        From 1 to `hours`.
    planted : bool, default True
        Whether the focus grows louder in the 30 minutes before each onset. There is drift either way.
    seed : int, default 0
        Each seed is another patient.

    Examples
    --------
    >>> seizure_tf.Simulation(hours=2, n_seizures=1, seed=7).name
    'planted07'
    """

    hours: int = 6
    n_seizures: int = 4
    planted: bool = True
    seed: int = 0

    def __post_init__(self) -> None:
        if not 1 <= self.n_seizures <= self.hours or self.seed < 0:
            raise InputError(f"{self} needs from one seizure to one an hour, and a seed of 0 or more.")

    @property
    def name(self) -> str:
        return f"{'planted' if self.planted else 'drift'}{self.seed:02d}"


@dataclass(frozen=True)
class _File:
    name: str
    start_s: int
    channels: tuple[str, ...]
    seizures: list[tuple[int, int]]
    """Seconds from the file's start."""


def simulated_patient(simulation: Simulation | None = None, folder: PathLike | None = None) -> Path:
    """Write a simulated patient in CHB-MIT's layout: 23 bipolar channels at 256 Hz, about 42 MB an hour.

    Parameters
    ----------
    simulation : Simulation, optional
        By default, six hours with four seizures.
    folder : path, optional
        By default, in the user's cache. Files that are already there are kept.

    Returns
    -------
    Path
        The folder, with EDF files and a summary of their seizures.

    Examples
    --------
    >>> folder = seizure_tf.simulated_patient(seizure_tf.Simulation(hours=1, n_seizures=1), "patient")
    >>> sorted(file.name for file in folder.iterdir())
    ['planted00-summary.txt', 'planted00_01.edf', 'simulated.json']
    """
    simulation = simulation or Simulation()
    size = f"{simulation.hours}h-{simulation.n_seizures}"
    target = Path(folder or cache_root() / "simulated" / f"v{FORMAT_VERSION}-{size}" / simulation.name)
    marker = {"format_version": FORMAT_VERSION, **asdict(simulation)}
    if (target / MARKER).exists():
        is_foreign = read_json(target / MARKER) != marker
    else:
        is_foreign = target.is_file() or any(not p.name.startswith(".") for p in target.glob("*"))
    if is_foreign:
        raise InputError(f"{target} already holds something else. Choose a new or an empty folder.")
    files = _plan_files(simulation, np.random.default_rng([simulation.seed, 0]))
    summary = target / f"{simulation.name}-summary.txt"
    missing = [file for file in files if not (target / file.name).exists()]
    if missing or not summary.exists():
        write_json(target / MARKER, marker)
        seizures = [(file.start_s + a, file.start_s + b) for file in files for a, b in file.seizures]
        rng = np.random.default_rng([simulation.seed, 1])
        head = draw_head(rng, files[-1].start_s + _FILE_S, seizures, simulation.planted)
        with progress(f"Simulating {simulation.name}", len(missing)) as advance:
            for file in missing:
                rng = np.random.default_rng([simulation.seed, 2, file.start_s])
                _write_edf(target / file.name, file, potentials(head, rng, file.start_s, _FILE_S))
                advance()
        write_text(summary, _summary(files))
    return target


def _plan_files(simulation: Simulation, rng: Generator) -> list[_File]:
    seizures: list[list[tuple[int, int]]] = [[] for _ in range(simulation.hours)]
    previous_s = 0
    for number, hours in enumerate(np.array_split(np.arange(simulation.hours), simulation.n_seizures)):
        hour = int(rng.choice(hours))
        # At least 40 minutes after the last one, so that every seizure has its whole pre-ictal period.
        onset_s = int(rng.integers(max(previous_s + 2400 - hour * _FILE_S, 0), _FILE_S - 400))
        seizures[hour].append((onset_s, onset_s + int(rng.integers(30, 90))))
        if number == 0:
            seizures[hour].append((onset_s + 300, onset_s + 340))
        previous_s = hour * _FILE_S + seizures[hour][-1][1]

    later_hours = range(simulation.hours // 2 + 1, simulation.hours)
    after_long_gap = next((h for h in later_hours if all(a > 1800 for a, _ in seizures[h])), None)
    files, start_s, number = [], 0, 1
    for hour in range(simulation.hours):
        if hour == after_long_gap:
            start_s, number = start_s + _LONG_GAP_S, number + _LONG_GAP_S // _FILE_S
        suffix, number = ("01+", number - 1) if hour == 1 else (f"{number:02d}", number)
        channels = _FIRST_CHANNELS if hour <= simulation.hours // 2 else _LATER_CHANNELS
        files.append(_File(f"{simulation.name}_{suffix}.edf", start_s, channels, seizures[hour]))
        start_s, number = start_s + _FILE_S + int(rng.integers(3, 12)), number + 1
    return files


def _write_edf(path: Path, file: _File, scalp: Floats) -> None:
    import edfio

    by_electrode = dict(zip(ELECTRODES, scalp, strict=True))
    step_uv = _RANGE_UV / -_DIGITAL_RANGE[0]
    range_uv = (-_RANGE_UV, _RANGE_UV - step_uv)
    as_signal = partial(edfio.EdfSignal.from_digital, physical_range=range_uv, digital_range=_DIGITAL_RANGE)
    signals = []
    for label in file.channels:
        if label in ("-", "."):
            steps = np.zeros(scalp.shape[1], np.int16)
        else:
            first, second = label.split("-")
            exact = (by_electrode[first] - by_electrode[second]) / step_uv
            steps = np.rint(exact, out=exact).clip(*_DIGITAL_RANGE).astype(np.int16)
        signals.append(as_signal(steps, SFREQ, label=label, physical_dimension="uV"))
    start = _FIRST_START + datetime.timedelta(seconds=file.start_s)
    recording = edfio.Recording(startdate=start.date(), equipment_code="simulated")
    edf = edfio.Edf(signals, recording=recording, starttime=start.time(), data_record_duration=1)
    with atomic_path(path) as temporary:
        edf.write(temporary)


def _summary(files: list[_File]) -> str:
    lines, channels = [f"Data Sampling Rate: {SFREQ} Hz", "*" * 25, ""], None
    for file in files:
        if file.channels != channels:
            title = "Channels changed:" if channels else "Channels in EDF Files:"
            channels = file.channels
            lines += [title, "*" * len(title), *(f"Channel {i}: {c}" for i, c in enumerate(channels, 1)), ""]
        start = _FIRST_START + datetime.timedelta(seconds=file.start_s)
        hour = start.hour + (24 if start.hour < 2 else 0)
        lines += [
            f"File Name: {file.name}",
            f"File Start Time: {hour}:{start:%M:%S}",
            f"File End Time: {hour + _FILE_S // 3600}:{start:%M:%S}",
            f"Number of Seizures in File: {len(file.seizures)}",
        ]
        for number, (onset_s, end_s) in enumerate(file.seizures, 1):
            name = f"Seizure {number}" if len(file.seizures) > 1 else "Seizure"
            lines += [f"{name} Start Time: {onset_s} seconds", f"{name} End Time: {end_s} seconds"]
        lines.append("")
    return "\n".join(lines)
