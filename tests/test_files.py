import gzip
import json
import os
import zipfile

import h5py
import numpy as np
import pytest

from seizure_tf import files
from seizure_tf.errors import InputError
from seizure_tf.files import Archive, LimitError, atomic_path, check_hdf5, open_npz, parse_json, to_json


@pytest.mark.parametrize(
    ("fault", "seen"), [(KeyboardInterrupt(), KeyboardInterrupt), (OSError(28, "No space left"), InputError)]
)
def test_a_failed_write_keeps_the_old_file_and_leaves_no_other(tmp_path, fault, seen):
    path = tmp_path / "file"
    path.write_text("old")

    def write_half():
        with atomic_path(path) as temporary:
            temporary.write_text("ne")
            raise fault

    with pytest.raises(seen):
        write_half()
    assert [p.read_text() for p in tmp_path.iterdir()] == ["old"]


def test_json_is_strict():
    assert json.loads(to_json({"a": np.float32("nan"), "b": np.arange(2)})) == {"a": None, "b": [0, 1]}


@pytest.mark.parametrize(
    "text", ["[" * 100_000, "[" * 101 + "]" * 101, '{"a":' * 101 + "1" + "}" * 101], ids=len
)
def test_deep_json_is_refused(text):
    with pytest.raises(LimitError, match=r"a\.json nests its JSON more than 100 deep"):
        parse_json(text, "a.json")
    assert parse_json("[" * 100 + '"[[["' + "]" * 100, "a.json")


def test_an_archive_may_not_unpack_far_past_its_size(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "ANY_RATIO_BYTES", 1000)
    np.savez_compressed(tmp_path / "noise.npz", x=np.random.default_rng(0).integers(-99, 99, 100_000))
    np.savez_compressed(tmp_path / "zeros.npz", x=np.zeros(100_000))
    with open_npz(tmp_path / "noise.npz") as stored:
        assert len(stored["x"]) == 100_000
    with pytest.raises(LimitError, match=r"zeros\.npz unpacks to 1 MB"):
        Archive(tmp_path / "zeros.npz")


def test_an_array_is_not_allocated_on_the_word_of_its_header(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive, archive.open("x.npy", "w") as file:
        np.lib.format.write_array_header_1_0(
            file, {"descr": "<f4", "fortran_order": False, "shape": (2**40,)}
        )
    with pytest.raises(LimitError, match="unpacks to 4,194,304 MB"), open_npz(tmp_path / "a.npz"):
        pass


@pytest.mark.parametrize(
    ("fill", "cause"),
    [
        (lambda file: file.create_dataset("a/x", (2**30,), "f4", chunks=(64,)), "unpacks to 4,096 MB"),
        (lambda file: file.update(x=h5py.ExternalLink("other.h5", "x")), "links to data elsewhere"),
        (lambda file: file.create_dataset("x", (4,), "f4", external="other.bin"), "links to data elsewhere"),
    ],
)
def test_hdf5_is_held_to_the_same_limits(tmp_path, fill, cause):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["sound"] = np.arange(4)
        check_hdf5(file, tmp_path / "a.h5")
        fill(file)
        with pytest.raises(LimitError, match=cause):
            check_hdf5(file, tmp_path / "a.h5")


def test_a_gzip_file_is_counted(tmp_path, monkeypatch):
    (tmp_path / "a.gz").write_bytes(gzip.compress(bytes(100_000)))
    files.check_gzip(tmp_path / "a.gz")
    monkeypatch.setattr(files, "ANY_RATIO_BYTES", 1000)
    with pytest.raises(LimitError, match="unpacks to"):
        files.check_gzip(tmp_path / "a.gz")


def test_only_the_parts_of_dead_processes_are_removed(tmp_path):
    kept = {f".a.{os.getpid()}.part.tsv", ".my.part.tsv", "a.99999999.part.tsv"}
    (tmp_path / "sub").mkdir()
    for name in (*kept, ".a.99999999.part.tsv", ".b.99999999.part"):
        (tmp_path / "sub" / name).touch()
    files.remove_parts(tmp_path)
    assert {path.name for path in (tmp_path / "sub").iterdir()} == kept
