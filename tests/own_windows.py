"""Windows as a user brings them: six people, whose seizures are a large 5 Hz rhythm."""

import numpy as np

N_TIMES, SFREQ, CHANNELS = 64, 64.0, ("C3", "Cz", "C4")


def own_windows(n=240, seed=0):
    """The keys of an `.npz` file, which are also the arguments of `Dataset.from_arrays`."""
    rng = np.random.default_rng(seed)
    y = np.arange(n) // 6 % 2
    rhythm = np.sin(2 * np.pi * (5 * np.arange(N_TIMES) / SFREQ + rng.random((n, 1))))
    x = rng.normal(0, 15, (n, N_TIMES, len(CHANNELS))) + (90 * y[:, None] * rhythm)[:, :, None]
    groups = np.array([f"p{index % 6}" for index in range(n)])
    return {"x": x.astype(np.float32), "y": y, "sfreq": SFREQ, "groups": groups, "channels": CHANNELS}
