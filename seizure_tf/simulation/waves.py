"""The parts of simulated EEG. Each gives `n` samples of one channel, near unit size unless it says µV."""

from collections.abc import Callable

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

Wave = NDArray[np.float64]


def _shaped_noise(rng: Generator, n: int, sfreq: float, gain: Callable[[Wave], Wave]) -> Wave:
    frequencies = np.asarray(np.fft.rfftfreq(n, 1 / sfreq), np.float64)
    spectrum = np.fft.rfft(rng.standard_normal(n)) * gain(frequencies)
    spectrum[0] = 0
    noise = np.fft.irfft(spectrum, n)
    return noise / max(noise.std(), 1e-12)


def background(rng: Generator, n: int, sfreq: float, slope: float = 1.5) -> Wave:
    """Noise whose power falls as 1/f**slope above 1 Hz."""
    return _shaped_noise(rng, n, sfreq, lambda f: (1 + f**2) ** (-slope / 4) / np.sqrt(1 + (f / 45) ** 4))


def rhythm(rng: Generator, n: int, sfreq: float, centre_hz: float, width_hz: float = 1.0) -> Wave:
    """A rhythm that waxes and wanes, such as alpha."""
    return _shaped_noise(rng, n, sfreq, lambda f: 1 / (1 + ((f - centre_hz) / width_hz) ** 4))


def _bump(times_s: Wave, width_s: float) -> Wave:
    return np.exp(-0.5 * (times_s / width_s) ** 2)


def spikes(rng: Generator, n: int, sfreq: float, per_second: float) -> Wave:
    """Inter-ictal discharges at random times: a spike, then a slow wave."""
    times_s = np.arange(n) / sfreq
    wave = np.zeros(n)
    for at_s in rng.uniform(0, n / sfreq, rng.poisson(per_second * n / sfreq)):
        near = slice(max(int((at_s - 0.2) * sfreq), 0), int((at_s + 0.6) * sfreq))
        after_s = times_s[near] - at_s
        shape = _bump(after_s, rng.uniform(0.01, 0.025)) - 0.45 * _bump(after_s - 0.16, 0.07)
        wave[near] += rng.uniform(0.5, 1.3) * shape
    return wave


def seizure(rng: Generator, n: int, sfreq: float) -> Wave:
    """An ictal rhythm that slows and grows as it goes, from smooth to spike-and-wave in shape."""
    elapsed = np.linspace(0, 1, n)
    start_hz = rng.uniform(4, 12)
    hertz = start_hz * (rng.uniform(2, 0.8 * start_hz) / start_hz) ** elapsed
    phase = 2 * np.pi * np.cumsum(hertz * (1 + 0.08 * rhythm(rng, n, sfreq, 0.5))) / sfreq
    sharp = np.exp(rng.uniform(3, 14) * (np.cos(phase) - 1))
    wave = rng.uniform(0.3, 1) * np.sin(phase + rng.uniform(0, 2 * np.pi)) + rng.uniform(0.3, 3) * sharp
    envelope = (0.6 + 0.6 * elapsed) * np.exp(0.2 * rhythm(rng, n, sfreq, 0.2, 0.3))
    return rng.choice([-1, 1]) * envelope * (wave - wave.mean()) / max(wave.std(), 1e-12)


def _around(rng: Generator, n: int, sfreq: float) -> Wave:
    """Seconds from a random moment."""
    return np.arange(n) / sfreq - rng.uniform(0, n / sfreq)


def blink(rng: Generator, n: int, sfreq: float) -> Wave:
    """One blink with its overshoot, in µV."""
    times_s, width_s = _around(rng, n, sfreq), rng.uniform(0.04, 0.12)
    shape = _bump(times_s, width_s) - rng.uniform(0, 0.45) * _bump(times_s - 3 * width_s, 2 * width_s)
    return rng.choice([-1, 1]) * np.exp(rng.uniform(np.log(60), np.log(600))) * shape


def muscle(rng: Generator, n: int, sfreq: float) -> Wave:
    """A burst of muscle activity, such as a jaw clench, in µV."""
    corner_hz = rng.uniform(15, 40)
    noise = _shaped_noise(rng, n, sfreq, lambda f: f**2 / (f**2 + corner_hz**2))
    envelope = _bump(_around(rng, n, sfreq), rng.uniform(0.1, 1.5))
    return np.exp(rng.uniform(np.log(10), np.log(200))) * envelope * noise


def mains(rng: Generator, n: int, sfreq: float) -> Wave:
    """Hum at 50 or 60 Hz, in µV."""
    phase = 2 * np.pi * (rng.choice([50, 60]) * np.arange(n) / sfreq + rng.uniform())
    return np.exp(rng.uniform(np.log(2), np.log(40))) * np.sin(phase)


def electrode_pop(rng: Generator, n: int, sfreq: float) -> Wave:
    """A jump that dies away, in µV."""
    times_s = _around(rng, n, sfreq)
    decay = (times_s >= 0) * np.exp(-np.abs(times_s) / rng.uniform(0.05, 0.6))
    return rng.choice([-1, 1]) * np.exp(rng.uniform(np.log(50), np.log(800))) * decay


ARTIFACTS = (blink, muscle, mains, electrode_pop)


def artifact(rng: Generator, n: int, sfreq: float) -> Wave:
    """One artifact of a random kind, in µV."""
    return ARTIFACTS[rng.integers(len(ARTIFACTS))](rng, n, sfreq)
