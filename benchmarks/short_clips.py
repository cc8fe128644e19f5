"""How often a short clip of one channel gives an event, on Bonn: python -m benchmarks.short_clips

Each clip is the middle of one recording. Set S is all seizure, and the other four sets hold none.
"""

import argparse
import logging
from collections import Counter

from seizure_tf import DataRequest, detect, load_dataset, load_model

BONN_HZ = 173.61
SETS = "SZONF"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, nargs="+", default=[4.1, 5, 7, 10, 23])
    parser.add_argument("--model", default="default")
    parser.add_argument("--data", default="bonn")
    arguments = parser.parse_args()
    model = load_model(arguments.model)
    segments = load_dataset(arguments.data, DataRequest("binary", BONN_HZ, 178)).segments
    totals = Counter(segment.stratum for segment in segments)
    print("| Clip |", " | ".join(f"{name}, of {totals[name]}" for name in SETS), "|\n" + "|---" * 6 + "|")
    for seconds in arguments.seconds:
        size, found = round(seconds * BONN_HZ), Counter[str]()
        for segment in segments:
            clip = segment.signal[max(0, len(segment.signal) - size) // 2 :][:size]
            found[segment.stratum] += bool(detect(clip, model, sfreq=BONN_HZ, unit="uV").events)
        print(f"| {seconds:g} s |", " | ".join(str(found[name]) for name in SETS), "|", flush=True)


if __name__ == "__main__":
    logging.disable(logging.WARNING)  # each clip is nameless
    main()
