import shutil
import zipfile

import numpy as np
import pytest

from seizure_tf.datasets.registry import load_dataset
from seizure_tf.datasets.spec import DataRequest
from seizure_tf.errors import InputError
from tests.datasets.public.bonn_files import samples_of, write_bonn

FIVE_CLASS = DataRequest("five-class", 173.61, 178)


def assert_is_the_written_data(dataset):
    assert [s.recording for s in dataset.segments] == [f"{s}{n:03}" for s in "ZONFS" for n in (1, 2, 3)]
    assert [s.label for s in dataset.segments] == [label for label in range(5) for _ in range(3)]
    for segment in dataset.segments:
        np.testing.assert_array_equal(segment.signal[:, 0], samples_of(segment.recording))


@pytest.mark.parametrize(
    "folders",
    [
        list("ZONFS"),
        list("zonfs"),
        list("ABCDE"),
        ["A_Z", "B_O", "C_N", "D_F", "E_S"],
        [f"Set {letter}" for letter in "ABCDE"],
        [f"copy/{letter}/{letter}" for letter in "ZONFS"],
    ],
)
def test_every_naming_of_the_folders_gives_the_same_data(tmp_path, folders):
    assert_is_the_written_data(load_dataset(write_bonn(tmp_path / "eeg", folders), FIVE_CLASS))


@pytest.mark.parametrize("keep_folders", [False, True])
def test_the_five_zips_give_the_same_data(tmp_path, keep_folders):
    root = write_bonn(tmp_path / "eeg")
    for folder in list(root.iterdir()):
        with zipfile.ZipFile(root / f"{folder.name.lower()}.zip", "w") as archive:
            for path in folder.iterdir():
                archive.write(path, path.name)
                archive.writestr(f"__MACOSX/._{path.name}", b"\0\5")
        if not keep_folders:
            shutil.rmtree(folder)
    assert_is_the_written_data(load_dataset(root, FIVE_CLASS))


@pytest.mark.parametrize(
    ("line", "encoding"),
    [
        ("{}\r\n", "utf-8-sig"),
        ("{}\r\n", "utf-16"),
        ("{}\r", "ascii"),
        (" {} \n\n", "ascii"),
        ('"{}"\n', "ascii"),
        ("{},0;;\n", "cp1252"),
        ("{}.00,\n", "ascii"),
    ],
)
def test_files_as_windows_and_spreadsheets_save_them(tmp_path, line, encoding):
    root = write_bonn(tmp_path / "eeg")
    (root / "O" / "O002.txt").write_bytes("".join(map(line.format, samples_of("O002"))).encode(encoding))
    assert_is_the_written_data(load_dataset(root, FIVE_CLASS))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", r"Z002\.txt, line 1: the file is empty"),
        ("1\n" * 1000, r"Z002\.txt, line 1000: the file is cut off"),
        ("1\n" * 16 + "abc\n" + "1\n" * 4080, r"Z002\.txt, line 17: 'abc' is not a number"),
        ("1\n" * 16 + "nan\n" + "1\n" * 4080, r"Z002\.txt, line 17: 'nan' is not a number"),
        ("1\n1,234\n" + "1\n" * 4095, r"Z002\.txt, line 2: .* thousands or decimals"),
        ("1\n1.234\n" + "1\n" * 4095, r"Z002\.txt, line 2: .* thousands or decimals"),
        ("\0\1\2\0\0\7" * 50, r"Z002\.txt is not a text file"),
        (None, r"is missing Z002\.txt"),
    ],
    ids=["empty", "cut off", "word", "nan", "comma", "point", "binary", "missing"],
)
def test_a_bad_file_is_named_with_its_line(tmp_path, content, message):
    root = write_bonn(tmp_path / "eeg")
    path = root / "Z" / "Z002.txt"
    path.unlink() if content is None else path.write_text(content)
    with pytest.raises(InputError, match=message):
        load_dataset(root, FIVE_CLASS)


def test_a_missing_set_and_a_broken_zip_are_named(tmp_path):
    root = write_bonn(tmp_path / "eeg")
    shutil.rmtree(root / "S")
    with pytest.raises(InputError, match="no recording of set S"):
        load_dataset(root, FIVE_CLASS)
    (root / "s.zip").write_bytes(b"PK\3\4 and no more")
    with pytest.raises(InputError, match=r"s\.zip is cut off"):
        load_dataset(root, FIVE_CLASS)


def test_tasks(tmp_path):
    root = write_bonn(tmp_path / "eeg")
    binary = load_dataset(root, DataRequest("binary", 173.61, 178))
    assert {s.recording[0]: binary.classes[s.label] for s in binary.segments} == dict.fromkeys(
        "ZONF", "non-seizure"
    ) | {"S": "seizure"}
    focal = load_dataset(root, DataRequest("focal", 173.61, 178))
    assert {s.recording[0]: focal.classes[s.label] for s in focal.segments} == {
        "N": "non-focal",
        "F": "focal",
    }
    with pytest.raises(InputError, match="five-class, binary, focal"):
        load_dataset(root, DataRequest("six-class", 173.61, 178))


def test_the_real_recordings_match_numpy_and_the_uci_table(real_data):
    bonn, uci = (load_dataset(real_data / name, FIVE_CLASS) for name in ("bonn", "uci"))
    assert len(bonn.segments) == 500
    np.testing.assert_array_equal(bonn.segments[200].signal[:, 0], np.loadtxt(real_data / "bonn/N/N001.TXT"))

    def rows(dataset):
        windows = dataset.windows(178)
        return sorted(zip(windows.labels.tolist(), map(np.ndarray.tobytes, windows.read()), strict=True))

    assert len(found := rows(uci)) == 11_500
    assert found == rows(bonn)
    assert len({s.group for s in uci.segments}) == 500
    assert set(uci.fingerprints.values()) == set(bonn.fingerprints.values())
