import hashlib
import json

import pytest

from seizure_tf.datasets.public import chbmit
from seizure_tf.datasets.registry import load_dataset
from seizure_tf.datasets.spec import DataRequest
from tests.datasets.public.test_download import server  # noqa: F401
from tests.recordings.formats.edf_bytes import edf_bytes, noise


@pytest.fixture
def physionet(server, workdir, monkeypatch):  # noqa: F811
    files = {"chb01/../../escaped.edf": b"!", "chb01/chb01_03.edf.seizures": b"?"}
    for seed, name in enumerate(("chb01_03.edf", "chb02_16+.edf", "chb21_19.edf")):
        case = name[:5]
        files[f"{case}/{name}"] = edf_bytes([("FP1-F7", noise(256 * 400, seed))], 400)
        summary = f"File Name: {name}\nSeizure Start Time: 5 seconds\nSeizure End Time: 9 seconds\n"
        files[f"{case}/{case}-summary.txt"] = summary.encode()
    sums = "".join(f"{hashlib.sha256(content).hexdigest()} {name}\n" for name, content in files.items())
    server.files = {f"/{name.replace('+', '%2B')}": content for name, content in files.items()}
    server.files["/SHA256SUMS.txt"] = sums.encode()
    monkeypatch.setattr(chbmit, "BASE_URL", server.url)
    return server


def on_disk(workdir):
    return sorted(path.name for path in workdir.rglob("*") if path.is_file())


def test_a_broken_fetch_is_resumed_by_the_same_command(physionet, cli, workdir):
    physionet.faults = [None, None, "cut", 503, 503, 503, 503]
    assert cli("data", "fetch", "chbmit", "--patients", "chb01").code == 2
    assert on_disk(workdir) == [".chb01_03.edf.part", "SHA256SUMS.txt", "chb01-summary.txt"]
    have = (workdir / "data/chbmit/chb01/.chb01_03.edf.part").stat().st_size
    physionet.ranges.clear()
    for _ in range(2):
        assert cli("data", "fetch", "chbmit", "--patients", "chb01").code == 0
    assert physionet.ranges == [f"bytes={have}-"]
    assert on_disk(workdir) == ["SHA256SUMS.txt", "chb01-summary.txt", "chb01_03.edf"]
    assert (workdir / "data/chbmit/chb01/chb01_03.edf").read_bytes() == physionet.files["/chb01/chb01_03.edf"]


def test_fetched_cases_are_listed_and_loaded_by_patient(physionet, cli):
    assert "Guttag" in cli("data", "fetch", "chbmit", "--patients", "CHB01,2,chb21").out
    listed = {entry["name"]: entry["found"] for entry in json.loads(cli("data", "list", "--json").out)}
    assert listed["chbmit"] == "3 recordings of chb01, chb02, chb21"
    request = DataRequest("binary", 256, 256)
    windows = load_dataset("chbmit", request).windows(256)
    assert windows.groups[windows.labels == 1].tolist() == ["chb01"] * 4 + ["chb02"] * 4 + ["chb01"] * 4
    assert {segment.group for segment in load_dataset("chbmit/chb02", request).segments} == {"chb02"}


def test_an_unknown_patient_is_refused_before_any_request(physionet, cli):
    outcome = cli("data", "fetch", "chbmit", "--patients", "chb01,chb99")
    assert (outcome.code, physionet.ranges) == (2, [])
    assert "'chb99'. Choose from chb01 to chb24" in outcome.err


def test_a_page_in_place_of_the_checksums_is_not_kept(physionet, cli, workdir):
    physionet.files["/SHA256SUMS.txt"] = b"<html>Sign in to the network</html>"
    assert "does not list chb01" in cli("data", "fetch", "chbmit", "--patients", "chb01").err
    assert on_disk(workdir) == []


def test_the_real_checksums_name_all_686_recordings(real_data, tmp_path, monkeypatch):
    monkeypatch.setattr(chbmit, "download", lambda url, target: target)
    (tmp_path / chbmit.CHECKSUMS_FILE).write_bytes((real_data / "chbmit/SHA256SUMS.txt").read_bytes())
    names = [name for name, _ in chbmit._files_of(list(chbmit.CASES), tmp_path)]
    assert {name for name in names if name.endswith(".edf")} == set(
        (real_data / "chbmit/RECORDS").read_text().split()
    )
    assert (len(names), names[0]) == (686 + 24, "chb01/chb01-summary.txt")
