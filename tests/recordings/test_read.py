import pytest

from seizure_tf import InputError, read_recording


@pytest.mark.parametrize(
    ("name", "start"), [("mine.keras", b"PK\x03\x04"), ("mine.h5", b"\x89HDF\r\n\x1a\n")]
)
def test_a_keras_file_given_as_a_recording_is_sent_to_export(tmp_path, name, start):
    (tmp_path / name).write_bytes(start + bytes(100))
    with pytest.raises(InputError, match=rf"{name} .*is a Keras model.*seizure-tf export .*--model"):
        read_recording(tmp_path / name)
