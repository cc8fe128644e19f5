"""Reading model files and stored bytecode: what is wrong with one is named, and its size is bounded."""

import base64
import json
import marshal
import struct
import zipfile
from pathlib import Path

import h5py
import numpy as np
import pytest

from seizure_tf import InputError
from seizure_tf.datasets.windowed.given import read_npz
from seizure_tf.files import LimitError
from seizure_tf.models.own.bytecode import read_code
from seizure_tf.models.own.saved_model import is_keras_file, read_saved

# By Python version and source: base64 of `marshal.dumps(eval(source).__code__)`.
LAMBDAS = json.loads((Path(__file__).with_name("older_keras") / "lambdas.json").read_text())
MODEL = '{"class_name": "Sequential", "config": {"layers": []}}'


@pytest.mark.parametrize("version", LAMBDAS)
def test_a_lambda_of_any_python_matches_its_own_source_and_no_other(version):
    own = {source: read_code(marshal.dumps(eval(source).__code__)).outline for source in LAMBDAS[version]}
    for source, stored in LAMBDAS[version].items():
        outline = read_code(base64.b64decode(stored)).outline
        assert [other for other in own if own[other] == outline] == [source]


def doubling(depth):
    """Tuples that each hold the one before twice."""
    steps = (b"\xa9\x02" + 2 * (b"r" + struct.pack("<I", n)) for n in range(depth))
    return b")" + bytes([depth + 1]) + b"\xa9\x00" + b"".join(steps)


@pytest.mark.parametrize(
    "content", [b"", b"N" * 30, b")\x01" * 100_000, b"(\xff\xff\xff\x7f" * 9, doubling(99)]
)
def test_what_is_no_bytecode(content):
    with pytest.raises(ValueError, match="bytecode"):
        read_code(content)


def hdf5(path, build=lambda file: None, **attributes):
    with h5py.File(path, "w") as file:
        file.attrs.update({"keras_version": "2.15.0", "model_config": MODEL} | attributes)
        build(file)


def archive(path, config=MODEL, build=lambda file: None):
    hdf5(path.with_name("weights"), build)
    with zipfile.ZipFile(path, "w") as file:
        file.writestr("config.json", config)
        file.writestr("metadata.json", '{"keras_version": "3.6.0"}')
        file.write(path.with_name("weights"), "model.weights.h5")


def huge(file):
    file.create_dataset("kernel", (2**20, 2**10), "f4", chunks=True)


def linked(file):
    file["kernel"] = h5py.ExternalLink("other.h5", "/")


def cut_off(path):
    hdf5(path)
    path.write_bytes(path.read_bytes()[:900])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda path: hdf5(path, huge), "unpacks to 4,096 MB"),
        (lambda path: archive(path, build=huge), "unpacks to 4,096 MB"),
        (lambda path: archive(path, build=linked), "links to data elsewhere"),
        (lambda path: archive(path, "[" * 100_000), "nests its JSON"),
        (lambda path: hdf5(path, model_config="[" * 50_000), "nests its JSON"),
    ],
)
def test_limits(tmp_path, make, message):
    make(tmp_path / "m.keras")
    with pytest.raises(LimitError, match=message):
        read_saved(tmp_path / "m.keras")


def test_an_npz_whose_header_claims_terabytes(tmp_path):
    header = b"{'descr': '<f4', 'fortran_order': False, 'shape': (1000000, 1000000)}\n"
    with zipfile.ZipFile(tmp_path / "w.npz", "w") as file:
        file.writestr("x.npy", b"\x93NUMPY\x01\x00" + struct.pack("<H", len(header)) + header)
    with pytest.raises(LimitError, match="unpacks to"):
        read_npz(tmp_path / "w.npz")


@pytest.mark.parametrize(
    ("name", "make", "message"),
    [
        ("m.h5", cut_off, "cut off or damaged"),
        ("m.h5", lambda path: hdf5(path, keras_version="1.2.2"), "Keras 1. Load it in Keras 2.2"),
        ("m.h5", lambda path: path.write_text("version https://git-lfs"), "git lfs pull"),
        ("m.keras", lambda path: archive(path, "[]"), "describes no model"),
        ("m.keras", lambda path: path.write_text(""), "is no Keras model"),
        ("m.pt", lambda path: zipfile.ZipFile(path, "w").close(), "PyTorch.*set_weights"),
        ("m", lambda path: path.mkdir() or (path / "saved_model.pb").touch(), r"SavedModel.*mine\.h5"),
    ],
)
def test_each_command_says_what_the_file_is(tmp_path, cli, name, make, message):
    make(tmp_path / name)
    with pytest.raises(InputError, match=message) as caught:
        read_saved(tmp_path / name)
    for command in ("inspect", "export", "train"):
        outcome = cli(command, tmp_path / name)
        assert (outcome.code, str(caught.value).split()[-1] in outcome.err) == (2, True), outcome.err


def test_an_npz_with_a_character_past_unicode(tmp_path):
    """Found by atheris."""
    np.savez(tmp_path / "w.npz", x=[1], y=[0], sfreq=8, channels=np.array([0x7FFF0041], "<u4").view("<U1"))
    with pytest.raises(InputError, match="damaged"):
        read_npz(tmp_path / "w.npz")


def test_other_hdf5_is_left_to_the_readers_of_recordings(tmp_path):
    with h5py.File(tmp_path / "eeg.h5", "w") as file:
        file["data"] = [1.0]
    assert not is_keras_file(tmp_path / "eeg.h5")
