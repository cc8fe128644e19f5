import json
import shutil
import tracemalloc
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from seizure_tf.conditioning.conditioner import Conditioning, condition
from seizure_tf.datasets.folder import loader as folder
from seizure_tf.datasets.folder import signal_cache
from seizure_tf.datasets.folder.labelling import tasks_of
from seizure_tf.datasets.folder.loader import load_folder
from seizure_tf.datasets.registry import load_dataset
from seizure_tf.datasets.spec import DataRequest
from seizure_tf.detection.detect import detect
from seizure_tf.errors import InputError
from seizure_tf.exported.model import load_model
from seizure_tf.recordings.blocks import open_signal
from seizure_tf.recordings.checksum import recording_sha, training_checksums
from seizure_tf.recordings.collection import find_recordings
from seizure_tf.recordings.read import read_recording
from tests.detection.signals import write_detector
from tests.recordings.formats.edf_bytes import edf_bytes, noise

pytestmark = pytest.mark.usefixtures("workdir")

EEG = Path("eeg")
REQUEST = DataRequest("binary", sfreq=100, n_times=100)
SEIZURE = [(10, 5, b"seizure")]


def write(name, seconds=20, annotations=None, labels=("C3", "C4"), signals=None, **fields):
    path = EEG / name
    path.parent.mkdir(parents=True, exist_ok=True)
    signals = signals or [(label, noise(200 * seconds, [*(name + label).encode()])) for label in labels]
    if annotations is not None:
        fields = {"onsets": range(seconds), "annotations": annotations} | fields
    path.write_bytes(edf_bytes(signals, seconds, **fields))
    return path


def stretches(dataset):
    return sorted((s.start_s, s.start_s + len(s.signal) / dataset.sfreq, s.label) for s in dataset.segments)


@pytest.mark.parametrize("kind", ["annotations", "BIDS", "SzCORE", "summary"])
def test_each_kind_of_label_gives_a_segment_for_each_channel(kind):
    write("a_eeg.edf", annotations=SEIZURE if kind == "annotations" else None)
    name, text = {
        "annotations": ("README.txt", "Notes are not recordings."),
        "BIDS": ("a_events.tsv", "onset\tduration\ttrial_type\n1\t2\tblink\n10\t5\tseizure\n"),
        "SzCORE": ("a_events.tsv", "onset\tduration\teventType\n10\t5\tsz_foc_a\n"),
        "summary": ("a-summary.txt", "File Name: a_eeg.edf\nSeizure Start Time: 10\nSeizure End Time: 15\n"),
    }[kind]
    (EEG / name).write_text(text)
    dataset = load_folder(EEG, REQUEST)
    assert stretches(dataset) == sorted(2 * [(0, 10, 0), (10, 15, 1), (15, 20, 0)])
    assert (dataset.classes, dataset.n_chans, dataset.channels) == (("non-seizure", "seizure"), 1, None)
    assert dataset.conditioning == Conditioning().to_dict()
    assert dataset.windows(100).read().shape == (40, 100, 1)


def test_a_multichannel_model_gets_by_name_what_detect_would_give_it(caplog):
    path = write("a.edf", 200, SEIZURE, labels=("EEG T3-REF", "ECG", "EEG F7-REF", "EEG Fp1-REF"))
    write("b.edf")
    settings, channels = Conditioning(1, 30, ()), ("F7-T7", "FP1-F7")
    dataset = load_folder(
        EEG, replace(REQUEST, n_chans=2, channels=channels, conditioning=settings.to_dict())
    )
    expected = condition(open_signal(read_recording(path), channels).read(), 200, 100, settings)
    np.testing.assert_array_equal(np.concatenate([s.signal for s in dataset.segments]), expected)
    assert dataset.channels == channels
    assert "b.edf lacks the channels F7-T7, FP1-F7" in caplog.text
    with pytest.raises(InputError, match=r"a\.edf lacks the channels T7-P7"):
        load_folder(EEG, replace(REQUEST, n_chans=18))


def test_with_a_background_level_training_gets_the_very_windows_of_detect(monkeypatch):
    path = write("a.edf", 200, SEIZURE)
    conditioning = Conditioning(background_s=20).to_dict()
    model = load_model(write_detector(Path("m.tflite"), sfreq=100.0, n_times=100, conditioning=conditioning))
    judged, predict = [], model.predict
    monkeypatch.setattr(model, "predict", lambda windows: judged.append(windows) or predict(windows))
    detect(path, model)
    for _ in ("written", "read from the cache"):
        windows = load_folder(EEG, replace(REQUEST, conditioning=conditioning)).windows(100)
        in_order = windows[np.argsort(windows.onsets_s, kind="stable")]
        np.testing.assert_array_equal(in_order.read(), np.concatenate(judged))


