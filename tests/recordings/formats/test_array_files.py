"""MATLAB, WFDB and Parquet, as SciPy, h5py, wfdb and pyarrow write them."""

import h5py
import numpy as np
import pytest
from scipy.io import savemat
from scipy.signal import lfilter

from seizure_tf import files
from seizure_tf.errors import InputError
from seizure_tf.recordings.blocks import open_signal
from seizure_tf.recordings.checksum import signal_key
from seizure_tf.recordings.collection import recording_paths, skipped_files
from seizure_tf.recordings.read import read_recording
from tests.recordings.formats import writers
from tests.recordings.formats.edf_bytes import edf_bytes, noise
from tests.recordings.formats.writers import EEG, NAMES, SFREQ

CELLS = np.array(NAMES, object)
TIMES = np.arange(len(EEG)) / SFREQ


def check(recording, names=NAMES):
    signal = open_signal(recording, names)
    assert (signal.sfreq, [channel.name for channel in recording.channels]) == (SFREQ, names)
    np.testing.assert_allclose(np.concatenate([b.samples for b in signal.blocks(1.234)]), EEG, atol=0.06)


@pytest.mark.parametrize(
    "variables",
    [
        {"data": EEG.T, "fs": SFREQ, "channels": CELLS},
        {"anything": EEG, "Fs": SFREQ, "ch_names": np.array(NAMES), "t": TIMES},
        {"eeg": EEG, "time": TIMES, "labels": CELLS, "filtered": EEG * 2},
        {"segment_1": {"data": EEG.T / 1e3, "sampling_frequency": SFREQ, "channels": CELLS, "unit": "mV"}},
        {"EEG": {"data": EEG.T, "srate": SFREQ, "times": TIMES * 1e3,
                 "chanlocs": np.array([(n, 1.0) for n in NAMES], [("labels", "O"), ("X", "O")])}},
        {"fs": SFREQ, **dict(zip(NAMES, EEG.T, strict=True))},
    ],
)  # fmt: skip
def test_a_matlab_file(tmp_path, variables):
    savemat(tmp_path / "a.mat", variables, do_compression=True)
    check(read_recording(tmp_path / "a.mat"))


def test_a_struct_of_matlab_73(tmp_path):
    with h5py.File(tmp_path / "a.mat", "w", userblock_size=512) as file:
        file["rec/data"], file["rec/fs"] = EEG, [[float(SFREQ)]]
        for name in NAMES:
            file[f"#refs#/{name}"] = np.array([[ord(letter)] for letter in name], "u2")
            file[f"#refs#/{name}"].attrs["MATLAB_class"] = np.bytes_("char")
        file["rec/label"] = np.array([[file[f"#refs#/{name}"].ref for name in NAMES]], h5py.ref_dtype)
    with (tmp_path / "a.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")
    check(read_recording(tmp_path / "a.mat"))


@pytest.mark.parametrize(
    ("variables", "cause"),
    [
        ({"data": EEG}, "MATLAB file .* does not give its sampling rate"),
        ({"data": np.zeros((9, 4, 100)), "fs": 100}, "holds windows or epochs"),
        ({"fs": 100, "note": "none"}, "no matrix of samples"),
        ({"left": EEG, "right": EEG, "fs": 100}, "left, right. Choose one with --channels left"),
        ({"data": np.zeros((4, 200_000)), "fs": 100}, "unpacks to 6 MB"),
    ],
)
def test_a_matlab_file_that_is_unclear_is_refused(tmp_path, monkeypatch, variables, cause):
    monkeypatch.setattr(files, "ANY_RATIO_BYTES", 1 << 20)
    savemat(tmp_path / "a.mat", variables, do_compression=True)
    with pytest.raises(InputError, match=cause):
        read_recording(tmp_path / "a.mat")


def test_a_matrix_is_chosen_by_name_and_labels_beside_it_are_named(tmp_path):
    savemat(tmp_path / "a.mat", {"left": EEG * 2, "right": EEG, "seizure_begin": 3})
    recording = read_recording(tmp_path / "a.mat", SFREQ, channels=["right", *NAMES])
    check(recording)
    assert recording.notes[0].startswith("seizure_begin in it may be labels")


