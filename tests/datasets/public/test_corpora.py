"""The corpora of whole recordings, in their publishers' layouts. Downloads come from a local server."""

import hashlib
import json

import numpy as np
import pytest

from seizure_tf import InputError, find_recordings
from seizure_tf.datasets.public import chbmit, corpus, helsinki, siena
from seizure_tf.datasets.registry import load_dataset
from seizure_tf.datasets.spec import DataRequest
from tests.datasets.public.test_download import server  # noqa: F401
from tests.detection.signals import eeg, write_edf, write_scalp_detector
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
    monkeypatch.setitem(vars(chbmit.CORPUS), "base_url", server.url)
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


def test_the_real_checksums_name_all_686_recordings(real_data, monkeypatch):
    monkeypatch.setattr(corpus, "download", lambda url, target: target)
    names = [name for name, _ in chbmit.CORPUS._files_of(list(chbmit.CORPUS.patients), real_data / "chbmit")]
    assert {name for name in names if name.endswith(".edf")} == set(
        (real_data / "chbmit/RECORDS").read_text().split()
    )
    assert (len(names), names[0]) == (686 + 24, "chb01/chb01-summary.txt")


def test_siena_is_fetched_by_patient_with_its_labels_first(server, cli, workdir, monkeypatch):  # noqa: F811
    files = {}
    for name in ("PN00-1.edf", "PN10-4.5.6.edf"):
        files[f"{name[:4]}/{name}"] = edf_bytes([("EEG Fp1", noise(512 * 60))], 60, time="19.39.33")
        listed = f"File name: {name}\nSeizure start time: 19.39.53\nSeizure end time: 19.40.03\n"
        files[f"{name[:4]}/Seizures-list-{name[:4]}.txt"] = listed.encode()
    sums = "".join(f"{hashlib.sha256(content).hexdigest()} {name}\n" for name, content in files.items())
    server.files = {f"/{name}": content for name, content in files.items()} | {
        "/SHA256SUMS.txt": sums.encode()
    }
    monkeypatch.setitem(vars(siena.CORPUS), "base_url", server.url)

    assert "PN00, PN01, PN03" in cli("data", "fetch", "siena", "--patients", "PN02").err
    server.faults = [None, None, 404]
    assert cli("data", "fetch", "siena", "--patients", "pn10").code == 2
    assert on_disk(workdir) == ["SHA256SUMS.txt", "Seizures-list-PN10.txt"]
    assert "Detti" in cli("data", "fetch", "siena", "--patients", "pn10").out
    [entry] = find_recordings(workdir / "data/siena")
    assert (entry.name, entry.patient, entry.seizures) == ("PN10/PN10-4.5.6.edf", "pn10", ((20, 30),))


def write_neonates(folder):
    """Three of them. The first has a seizure, and the second a discharge that one expert takes for one."""
    marks = {"A_fixed": [(18, 50), (100, 130)], "B": [(20, 55), (0, 0)], "C": [(20, 50), (0, 0)]}
    for number, (duration_s, loud) in enumerate([(150, [(20, 50)]), (200, [(100, 130)]), (60, [])], 1):
        write_edf(folder / f"eeg{number}.edf", eeg(duration_s, loud, seed=number) * [1, -1, -2, 2])
    for expert, spans in marks.items():
        cells = np.full((200, 3), "0")
        for column, (onset_s, end_s) in enumerate(spans):
            cells[onset_s:end_s, column] = "1"
        cells[150:, 0] = cells[60:, 2] = ""
        (folder / f"annotations_2017_{expert}.csv").write_text("\n".join(["1,2,3", *map(",".join, cells)]))
    return folder


