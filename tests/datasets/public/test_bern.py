import functools
import http.server
import threading
import zipfile

import numpy as np
import pytest

from seizure_tf.datasets.public import bern
from seizure_tf.datasets.registry import load_dataset
from seizure_tf.datasets.spec import DataRequest
from seizure_tf.errors import InputError
from seizure_tf.training.classifier.splits import grouped_folds

REQUEST = DataRequest("focal", bern.SFREQ, bern.N_SAMPLES)
SIGNAL = np.random.default_rng(0).normal(0, 80, (bern.N_SAMPLES, 2)).round(6)
TEXT = "".join(f"{x:12.6f},{y:12.6f}\n" for x, y in SIGNAL)


@pytest.fixture
def folder(tmp_path):
    for kind in "FN":
        (tmp_path / f"Data_{kind}_Ind0001.txt").write_text(TEXT)
    return tmp_path


def test_the_real_pairs_stay_on_one_side(real_data):
    dataset = load_dataset(real_data / "bern", REQUEST)
    first = np.loadtxt(real_data / "bern" / "Data_F_Ind0125.txt", delimiter=",")
    for segment, name, column in zip(dataset.segments, ("F0125-x", "F0125-y"), first.T, strict=False):
        assert (segment.recording, dataset.classes[segment.label]) == (name, "focal")
        np.testing.assert_array_equal(segment.signal[:, 0], column.astype(np.float32))
    for split in grouped_folds(dataset.windows(bern.N_SAMPLES)):
        sides = [
            {name[:5] for name in part.recordings} for part in (split.train, split.validation, split.test)
        ]
        assert sum(map(len, sides)) == len(set().union(*sides)) == len(dataset.segments) / 2


def test_a_two_channel_model_gets_the_pair_whole(folder):
    dataset = load_dataset(folder, DataRequest("focal", bern.SFREQ, bern.N_SAMPLES, n_chans=2))
    np.testing.assert_array_equal(dataset.segments[0].signal, SIGNAL.astype(np.float32))
    assert "Only 2 of" in dataset.notes[-1]


@pytest.mark.parametrize(
    "content",
    [
        TEXT.replace("\n", "\r\n").encode("utf-8-sig"),
        TEXT.replace(",", "\t").encode("utf-16"),
        TEXT.replace(",", ";").replace(".", ",").encode(),
    ],
    ids=["windows", "unicode-text", "decimal-commas"],
)
def test_files_as_other_programs_save_them_give_the_same_data(folder, content):
    clean = load_dataset(folder, REQUEST).checksum
    (folder / "Data_F_Ind0001.txt").write_bytes(content)
    assert load_dataset(folder, REQUEST).checksum == clean


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("Data_F_Ind0002.txt", "", "Data_F_Ind0002.txt, line 1: the file is empty"),
        ("Data_F_Ind0002.txt", TEXT[: 26 * 100], "Data_F_Ind0002.txt, line 100: the file is cut off"),
        ("Data_F_Ind0002.txt", "1,2\n3,oops\n" + TEXT, "Data_F_Ind0002.txt, line 2"),
        ("Data_F_Ind_1_750.zip", "PK", "Data_F_Ind_1_750.zip is cut off"),
        ("copy/Data_F_Ind0001.txt", "1,2\n" + TEXT[26:], "name one recording but differ"),
    ],
    ids=["empty", "cut-off", "word", "broken-zip", "two-versions"],
)
def test_a_bad_file_is_named(folder, name, content, message):
    (folder / name).parent.mkdir(exist_ok=True)
    (folder / name).write_text(content)
    with pytest.raises(InputError, match=message):
        load_dataset(folder, REQUEST)


def test_one_class_alone_is_refused(folder):
    (folder / "Data_N_Ind0001.txt").unlink()
    with pytest.raises(InputError, match="no non-focal pair"):
        load_dataset(folder, REQUEST)


@pytest.fixture
def served(tmp_path, monkeypatch):
    """The folder behind a loopback server that stands in for the repository, with one pair in each zip."""
    root = tmp_path / "served"
    root.mkdir()
    for name in bern.ARCHIVES:
        _, kind, _, first, _ = name.split("_")
        with zipfile.ZipFile(root / name, "w") as archive:
            archive.writestr(f"Data_{kind}_Ind{int(first):04}.txt", TEXT)
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=root)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        monkeypatch.setattr(bern, "BASE_URL", f"http://127.0.0.1:{server.server_port}")
        yield root
        server.shutdown()


def test_fetch_refuses_a_damaged_zip_and_then_goes_on(cli, workdir, served):
    third = served / "Data_F_Ind_1501_2250.zip"
    sound = third.read_bytes()
    third.write_bytes(sound[:1000] + b"x" + sound[1001:])
    outcome = cli("data", "fetch", "bern")
    assert outcome.code == 2
    assert f"{third.name} did not give a sound zip" in outcome.err
    assert {path.name for path in (workdir / "data" / "bern").iterdir()} == set(bern.ARCHIVES[:2])

    third.write_bytes(sound)
    (served / bern.ARCHIVES[0]).unlink()  # what is already here is not asked for again
    assert cli("data", "fetch", "bern").code == 0
    groups = {segment.group for segment in load_dataset("bern", REQUEST).segments}
    assert groups == {f"{kind}{n:04}" for kind in "FN" for n in (1, 751, 1501, 2251, 3001)}
