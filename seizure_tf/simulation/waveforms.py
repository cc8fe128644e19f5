"""Simulated waveforms to add to real background: seizure patterns, and what only looks like them.

Each function gives `[n, n_times]` for the times `t` in seconds. A few patients show few of the forms that a
seizure takes, and a short background few of the rhythms and artifacts of a whole day.
"""

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray
from scipy import fft

Waves = NDArray[np.floating]


def seizure_patterns(rng: Generator, n: int, t: Waves) -> Waves:
    """Sustained rhythms whose rate drifts, with an RMS of 1."""
    kinds = (
        (_rhythmic_slow_waves, 0.35), (_spikes_and_waves, 0.25), (_fast_spikes, 0.1), (_spiking, 0.2),
        (_clonic_bursts, 0.1),
    )  # fmt: skip
    waves = np.concatenate([kind(rng, int(n * share) + 1, t) for kind, share in kinds])
    growth = rng.uniform(-0.5, 0.9, (len(waves), 1)) * (t / t[-1])
    waves *= np.exp(growth + rng.uniform(0, 0.35, (len(waves), 1)) * _noise(rng, len(waves), t, 0, 1.5))
    return _unit(rng.permutation(waves)[:n])


def look_alikes(rng: Generator, n: int, t: Waves) -> Waves:
    """Normal rhythms, sleep, single discharges and artifacts, with an RMS of 1."""
    kinds = (
        _alpha, _spindles, _slow_sleep, _steady_rhythm, _steady_rhythm, _heartbeat, _blinking, _chewing,
        _transients, _brief_run, muscle,
    )  # fmt: skip
    waves = np.concatenate([kind(rng, n // len(kinds) + 1, t) for kind in kinds])
    return _unit(rng.permutation(waves)[:n])


def muscle(rng: Generator, n: int, t: Waves) -> Waves:
    """Fast noise, steady or in bursts."""
    bursts = np.exp(rng.uniform(0, 1.2, (n, 1)) * _noise(rng, n, t, 0, rng.uniform(0.3, 2.5, (n, 1))))
    return _unit(bursts * _noise(rng, n, t, rng.uniform(8, 20, (n, 1)), 29))


def movements(rng: Generator, n: int, t: Waves) -> Waves:
    """Slow artifacts, which a seizure may lie under."""
    return _unit(np.concatenate([_transients(rng, n - n // 3, t), _slow_sleep(rng, n // 3, t)]))


def _rhythmic_slow_waves(rng: Generator, n: int, t: Waves) -> Waves:
    """The theta and delta of focal seizures, from nearly round to saw-toothed."""
    phase = _evolving_phase(rng, t, _log_uniform(rng, n, 2.2, 7.5))
    fall = rng.uniform(0.15, 0.65, (n, 1))
    waves = np.sin(phase)
    for harmonic in (2, 3, 4):
        size = fall ** (harmonic - 1) * rng.uniform(0.5, 1.3, (n, 1))
        waves += size * np.sin(harmonic * phase + rng.uniform(0, 2 * np.pi, (n, 1)))
    return waves


def _spikes_and_waves(rng: Generator, n: int, t: Waves) -> Waves:
    """Some keep their rate, as an absence nearly does."""
    hz = _log_uniform(rng, n, 1.8, 5.5)
    phase = np.where(rng.random((n, 1)) < 0.3, _phase(rng, t, hz), _evolving_phase(rng, t, hz))
    width = rng.uniform(0.012, 0.04, (n, 1)) * hz
    spikes = _pulses(phase, width) - rng.uniform(0, 0.7, (n, 1)) * _pulses(phase - 4 * np.pi * width, width)
    spikes += (rng.random((n, 1)) < 0.3) * 0.7 * _pulses(phase - 9 * np.pi * width, width)
    spikes *= np.exp(rng.uniform(0, 0.25, (n, 1)) * _noise(rng, n, t, 0, 3))
    return spikes + rng.uniform(0.1, 0.7, (n, 1)) * np.sin(phase + rng.uniform(0, 2 * np.pi, (n, 1)))


def _fast_spikes(rng: Generator, n: int, t: Waves) -> Waves:
    """A fast discharge that slows down, which alpha and spindles do not."""
    hz = _log_uniform(rng, n, 6, 20) * np.exp(-rng.uniform(0.2, 0.7, (n, 1)) * (t / t[-1] - 0.5))
    phase = _phase(rng, t, hz * np.exp(0.04 * _noise(rng, n, t, 0, 2)))
    second = rng.uniform(0.1, 0.6, (n, 1)) * (hz < 13)
    return np.sin(phase) + second * np.sin(2 * phase + rng.uniform(0, 2 * np.pi, (n, 1)))


def _spiking(rng: Generator, n: int, t: Waves) -> Waves:
    """Spike upon spike, at an uneven rate."""
    hz = _log_uniform(rng, n, 3.5, 11)
    phase = _phase(rng, t, hz * np.exp(rng.uniform(0.1, 0.35, (n, 1)) * _noise(rng, n, t, 0, hz / 2)))
    width = rng.uniform(0.012, 0.022, (n, 1)) * hz
    spikes = _pulses(phase, width) - rng.uniform(0.2, 0.9, (n, 1)) * _pulses(phase - 4 * np.pi * width, width)
    return spikes * np.exp(0.25 * _noise(rng, n, t, 0, 4))


def _clonic_bursts(rng: Generator, n: int, t: Waves) -> Waves:
    """A few spikes, then a slow wave, as near a seizure's end."""
    phase = _evolving_phase(rng, t, rng.uniform(1, 2.5, (n, 1)))
    spikes = _pulses(phase, rng.uniform(0.05, 0.16, (n, 1))) * _noise(
        rng, n, t, 6, rng.uniform(14, 24, (n, 1))
    )
    return spikes + rng.uniform(0.2, 0.7, (n, 1)) * np.cos(phase + rng.uniform(-1, 1, (n, 1)))


def _alpha(rng: Generator, n: int, t: Waves) -> Waves:
    """It waxes and wanes at one rate. With the harmonic it is the arch of a mu rhythm."""
    hz, spread = rng.uniform(7.5, 12.5, (n, 1)), rng.uniform(0.3, 1.2, (n, 1))
    waves = _noise(rng, n, t, hz - spread, hz + spread)
    return waves + rng.uniform(0, 0.2, (n, 1)) * _band(waves**2, t, 12, 29)


def _spindles(rng: Generator, n: int, t: Waves) -> Waves:
    bursts = np.maximum(_noise(rng, n, t, 0.1, 0.6), 0) ** 2
    slow = rng.uniform(0, 1.5, (n, 1)) * _noise(rng, n, t, 0.4, 2.5)
    return bursts * np.sin(_phase(rng, t, rng.uniform(11, 15.5, (n, 1)))) + slow


def _slow_sleep(rng: Generator, n: int, t: Waves) -> Waves:
    """Large waves without a rhythm."""
    theta = rng.uniform(0.1, 0.5, (n, 1)) * _noise(rng, n, t, 2, 8)
    return _noise(rng, n, t, 0.4, rng.uniform(1.5, 3.5, (n, 1))) + theta


def _steady_rhythm(rng: Generator, n: int, t: Waves) -> Waves:
    """A tremor, a machine or aliased mains. Unlike a seizure it keeps its rate."""
    hz = _log_uniform(rng, n, 1, 24)
    phase = _phase(rng, t, hz * np.exp(rng.uniform(0, 0.015, (n, 1)) * _noise(rng, n, t, 0, 1)))
    waves, fall = np.sin(phase), rng.uniform(0, 0.4, (n, 1))
    for harmonic in (2, 3, 4):
        size = fall ** (harmonic - 1) * (harmonic * hz < 30)
        waves += size * np.sin(harmonic * phase + rng.uniform(0, 2 * np.pi, (n, 1)))
    return waves


def _blinking(rng: Generator, n: int, t: Waves) -> Waves:
    """A run of blinks: large smooth waves that rise faster than they fall, with no spike."""
    hz = _log_uniform(rng, n, 0.7, 2.8)
    phase = _phase(rng, t, hz * np.exp(rng.uniform(0.03, 0.25, (n, 1)) * _noise(rng, n, t, 0, hz / 2)))
    rise = rng.uniform(0.025, 0.06, (n, 1)) * hz
    waves = _pulses(phase, rise) + rng.uniform(0.3, 0.9, (n, 1)) * _pulses(
        phase - 4 * np.pi * rise, 1.8 * rise
    )
    return waves * np.exp(0.2 * _noise(rng, n, t, 0, 1))


def _chewing(rng: Generator, n: int, t: Waves) -> Waves:
    phase = _evolving_phase(rng, t, rng.uniform(0.9, 2, (n, 1)))
    bursts = _pulses(phase, rng.uniform(0.08, 0.2, (n, 1))) * _noise(
        rng, n, t, rng.uniform(6, 18, (n, 1)), 29
    )
    return bursts + rng.uniform(0, 0.6, (n, 1)) * np.sin(phase + rng.uniform(0, 2 * np.pi, (n, 1)))


def _heartbeat(rng: Generator, n: int, t: Waves) -> Waves:
    hz = rng.uniform(0.8, 2.1, (n, 1))
    phase = _phase(rng, t, hz * np.exp(0.02 * _noise(rng, n, t, 0, 0.4)))
    beats = _pulses(phase, 0.015 * hz) - rng.uniform(0, 0.8, (n, 1)) * _pulses(phase - 0.2 * hz, 0.015 * hz)
    return beats + rng.uniform(-0.25, 0.25, (n, 1)) * _pulses(phase - 1.6 * hz, 0.05 * hz)


def _transients(rng: Generator, n: int, t: Waves) -> Waves:
    """Blinks, electrode pops and spikes between seizures: a few, at no steady rate."""
    width_s, after = _log_uniform(rng, n, 0.015, 0.2), rng.uniform(0, 0.5, (n, 1))
    waves = np.zeros((n, len(t)))
    for share in (1, 0.8, 0.6, 0.5, 0.4, 0.3):
        since = t - rng.uniform(0, t[-1], (n, 1))
        wave = np.exp(-0.5 * (since / width_s) ** 2) - after * np.exp(-0.5 * ((since - 0.22) / 0.1) ** 2)
        waves += (rng.random((n, 1)) < share) * rng.uniform(0.5, 1, (n, 1)) * wave
    return waves


def _brief_run(rng: Generator, n: int, t: Waves) -> Waves:
    """A second or two of a rhythm, as in drowsiness."""
    since = (t - rng.uniform(0, t[-1], (n, 1))) / rng.uniform(0.4, 1, (n, 1))
    return _rhythmic_slow_waves(rng, n, t) * np.exp(-(since**4))


def _evolving_phase(rng: Generator, t: Waves, hz: Waves) -> Waves:
    n = len(hz)
    drift = rng.normal(-0.08, 0.15, (n, 1)) * (t / t[-1] - 0.5)
    jitter = rng.uniform(0.03, 0.12, (n, 1)) * _noise(rng, n, t, 0, hz / 2)
    return _phase(rng, t, hz * np.exp(drift + jitter))


def _phase(rng: Generator, t: Waves, hz: Waves) -> Waves:
    cycles = np.cumsum(np.broadcast_to(hz, (len(hz), len(t))), axis=1) * t[1]
    return (2 * np.pi * (cycles + rng.random((len(hz), 1)))).astype(np.float32)


def _pulses(phase: Waves, width: Waves) -> Waves:
    """One peak a cycle, whose standard deviation is `width` cycles."""
    return np.exp((np.cos(phase) - 1) / (2 * np.pi * width) ** 2)


def _noise(rng: Generator, n: int, t: Waves, low_hz: Waves | float, high_hz: Waves | float) -> Waves:
    return _unit(_band(rng.standard_normal((n, len(t)), np.float32), t, low_hz, high_hz))


def _band(waves: Waves, t: Waves, low_hz: Waves | float, high_hz: Waves | float) -> Waves:
    hz = np.arange(len(t)) / (2 * len(t) * t[1])
    return fft.idct(fft.dct(waves) * ((hz > low_hz) & (hz <= high_hz)))


def _log_uniform(rng: Generator, n: int, low: float, high: float) -> Waves:
    return np.exp(rng.uniform(np.log(low), np.log(high), (n, 1)))


def _unit(waves: Waves) -> Waves:
    waves = waves - waves.mean(axis=1, keepdims=True)
    return (waves / (waves.std(axis=1, keepdims=True) + 1e-9)).astype(np.float32)