@pytest.mark.filterwarnings("ignore:The inplace keyword")  # in wfdb's writer
@pytest.mark.parametrize("form", ["16", "24"])
def test_a_wfdb_record(tmp_path, form):
    wfdb = pytest.importorskip("wfdb")
    wfdb.wrsamp("a", SFREQ, ["uV"] * 4, NAMES, EEG, fmt=[form] * 4, write_dir=str(tmp_path))
    header = tmp_path / "a.hea"
    header.write_text(header.read_text().replace("/uV", "/µV"), "utf-8")
    for name in ("a.hea", "a.dat"):
        check(read_recording(tmp_path / name))
    assert (recording_paths(tmp_path), skipped_files(tmp_path, [header])) == ([header], {})
    (tmp_path / "a.dat").write_bytes((tmp_path / "a.dat").read_bytes()[:999])
    with pytest.raises(InputError, match="cannot be read as WFDB"):
        read_recording(header)


def test_a_parquet_table(tmp_path):
    pandas = pytest.importorskip("pandas")
    table = pandas.DataFrame(EEG, columns=NAMES).assign(EKG=EEG[:, 0], note="x")
    table.to_parquet(tmp_path / "a.parquet")
    check(read_recording(tmp_path / "a.parquet", SFREQ))
    table.set_index(pandas.Timestamp("2021-03-04 10:00") + pandas.to_timedelta(TIMES, "s")).to_parquet(
        tmp_path / "a.parquet"
    )
    check(recording := read_recording(tmp_path / "a.parquet"))
    assert (str(recording.start), recording.notes) == ("2021-03-04 10:00:00", ())
    table.assign(Pz=["#DIV/0!", *map(str, EEG[1:, 0])]).to_parquet(tmp_path / "a.parquet")
    assert read_recording(tmp_path / "a.parquet", SFREQ).notes[0].endswith("floats or integers: Pz.")


def test_a_folder_lists_what_it_skips(tmp_path):
    (tmp_path / "a.edf").write_bytes(edf_bytes([("Cz", noise(400))], 4))
    savemat(tmp_path / "b.mat", {"data": EEG, "fs": SFREQ})
    savemat(tmp_path / "c.mat", {"data": EEG})
    np.savetxt(tmp_path / "d.csv", EEG, delimiter=",")
    (tmp_path / "more").mkdir()
    writers.persyst(tmp_path / "more")
    for name in ("e.trc", "f.fdt", "About.txt", "a_events.tsv", "a.json", "a_review.tsv"):
        (tmp_path / name).write_text("{}")
    taken = recording_paths(tmp_path)
    assert [path.name for path in taken] == ["a.edf", "b.mat", "a.lay"]
    skipped = skipped_files(tmp_path, taken)
    assert [path.name for path in skipped] == ["c.mat", "d.csv", "e.trc", "f.fdt"]
    assert "sampling rate" in skipped[tmp_path / "c.mat"]


def test_the_key_of_a_signal_covers_its_second_file(tmp_path):
    header, samples = (tmp_path / name for name in writers.persyst(tmp_path))
    before, content = signal_key(read_recording(header)), samples.read_bytes()
    assert signal_key(read_recording(header)) == before != signal_key(read_recording(header), "a setting")
    samples.write_bytes(content + b"\0")
    assert signal_key(read_recording(header)) != before


@pytest.mark.parametrize("header", [["", "Unnamed", *(f"X{n}" for n in range(1, 179)), "y"], None])
def test_rows_that_are_windows_are_no_recording(tmp_path, header):
    smooth = lfilter([1], [1, -0.95], np.random.default_rng(0).normal(0, 9, (181, 181)))
    np.savetxt(tmp_path / "a.csv", smooth, "%.1f", ",", header=",".join(header or ()), comments="")
    with pytest.raises(InputError, match="each row is a window"):
        read_recording(tmp_path / "a.csv")
    np.savetxt(tmp_path / "a.csv", smooth.T, "%.1f", ",")
    assert len(read_recording(tmp_path / "a.csv", 256).channels) == 181
