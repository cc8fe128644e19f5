import json

import numpy as np
import pytest

from seizure_tf.errors import InputError
from seizure_tf.exported.entries import is_unchanged, pack, with_entry
from seizure_tf.exported.metadata import ENTRY_NAME, find_metadata, read_metadata, with_metadata
from tests.exported.tiny_models import linear_graph, schema, tiny_metadata, write_export, write_foreign


def test_metadata_comes_back_as_written(tmp_path):
    changes = {"channels": ("Fp1 µ",), "threshold": 0.0, "alarm": {"consecutive": 30}, "run": 'a "run"'}
    assert read_metadata(write_export(tmp_path / "m.tflite", **changes)) == tiny_metadata(**changes)


def test_the_schema_finds_strict_json_under_the_fixed_name():
    metrics = {"auc": float("nan"), "n": np.int64(3)}
    model = schema.ModelT.InitFromPackedBuf(
        with_metadata(pack(linear_graph()), tiny_metadata(metrics=metrics)), 0
    )
    (entry,) = (entry for entry in model.metadata if entry.name == b"seizure_tf")
    stored = json.loads(bytes(model.buffers[entry.buffer].data))
    assert stored["format_version"] == 1
    assert stored["metrics"] == {"auc": None, "n": 3}
    assert {"model", "classes", "sfreq", "n_times", "n_chans", "precision", "trained_on"} <= stored.keys()


def test_writing_again_replaces_the_entry():
    bare = pack(linear_graph())
    twice = with_metadata(with_metadata(bare, tiny_metadata(model="earlier")), tiny_metadata())
    assert twice == with_metadata(bare, tiny_metadata())


@pytest.mark.parametrize("name", ["a", "abcde", "abcdefghi", "abcdefghijklm"])
def test_weights_are_aligned_whatever_the_length_of_the_metadata(name):
    content = with_metadata(pack(linear_graph()), tiny_metadata(model=name))
    start = np.frombuffer(content, np.uint8).ctypes.data
    buffers = [b.data for b in schema.ModelT.InitFromPackedBuf(content, 0).buffers if b.data is not None]
    assert {(data.ctypes.data - start) % 16 for data in buffers} == {0}


def test_any_changed_byte_is_noticed():
    content = with_metadata(pack(linear_graph()), tiny_metadata())
    assert is_unchanged(content, "m")
    for position in range(len(content)):
        changed = bytearray(content)
        changed[position] ^= 0x41
        try:
            find_metadata(bytes(changed), "m")
            noticed = not is_unchanged(bytes(changed), "m")
        except InputError:
            noticed = True
        assert noticed, position


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 2, "classes": {"another": "layout"}}, "format version 2.*Upgrade seizure-tf"),
        ({"format_version": "1"}, "no valid 'format_version'"),
        ({"classes": "seizure"}, "no valid 'classes'"),
        ({"sfreq": 0}, "no valid 'sfreq'"),
        ({"n_times": None}, "no valid 'n_times'"),
        ({"threshold": 7}, "no valid 'threshold'"),
    ],
)
def test_bad_metadata_is_refused(change, message):
    content = with_entry(
        pack(linear_graph()), ENTRY_NAME, json.dumps(tiny_metadata().to_dict() | change).encode()
    )
    with pytest.raises(InputError, match=rf"m\.tflite.*{message}"):
        find_metadata(content, "m.tflite")


def test_a_key_from_a_later_release_of_the_same_format_is_ignored():
    entry = json.dumps(tiny_metadata().to_dict() | {"added_later": 1}).encode()
    assert find_metadata(with_entry(pack(linear_graph()), ENTRY_NAME, entry), "m") == tiny_metadata()


def test_a_file_of_another_tool_has_no_metadata(tmp_path):
    with pytest.raises(InputError, match="without seizure-tf's metadata"):
        read_metadata(write_foreign(tmp_path / "m.tflite"))
