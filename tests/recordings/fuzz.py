"""Fuzz the readers with atheris: `python -m tests.recordings.fuzz FOLDER -max_total_time=600`.

FOLDER keeps the corpus, and one input for each place that raised something other than our own errors.
Keep each as a test in test_fuzz.py. atheris is not among the `dev` packages: install it with pip.
"""

import io
import logging
import sys
import tempfile
import traceback
import warnings
from contextlib import suppress
from functools import cache
from pathlib import Path

import numpy as np
from scipy.io import savemat

from tests.recordings.formats.edf_bytes import edf_bytes, noise


@cache
def seeds():
    """A sound file for each parser, by a name under which it is read."""
    savemat(
        matlab := io.BytesIO(), {"s": {"data": noise(128).reshape(2, -1), "fs": 64, "labels": ["C3", "C4"]}}
    )
    rows = "".join(f"{n / 64},{value},{-value}\n" for n, value in enumerate(noise(20)))
    clocks = "Seizure start time: 00.00.18\nSeizure end time: 00.00.38\n"
    texts = {
        "b.csv": f"time (s),C3 (uV),C4\n{rows}",
        "b.txt": "%START AT\n00000064\n" + ("0A" + ",00F1A2" * 8 + "\n") * 9,
        "b.hea": "b 2 64 32 10:00:00 04/03/2021\nb.dat 16 10(0)/uV 16 0 0 0 0 C3\nb.dat 16\n",
        "a.json": '{"SamplingFrequency": 64, "Unit": "uV", "Channels": ["Cz"]}',
        "a_channels.tsv": "name\ttype\tunits\tstatus\nCz\tEEG\tmV\tgood\n",
        "a_events.tsv": "onset\tduration\teventType\tdateTime\tverdict\n1\t2\tsz\t2021-03-04\tunsure\n",
        "a_events.csv": "Date,Start,End (s),Type\n5.3.21,0:00:18 AM,2021-03-05T00:00:38.5,Seizure\n",
        "seizures.csv": "patient,file,start_sample,end_sample,is_seizure\np,x/a.edf,1,99,1\nq,b,3,4,0\n",
        "a.tse": "version = tse_v1.0.0\n0.0 2.0 cpsz 1.0\n",
        "a_a1.tsv": "# SeizeIt1\n1\t2\tFIA\n",
        "chb01-summary.txt": "File Name: a.edf\nSeizure Start Time: 1 seconds\nSeizure End Time: 2 seconds\n",
        "Seizures-list.txt": f"File name: a.edf\nRegistration start time: 23.59.58\n{clocks}",
    }
    return {name: text.encode() for name, text in texts.items()} | {
        "a.edf": edf_bytes([("Cz", noise(128))], 2, date="04.03.21"),
        "b.edf": edf_bytes([("Cz", noise(128))], 2, onsets=[0, 5], annotations=[(1, 1, b"seizure")]),
        "b.mat": matlab.getvalue(),
        "a.edf.seizures": b"\0\x58\x17\xfc## time resolution: 256\0\0\xec\0\0\0\1\0\x80\x20\x84\0\0",
    }


def read(folder, name, content):
    """Read `content` as the recording b, or as a file beside a.edf. Only our own errors are swallowed."""
    from seizure_tf import SeizureTfError, describe_recording, read_recording
    from seizure_tf.files import to_json

    files = {"a.edf": seeds()["a.edf"], "b.dat": np.arange(64, dtype="<i2").tobytes(), name: content}
    for file, data in files.items():
        (folder / file).write_bytes(data)
    try:
        with suppress(SeizureTfError):
            to_json(describe_recording(read_recording(folder / (name if name[:2] == "b." else "a.edf"))))
    finally:
        (folder / name).unlink()


def main():
    import atheris

    with atheris.instrument_imports(include=["seizure_tf"]):
        import seizure_tf.recordings.overview
        import seizure_tf.recordings.read  # noqa: F401

    out, names = Path(sys.argv[1]), list(seeds())
    (out / "corpus").mkdir(parents=True, exist_ok=True)
    for number, name in enumerate(names):
        (out / "corpus" / name).write_bytes(bytes([number]) + seeds()[name])
    logging.disable()
    warnings.simplefilter("error")

    def one(data):
        name = names[data[0] % len(names)] if data else names[0]
        try:
            read(Path(folder), name, data[1:])
        except Exception as error:
            ours = [
                frame for frame in traceback.extract_tb(error.__traceback__) if "seizure_tf" in frame.filename
            ]
            (out / f"{type(error).__name__}-{ours[-1].name}-{ours[-1].lineno}-{name}").write_bytes(data[1:])

    with tempfile.TemporaryDirectory() as folder:
        atheris.Setup([sys.argv[0], str(out / "corpus"), f"-artifact_prefix={out}/", *sys.argv[2:]], one)
        atheris.Fuzz()


if __name__ == "__main__":
    main()