def test_gaps_and_dead_channels_are_left_out_and_times_stay_true():
    signals = [("C3", noise(4000)), ("C4", np.zeros(4000))]
    onsets = [*range(8), *range(100, 112)]
    write("a.edf", annotations=[(102, 4, b"sz")], signals=signals, onsets=onsets, reserved="EDF+D")
    dataset = load_folder(EEG, REQUEST)
    expected = [(0, 8, 0), (100, 102, 0), (102, 106, 1), (106, 112, 0)]
    np.testing.assert_allclose(stretches(dataset), expected, atol=0.011)
    assert np.isfinite(dataset.windows(100).read()).all()


@pytest.mark.parametrize(
    ("names", "codes", "grouped_by", "groups"),
    [
        (
            ["chb01/chb01_03", "chb02/chb02_16+", "chb21/chb21_19"],
            "XXX",
            "patient",
            ["chb01", "chb02", "chb01"],
        ),
        (
            ["sub-a/ses-1/eeg/x", "sub-a/ses-2/eeg/x", "sub-b/eeg/x"],
            "XXX",
            "patient",
            ["sub-a", "sub-a", "sub-b"],
        ),
        (["PN00-1", "PN00-5", "other"], "XXX", "patient", ["pn00", "pn00", "other.edf"]),
        (["a", "b", "c"], ["MCH-07", "MCH-09", "MCH-07"], "patient", ["unnamed-1", "unnamed-2", "unnamed-1"]),
        (["north/1", "south/1", "west/1"], "XXX", "folder", ["north", "south", "west"]),
        (["a", "b", "c"], "XXX", "recording", ["a.edf", "b.edf", "c.edf"]),
    ],
)
def test_grouping_by_patient_where_it_can_tell(names, codes, grouped_by, groups):
    for name, code in zip(names, codes, strict=True):
        write(f"{name}.edf", annotations=SEIZURE, patient=f"{code} F X Name")
    dataset = load_folder(EEG, REQUEST)
    assert dataset.grouped_by == grouped_by
    assert list({s.recording: s.group for s in dataset.segments}.values()) == groups


@pytest.mark.parametrize(
    ("folders", "tasks", "classes", "labels"),
    [
        (["seizure", "normal"], ["binary"], ("non-seizure", "seizure"), [1, 0]),
        (["p1/ictal", "p2/interictal"], ["binary"], ("non-seizure", "seizure"), [1, 0]),
        (["awake", "asleep"], ["binary"], ("asleep", "awake"), [1, 0]),
        (["ictal", "normal", "blink"], ["multi-class", "binary"], ("blink", "seizure", "normal"), [1, 2, 0]),
    ],
)
def test_a_folder_for_each_class(folders, tasks, classes, labels):
    for name in folders:
        write(f"{name}/a.edf")
    assert list(tasks_of(EEG)) == tasks
    dataset = load_folder(EEG, replace(REQUEST, task=tasks[0]))
    assert dataset.classes == classes
    assert {s.recording: s.label for s in dataset.segments} == {
        f"{name}/a.edf": label for name, label in zip(folders, labels, strict=True)
    }


def test_class_folders_of_text_files_take_their_rate_from_a_sidecar():
    for seed, name in enumerate(("normal", "seizure")):
        (EEG / name).mkdir(parents=True)
        np.savetxt(EEG / name / "clip.txt", noise(600, seed))
    (EEG / "README.txt").write_text("Two clips.")
    with pytest.raises(InputError, match=r"clip\.txt does not give its sampling rate.*eeg\.json"):
        load_folder(EEG, REQUEST)
    (EEG / "eeg.json").write_text(json.dumps({"SamplingFrequency": 200}))
    assert stretches(load_folder(EEG, REQUEST)) == [(0, 3, 0), (0, 3, 1)]


def test_the_cache_is_used_until_the_file_its_labels_or_the_request_change(monkeypatch, workdir):
    write("a.edf", annotations=SEIZURE)
    cuts, cut = [], signal_cache.cut
    monkeypatch.setattr(signal_cache, "cut", lambda *arguments: cuts.append(1) or cut(*arguments))
    first = load_folder(EEG, REQUEST).checksum
    assert (load_folder(EEG, REQUEST).checksum, len(cuts)) == (first, 1)
    next(workdir.glob("cache/**/*.f32")).write_bytes(b"cut short")
    assert (load_folder(EEG, REQUEST).checksum, len(cuts)) == (first, 2)
    others = [load_folder(EEG, replace(REQUEST, sfreq=128)).checksum]
    write("a.edf", annotations=SEIZURE, physical_max=2000)
    others.append(load_folder(EEG, REQUEST).checksum)
    (EEG / "a_events.tsv").write_text("onset\tduration\teventType\n3\t5\tsz\n")
    others.append(load_folder(EEG, REQUEST).checksum)
    assert len({first, *others}) == 4


