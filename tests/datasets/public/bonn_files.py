"""Made-up recordings in Bonn's layout."""

import numpy as np


def samples_of(recording):
    return np.random.default_rng(list(recording.encode())).integers(-300, 300, 4097)


def write_bonn(root, folders="ZONFS", n_recordings=3):
    for bonn_set, folder in zip("ZONFS", folders, strict=True):
        (root / folder).mkdir(parents=True)
        for number in range(1, n_recordings + 1):
            name = f"{bonn_set}{number:03}"
            suffix = ".TXT" if bonn_set == "N" else ".txt"
            (root / folder / (name + suffix)).write_text("".join(f"{v}\n" for v in samples_of(name)))
    return root
