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
    waves = np.concatenate([kind(rng, int(n * fraction) + 1, t) for kind, fraction in kinds])
    growth = rng.uniform(-0.5, 0.9, (len(waves), 1)) * (t / t[-1])
    waves *= np.exp(growth + rng.uniform(0, 0.35, (len(waves), 1)) * _noise(rng, len(waves), t, 0, 1.5))
    return _unit(rng.permutation(waves)[:n])


def seizure_mimics(rng: Generator, n: int, t: Waves) -> Waves:
    """Normal rhythms, sleep, single discharges and artifacts, with an RMS of 1."""
    kinds = (
        _alpha, _spindles, _slow_sleep, _steady_rhythm, _steady_rhythm, _heartbeat, _blinking, _chewing,
        _transients, _brief_run, muscle,
    )  # fmt: skip
    waves = np.concatenate([kind(rng, n // len(kinds) + 1, t) for kind in kinds])
    return _unit(rng.permutation(waves)[:n])


def absences(rng: Generator, n: int, t: Waves) -> Waves:
    """A spike and a large slow wave near 3 Hz. Unlike other seizures, one may keep its rate exactly."""
    slowing = rng.uniform(0, 0.3, (n, 1)) * (rng.random((n, 1)) < 0.5)
    hz = rng.uniform(2.4, 4.2, (n, 1)) * np.exp(-slowing * (t / t[-1] - 0.5))
    phase = _phase(rng, t, hz * np.exp(rng.uniform(-0.04, 0.04, (n, 1)).clip(0) * _noise(rng, n, t, 0, 1.5)))
    after = phase + rng.uniform(0, 2 * np.pi, (n, 1))
    dome = 2.5 * _pulses(after, rng.uniform(0.11, 0.25, (n, 1))) * rng.choice((-1, 1), (n, 1))
    slow = np.where(rng.random((n, 1)) < 0.5, np.sin(after), dome)
    return _unit(
        _pulses(phase, rng.uniform(0.009, 0.03, (n, 1)) * hz) + rng.uniform(0.25, 0.9, (n, 1)) * slow
    )


def sweeps(rng: Generator, n: int, t: Waves) -> Waves:
    """A round rhythm whose rate changes smoothly, which is what sets a seizure apart from a machine."""
    change = rng.uniform(0.15, 0.6, (n, 1)) * rng.choice((-1, -1, -1, 1), (n, 1))
    hz = _log_uniform(rng, n, 2.5, 8) * np.exp(change * (t / t[-1] - 0.5))
    return _unit(_harmonics(rng, _phase(rng, t, hz), hz, rng.uniform(0, 0.5, (n, 1))))


def ward_rhythms(rng: Generator, n: int, t: Waves) -> Waves:
    """What a ward adds to the EEG: the heart, the strobe, machines, care, and periodic discharges."""
    kinds = (ecg, ecg, photic_driving, photic_driving, machine, periodic_discharges, tooth_brushing, patting)
    waves = np.concatenate([kind(rng, n // len(kinds) + 1, t) for kind in kinds])
    return _unit(rng.permutation(waves)[:n])


def ecg(rng: Generator, n: int, t: Waves, per_minute: tuple[float, float] = (50, 185)) -> Waves:
    """P, Q, R, S and T waves in proportions that differ as they do between leads."""
    hz = rng.uniform(*per_minute, (n, 1)) / 60
    phase = _phase(rng, t, hz * np.exp(rng.uniform(0, 0.03, (n, 1)) * _noise(rng, n, t, 0, 0.4)))
    qrs_s, waves = rng.uniform(0.008, 0.022, (n, 1)), np.zeros((n, len(t)))
    for delay_s, width_s, least, most in (
        (-0.15 / hz**0.5, 0.025, 0, 0.15), (-2.2 * qrs_s, qrs_s, -0.25, 0), (0, qrs_s, 1, 1),
        (2.2 * qrs_s, qrs_s, -0.6, 0), (0.27 / hz**0.5, rng.uniform(0.03, 0.06, (n, 1)), -0.15, 0.4),
    ):  # fmt: skip
        waves += rng.uniform(least, most, (n, 1)) * _pulses(phase - 2 * np.pi * hz * delay_s, width_s * hz)
    return _unit(waves * (1 + rng.uniform(0, 0.12, (n, 1)) * _noise(rng, n, t, 0.1, 0.4)))


def photic_driving(rng: Generator, n: int, t: Waves) -> Waves:
    """Trains of flashes. The response is locked to each train's rate, which then steps to another."""
    train_s, first_hz = rng.uniform(6, 20, (n, 1)), _log_uniform(rng, n, 2, 22)
    number, elapsed = np.divmod(t + rng.uniform(0, 1, (n, 1)) * train_s, train_s)
    hz = np.round(first_hz + number % 6 * rng.uniform(-0.15, 0.4, (n, 1)) * first_hz).clip(1, 28)
    flashing = elapsed < train_s * rng.uniform(0.5, 1.3, (n, 1))
    phase, width = _phase(rng, t, hz), np.minimum(rng.uniform(0.02, 0.04, (n, 1)) * hz, 0.25)
    evoked = _pulses(phase, width) - rng.uniform(0.3, 1, (n, 1)) * _pulses(phase - 4 * np.pi * width, width)
    round_wave = _harmonics(rng, phase, hz, rng.uniform(0.1, 0.55, (n, 1)))
    waves = np.where(rng.random((n, 1)) < 0.35, evoked - evoked.mean(axis=1, keepdims=True), round_wave)
    return _unit(waves * flashing * np.exp(rng.uniform(0, 0.25, (n, 1)) * _noise(rng, n, t, 0, 1)))


def machine(rng: Generator, n: int, t: Waves) -> Waves:
    """A pump, a ventilator or a calibration wave: sine, square, triangle or pulses, at one exact rate."""
    hz, form = _log_uniform(rng, n, 0.4, 14), rng.integers(4, size=(n, 1))
    phase, waves = _phase(rng, t, hz), np.zeros((n, len(t)), np.float32)
    for k in range(1, 40):
        size = np.choose(form, [k == 1, k % 2 / k, k % 2 / k**2, 0.85**k]) * (k * hz < 29)
        waves += size.astype(np.float32) * np.sin(k * phase + np.pi / 2 * (form > 1))
    return _unit(waves)


def periodic_discharges(rng: Generator, n: int, t: Waves) -> Waves:
    """Sharp waves at under 2 Hz that do not evolve, which ACNS terminology does not count as a seizure."""
    hz = _log_uniform(rng, n, 0.4, 1.7)
    phase = _phase(rng, t, hz * np.exp(rng.uniform(0.01, 0.12, (n, 1)) * _noise(rng, n, t, 0, hz)))
    width = rng.uniform(0.02, 0.06, (n, 1)) * hz
    after = rng.uniform(0.2, 0.7, (n, 1)) * _pulses(phase - 7 * np.pi * width, 2.2 * width)
    return _unit((_pulses(phase, width) - after) * np.exp(0.15 * _noise(rng, n, t, 0, 1)))


def tooth_brushing(rng: Generator, n: int, t: Waves) -> Waves:
    """Strokes at 3 to 6 Hz, each with a burst of muscle, in bouts."""
    hz = rng.uniform(3, 6, (n, 1))
    phase = _phase(rng, t, hz * np.exp(rng.uniform(0, 0.05, (n, 1)) * _noise(rng, n, t, 0, 0.5)))
    bursts = rng.uniform(0.2, 0.9, (n, 1)) * _noise(rng, n, t, 14, 29) * (1 + np.sin(phase))
    return _unit((_harmonics(rng, phase, hz, rng.uniform(0, 0.35, (n, 1))) + bursts) * _bouts(rng, n, t))


def patting(rng: Generator, n: int, t: Waves) -> Waves:
    """Each pat shakes the electrode: a smooth wave at a hand's nearly steady rate, in bouts."""
    hz = rng.uniform(1.3, 3.5, (n, 1))
    phase = _phase(rng, t, hz * np.exp(rng.uniform(0, 0.04, (n, 1)) * _noise(rng, n, t, 0, 0.5)))
    waves = _harmonics(rng, phase, hz, rng.uniform(0, 0.5, (n, 1)))
    return _unit(waves * np.exp(0.15 * _noise(rng, n, t, 0, 1)) * _bouts(rng, n, t))


def overload(rng: Generator, n: int, t: Waves) -> Waves:
    """A swing or an oscillation that an amplifier clips, between -1 and 1."""
    hz = _log_uniform(rng, n, 0.5, 14)
    swing = np.where(rng.random((n, 1)) < 0.6, np.sin(_evolving_phase(rng, t, hz)), _noise(rng, n, t, 0, hz))
    return np.clip(swing * _log_uniform(rng, n, 1.5, 10), -1, 1).astype(np.float32)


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
    for fraction in (1, 0.8, 0.6, 0.5, 0.4, 0.3):
        since = t - rng.uniform(0, t[-1], (n, 1))
        wave = np.exp(-0.5 * (since / width_s) ** 2) - after * np.exp(-0.5 * ((since - 0.22) / 0.1) ** 2)
        waves += (rng.random((n, 1)) < fraction) * rng.uniform(0.5, 1, (n, 1)) * wave
    return waves


def _brief_run(rng: Generator, n: int, t: Waves) -> Waves:
    """A second or two of a rhythm, as in drowsiness."""
    since = (t - rng.uniform(0, t[-1], (n, 1))) / rng.uniform(0.4, 1, (n, 1))
    return _rhythmic_slow_waves(rng, n, t) * np.exp(-(since**4))


def _harmonics(rng: Generator, phase: Waves, hz: Waves, fall: Waves) -> Waves:
    offsets = rng.uniform(0, 2 * np.pi, (4, len(phase), 1))
    return np.sum([fall**k * ((k + 1) * hz < 30) * np.sin((k + 1) * phase + offsets[k]) for k in range(4)], 0)


def _bouts(rng: Generator, n: int, t: Waves) -> Waves:
    return np.clip(3 * _noise(rng, n, t, 0, 0.25) + rng.uniform(1.5, 7, (n, 1)), 0, 1)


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