def test_workers_fill_the_cache_with_what_one_process_would(monkeypatch, workdir):
    write("a.edf", annotations=SEIZURE)
    write("b.edf")
    request = replace(REQUEST, conditioning=Conditioning(background_s=5).to_dict())

    def load(**options):
        checksum = load_dataset(EEG, request, **options).checksum
        return checksum, {file.name: file.read_bytes() for file in workdir.glob("cache/**/*.f32")}

    alone = load()
    assert len(alone[1]) == 2
    shutil.rmtree(workdir / "cache")
    monkeypatch.setattr(signal_cache, "cut", lambda *_: pytest.fail("This is the workers' task."))
    assert load(jobs=2) == alone


def test_a_common_class_is_thinned_evenly_and_a_rare_one_is_kept(monkeypatch):
    monkeypatch.setattr(folder, "MOST_WINDOWS_IN_A_CLASS", 200)
    write("a.edf", 600, [(500, 20, b"sz")], labels=["Cz"])
    dataset = load_folder(EEG, REQUEST)
    assert stretches(dataset) == [(0, 64, 0), (256, 320, 0), (500, 520, 1), (520, 584, 0)]
    assert "non-seizure, one stretch in 4 is used" in dataset.notes[-1]


def test_the_signal_is_never_held_in_memory():
    write("a.edf", 20, SEIZURE)
    load_folder(EEG, REQUEST)  # so that imports are not counted
    write("b.edf", 7200)
    tracemalloc.start()
    dataset = load_folder(EEG, replace(REQUEST, sfreq=200))
    assert dataset.checksum
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < sum(4 * len(s.signal) for s in dataset.segments) / 4


@pytest.mark.parametrize(
    ("files", "cause"),
    [
        ({}, "holds no recording"),
        ({"a.edf": None}, "no labelled seizure"),
        ({"sub-1/a.edf": None, "sub-2/a.edf": None}, "no labelled seizure"),
        ({"a.edf": [(50, 5, b"sz")]}, "lasts 20 s.*a seizure at 50 s"),
        ({"a.edf": [(5, 0.5, b"sz")]}, "no stretch of the class 'seizure'"),
        ({"a.edf": None, "seizure/b.edf": None, "normal/c.edf": None}, r"a\.edf lies in none"),
        ({"x/a.edf": None, "y/b.edf": None, "z/c.edf": None}, "--task multi-class"),
    ],
)
def test_a_folder_that_cannot_be_trained_on_says_why(files, cause):
    EEG.mkdir()
    for name, annotations in files.items():
        write(name, annotations=annotations)
    with pytest.raises(InputError, match=cause):
        load_folder(EEG, REQUEST)


def test_ctrl_c_leaves_no_part_in_the_cache(monkeypatch, workdir):
    def interrupt(*_):
        raise KeyboardInterrupt

    write("a.edf", annotations=SEIZURE)
    monkeypatch.setattr(signal_cache, "_runs", interrupt)
    with pytest.raises(KeyboardInterrupt, match="run the same command again"):
        load_folder(EEG, REQUEST)
    assert not [path for path in workdir.glob("cache/**/*") if path.is_file()]


def test_an_unwritable_cache_is_named(workdir):
    write("a.edf", annotations=SEIZURE)
    (workdir / "cache").write_text("a file in the folder's place")
    with pytest.raises(InputError, match=r"Cannot write .*cache"):
        load_folder(EEG, REQUEST)


def test_hidden_files_derivatives_and_links_back_up_are_passed_over():
    for name in ("a.EDF", "._a.edf", "derivatives/a.edf", "night/b.edf"):
        write(name)
    (EEG / "night/up").symlink_to(EEG.absolute())
    assert [entry.name for entry in find_recordings(EEG)] == ["a.EDF", "night/b.edf"]


def test_training_data_is_known_by_either_kind_of_checksum():
    seen = read_recording(write("a.edf", annotations=SEIZURE))
    write("b.edf", annotations=SEIZURE)
    dataset = load_folder(EEG, REQUEST)
    trained_on = {"recordings_sha": [recording_sha(seen)], "fingerprints": dataset.fingerprints_of(["b.edf"])}
    for key, name in (("recordings_sha", "a.edf"), ("fingerprints", "b.edf")):
        assert dataset.known_recordings(training_checksums({key: trained_on[key]})) == [name]
