"""The entry for SzCORE, without Docker. The rules are those of esl-epfl/szcore's schema and workflows."""

import os
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import yaml

from seizure_tf import __version__
from seizure_tf.simulation import waves
from tests.recordings.formats.edf_bytes import edf_bytes

ROOT = Path(__file__).parents[1]
DOCKERFILE = (ROOT / "szcore/Dockerfile").read_text()
ELECTRODES = "Fp1 F3 C3 P3 O1 F7 T3 T5 Fz Cz Pz Fp2 F4 C4 P4 O2 F8 T4 T6"
HEADER = "onset\tduration\teventType\tconfidence\tchannels\tdateTime\trecordingDuration"


def test_the_description_keeps_to_the_schema():
    entry = yaml.safe_load((ROOT / "szcore/seizure-tf.yaml").read_text())
    required = {"title", "short_title", "image", "authors", "license"}
    assert (
        required
        <= set(entry)
        <= required | {"abstract", "datasets", "date_released", "repository", "version"}
    )
    assert (len(entry["short_title"]) <= 20, entry["version"]) == (True, __version__)
    assert re.fullmatch(".+/.+:.+", entry["image"])
    assert {key for author in entry["authors"] for key in author} <= {
        "family_names",
        "given_names",
        "affiliation",
        "email",
    }
    for line in re.findall("^COPY (.*) ", DOCKERFILE, re.MULTILINE):
        assert all((ROOT / name).exists() for name in line.split())


@pytest.mark.parametrize("duration_s", [2, 0], ids=["as short as in SzCORE's own check", "unreadable"])
def test_the_command_fills_the_output_file_in_place(tmp_path, duration_s):
    for folder in ("data", "output", "tmp"):
        (tmp_path / folder).mkdir()
    rng = np.random.default_rng(0)
    signals = [(f"{name}-Avg", 40 * waves.background(rng, 512, 256)) for name in ELECTRODES.split()]
    (tmp_path / "data/a night.edf").write_bytes(edf_bytes(signals, 2) if duration_s else b"?")
    output = tmp_path / "output/a night.tsv"
    output.touch()
    inode = output.stat().st_ino

    [command] = re.findall("^CMD (.*)", DOCKERFILE, re.MULTILINE)
    command = re.sub("/(data|output|tmp)/", r"\1/", command).replace("seizure-tf", '"$PYTHON" -m seizure_tf')
    given = {"INPUT": "a night.edf", "OUTPUT": output.name, "PYTHON": sys.executable, "PYTHONPATH": str(ROOT)}
    environment = os.environ | given | {"XDG_CACHE_HOME": str(tmp_path / "tmp")}
    done = subprocess.run(command, shell=True, cwd=tmp_path, env=environment, capture_output=True, text=True)

    assert (done.returncode, output.stat().st_ino) == (0 if duration_s else 2, inode), done.stderr
    row = "0.00\t2.00\tbckg\tn/a\tn/a\t2021-03-02 23:59:58\t2.00"
    assert output.read_text().splitlines() == ([HEADER, row] if duration_s else [])