def test_helsinki_is_fetched_and_scored_where_the_experts_agree(server, cli, workdir, monkeypatch):  # noqa: F811
    files = {path.name: path.read_bytes() for path in write_neonates(workdir / "zenodo").iterdir()}
    listed = [{"key": key, "checksum": f"md5:{hashlib.md5(body).hexdigest()}"} for key, body in files.items()]
    server.files = {f"/records/4940267/files/{key}?download=1": body for key, body in files.items()}
    server.files["/api/records/4940267"] = b"<html>Sign in to the network</html>"
    monkeypatch.setitem(vars(helsinki.CORPUS), "base_url", server.url)

    assert "does not list eeg1" in cli("data", "fetch", "helsinki", "--patients", "1,eeg2").err
    server.files["/api/records/4940267"] = json.dumps({"files": listed}).encode()
    server.faults = [None, "wrong"]
    fetched = cli("data", "fetch", "helsinki", "--patients", "1,eeg2")
    assert (fetched.code, "its MD5 is" in fetched.err) == (0, True)
    first, second = find_recordings(workdir / "data/helsinki")
    assert (first.seizures, first.labels.unknown) == (((20, 50),), ((18, 20), (50, 55)))
    assert (second.patient, second.seizures, second.labels.unknown) == ("eeg2", (), ((100, 130),))
    assert not first.labels.notes

    model = write_scalp_detector(workdir / "loud.tflite")
    result = json.loads(cli("evaluate", model, "--data", "helsinki", "--json").out)
    events = result["metrics"]["events"]
    assert (result["data"], events["n_found"], events["n_seizures"], events["n_false"]) == (
        "helsinki",
        1,
        1,
        0,
    )


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (lambda text: text.replace("\n1,0", "\nx,0", 1), "line 22: 'x' is not 0 or 1"),
        (lambda text: text[:400], "labels 67 s of .*eeg1.edf, which lasts 150 s"),
        (lambda text: text.partition("\n")[2], "no header"),
        (None, "need all three experts"),
    ],
)
def test_damaged_labels_of_helsinki_never_read_as_no_seizure(tmp_path, edit, message):
    table = write_neonates(tmp_path) / "annotations_2017_B.csv"
    table.write_text(edit(table.read_text())) if edit else table.unlink()
    with pytest.raises(InputError, match=message):
        find_recordings(tmp_path)


def test_tusz_and_seizeit2_are_scored_from_their_own_folders(cli, workdir):
    signal = (eeg(150, [(20, 50)], sfreq=256) * [2, -2, -4, 4]).T.round().clip(-2000, 2000)
    for session, marks in (
        ("s001_2002", "TERM,20.0,50.0,seiz,1.0"),
        ("s002_2003", "TERM,0.0,150.0,bckg,1.0"),
    ):
        path = workdir / f"tusz/edf/train/aaaaaaac/{session}/02_tcp_le/aaaaaaac_{session[:4]}_t000.edf"
        path.parent.mkdir(parents=True)
        names = ["EEG F7-LE", "EEG T3-LE", "EEG T5-LE", "EEG EKG-LE"]
        path.write_bytes(edf_bytes(list(zip(names, signal, strict=True)), 150))
        header = "# duration = 150.00 secs\n#\nchannel,start_time,stop_time,label,confidence"
        path.with_suffix(".csv_bi").write_text(f"{header}\n{marks}\n")
    for run, marks in ((1, "20.0\t30.0\tsz_foc_ia_nm"), (2, "0.0\t150.0\tbckg\n100.0\t5.0\timpd")):
        stem = f"sub-001_ses-01_task-szMonitoring_run-0{run}"
        for kind, names in (
            ("eeg", ["BTEleft SD", "CROSStop SD"]),
            ("ecg", ["ECG SD"]),
            ("mov", ["EEG SD ACC X"]),
        ):
            path = workdir / f"seizeit2/sub-001/ses-01/{kind}/{stem}_{kind}.edf"
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(edf_bytes(list(zip(names, signal, strict=False)), 150))
        path.parent.with_name("eeg").joinpath(f"{stem}_events.tsv").write_text(
            f"onset\tduration\teventType\n{marks}\n"
        )

    model = write_scalp_detector(workdir / "loud.tflite")
    for name, patient in (("tusz", "aaaaaaac"), ("seizeit2", "sub-001")):
        [row] = json.loads(cli("evaluate", model, "--data", workdir / name, "--json").out)["metrics"][
            "events"
        ]["patients"]
        assert [row[key] for key in ("name", "n_recordings", "n_found", "n_false")] == [patient, 2, 1, 1]
        assert "give --data its folder" in cli("data", "fetch", name).err
