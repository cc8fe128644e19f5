"""The accuracy of the int8 file of every fold of a cross-validated run, as a Markdown table.

seizure-tf train --task binary --folds 5 --out runs/binary
python benchmarks/accuracy.py runs/binary
"""

import argparse
from pathlib import Path

import numpy as np

from seizure_tf import export_run, load_model, load_run
from seizure_tf.scoring.windows import accuracy_interval
from seizure_tf.training.windows import add_noise

SNR_DB = 10


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", type=Path)
    folder = parser.parse_args().run
    rows, is_right, recordings = [], [], []
    for n in range(1, load_run(folder).metrics["cross_validation"]["n_folds"] + 1):
        run = load_run(folder / "folds" / str(n))
        exported = export_run(run, "int8", out=run.path / "int8.tflite")
        model, test = load_model(exported.file), run.windows("test")
        noisy = add_noise(test.x, SNR_DB, np.random.default_rng(0))
        scores = exported.metadata.metrics["test"]
        is_right.append(model.predict(test.x).argmax(axis=1) == test.labels)
        recordings.append(test.recordings)
        rows.append(
            [
                run.metrics["test"]["window"]["accuracy"],
                scores["window"]["accuracy"],
                scores["recording"]["accuracy"],
                np.mean(model.predict(noisy).argmax(axis=1) == test.labels),
            ]
        )
    print(f"| Fold | Keras | int8 | int8, by recording | int8, noise at {SNR_DB} dB |\n|---|---|---|---|---|")
    named = [
        *enumerate(rows, 1),
        ("Mean", np.mean(rows, axis=0)),
        ("Std. dev.", np.std(rows, axis=0, ddof=1)),
    ]
    for name, row in named:
        print(f"| {name} | " + " | ".join(f"{value:.2%}" for value in row) + " |")
    low, high = accuracy_interval(np.concatenate(is_right), np.concatenate(recordings)) or (0, 1)
    print(f"\nint8 accuracy, 95% interval from resampling recordings: {low:.2%} to {high:.2%}")


if __name__ == "__main__":
    main()
