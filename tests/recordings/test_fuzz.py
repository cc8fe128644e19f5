"""What fuzz.py has found, and that its seeds still reach the parsers."""

import io

import numpy as np
import pytest
from scipy.io import savemat

from seizure_tf.errors import InputError
from seizure_tf.recordings.labels.annotations import find_seizures
from seizure_tf.recordings.read import read_recording
from tests.recordings.fuzz import seeds


@pytest.mark.parametrize(
    "name", [name for name in seeds() if name not in ("a.edf", "a.json", "a_channels.tsv")]
)
def test_a_seed_is_sound(tmp_path, name):
    for file, content in {"a.edf": seeds()["a.edf"], "b.dat": bytes(128), name: seeds()[name]}.items():
        (tmp_path / file).write_bytes(content)
    if name.startswith("b."):
        assert read_recording(tmp_path / name).duration_s > 0
    else:
        assert len(find_seizures(read_recording(tmp_path / "a.edf"))) == 1


def test_a_matlab_file_that_crashes_scipy_is_refused_and_the_next_is_read(tmp_path):
    savemat(buffer := io.BytesIO(), {"data": np.ones((2, 100)), "fs": 100})
    sound, type_of_the_values = buffer.getvalue(), 176
    (tmp_path / "a.mat").write_bytes(sound[:type_of_the_values] + b"\0" + sound[type_of_the_values + 1 :])
    with pytest.raises(InputError, match=r"a\.mat cannot be read as a MATLAB file"):
        read_recording(tmp_path / "a.mat")
    (tmp_path / "a.mat").write_bytes(sound)
    assert read_recording(tmp_path / "a.mat").duration_s == 1
