import json
import sys

import numpy as np
import pytest

from seizure_tf.errors import InputError, MissingPackageError
from seizure_tf.recordings.blocks import open_signal
from seizure_tf.recordings.collection import recording_paths
from seizure_tf.recordings.labels.annotations import find_seizures
from seizure_tf.recordings.read import read_recording
from tests.recordings.formats import writers
from tests.recordings.formats.writers import EEG, HALF, NAMES, SFREQ

mne = pytest.importorskip("mne")

PAUSING = ["fif", "brainvision", "eeglab", "persyst", "nihon_kohden", "egi", "xdf"]


def check(recording, expected=EEG):
    signal = open_signal(recording, [channel.name for channel in recording.channels[:4]])
    assert signal.sfreq == SFREQ
    found = np.concatenate([block.samples for block in signal.blocks(1.234)])
    np.testing.assert_allclose(found, expected, atol=0.06)


@pytest.mark.parametrize("name", [*PAUSING, "neuroscan", "gdf", "curry", "curry_7", "nedf"])
def test_a_format_opens_by_any_of_its_files_and_prints_nothing(tmp_path, capfd, name):
    files = getattr(writers, name)(tmp_path)
    for file in files:
        recording = read_recording(tmp_path / file)
        check(recording)
        assert len(open_signal(recording).montage.sources) == 4
        assert name == "egi" or [channel.name for channel in recording.channels[:4]] == NAMES
    assert recording_paths(tmp_path) == [tmp_path / files[0]]
    assert capfd.readouterr().out == ""


def test_a_fif_recording_in_parts_is_one_recording(tmp_path):
    volts = np.tile(EEG.T, 50) * 1e-6
    raw = mne.io.RawArray(volts, mne.create_info(NAMES, SFREQ, "eeg"), verbose="error")
    raw.save(tmp_path / "a_raw.fif", split_size="2MB", verbose="error")
    assert read_recording(tmp_path / "a_raw-1.fif").duration_s == 400
    assert recording_paths(tmp_path) == [tmp_path / "a_raw.fif"]


def test_eximia(tmp_path):
    counts = np.random.default_rng(0).integers(-300, 300, (2900, 64))
    counts.astype("<i2").tofile(tmp_path / "a.nxe")
    signal = open_signal(read_recording(tmp_path / "a.nxe"), ["Fp1"])
    assert signal.sfreq == 1450
    np.testing.assert_allclose(signal.read()[:, 0], counts[:, 4] * 5000 / 65535, atol=1e-3)


@pytest.mark.parametrize("name", PAUSING)
def test_a_pause_is_a_gap_and_later_times_stay_true(tmp_path, name):
    recording = read_recording(tmp_path / getattr(writers, name)(tmp_path, pause_s=10)[0])
    np.testing.assert_allclose(recording.gaps, [(4, 14)], atol=1e-6)
    check(recording, np.insert(EEG, [HALF] * 10 * SFREQ, np.nan, axis=0))
    if name != "egi":
        np.testing.assert_allclose(find_seizures(recording), [(15, 17)], atol=1e-4)
    assert not recording.notes


def test_a_pause_of_unknown_length_is_named(tmp_path):
    writers.brainvision(tmp_path, markers=["New Segment,,1001,1,0,00000000000000000000"])
    recording = read_recording(tmp_path / "a.vhdr")
    assert recording.gaps == ()
    assert "joined at 4 s" in recording.notes[0]


def test_a_bids_table_that_counts_samples_follows_the_pause(tmp_path):
    writers.brainvision(tmp_path, pause_s=10, markers=())
    (tmp_path / "a_events.tsv").write_text("onset\tduration\ttrial_type\tsample\n5\t2\tseizure\t1250\n")
    assert find_seizures(read_recording(tmp_path / "a.vhdr")) == ((15, 17),)
    (tmp_path / "a_events.tsv").write_text("onset\tduration\teventType\n15\t2\tsz\n")
    assert find_seizures(read_recording(tmp_path / "a.vhdr")) == ((15, 17),)


def test_markers_of_one_sample_are_a_start_and_an_end(tmp_path):
    writers.brainvision(tmp_path, markers=["Comment,Sz onset,251,1,0", "Comment,offset,751,1,0"])
    assert find_seizures(read_recording(tmp_path / "a.vhdr")) == ((1, 3),)


@pytest.mark.parametrize("unit", ["μV", "?V", "ÃÂµV", "microvolts"])
def test_a_unit_that_mne_does_not_know_loses_no_channel(tmp_path, unit):
    writers.brainvision(tmp_path, unit=unit)
    recording = read_recording(tmp_path / "a.vhdr")
    assert len(open_signal(recording).names) == 4
    check(recording)


def test_the_unit_flag_mends_a_wrong_header_and_leaves_a_right_one(tmp_path):
    writers.brainvision(tmp_path, unit="mV")
    assert "--unit uV, mV, V or nV (perhaps uV)" in open_signal(read_recording(tmp_path / "a.vhdr")).notes[0]
    check(read_recording(tmp_path / "a.vhdr", unit="uV"))
    check(read_recording(tmp_path / writers.fif(tmp_path)[0], unit="uV"))


@pytest.mark.parametrize("width", [2, 4])
@pytest.mark.parametrize("n_samples", [0, 77])
def test_the_width_of_a_neuroscan_sample_is_told_from_the_values(tmp_path, width, n_samples):
    check(read_recording(tmp_path / writers.neuroscan(tmp_path, width, n_samples)[0]))


def test_samples_without_their_header_point_to_it(tmp_path):
    writers.brainvision(tmp_path)
    (tmp_path / "a.vhdr").rename(tmp_path / "renamed.vhdr")
    check(read_recording(tmp_path / "a.eeg"))
    (tmp_path / "renamed.vhdr").unlink()
    with pytest.raises(InputError, match=r"a\.eeg .*BrainVision.*a\.vhdr is not beside it"):
        read_recording(tmp_path / "a.eeg")


@pytest.mark.parametrize(
    ("name", "package"),
    [("egi", "mffpy"), ("nedf", "defusedxml"), ("curry", "curryreader"), ("xdf", "pyxdf")],
)
def test_a_missing_package_is_not_blamed_on_the_file(tmp_path, monkeypatch, name, package):
    monkeypatch.setitem(sys.modules, package, None)
    with pytest.raises(MissingPackageError, match=f"{package}.*pip install") as raised:
        read_recording(tmp_path / getattr(writers, name)(tmp_path)[0])
    assert "again" not in str(raised.value)


def test_of_two_headsets_in_one_xdf_file_the_user_chooses(tmp_path):
    path = tmp_path / writers.xdf(tmp_path, second_headset=True)[0]
    with pytest.raises(InputError, match=r"stream-2 \(Amp, EEG\), stream-4 \(Other, EEG\).*--channels"):
        read_recording(path)
    assert read_recording(path, channels="stream-4").duration_s == 4
    assert open_signal(read_recording(path, channels="amp,O1")).names == ("O1",)


@pytest.mark.parametrize("name", ["a.lay", "a.vhdr", "a.set", "a_raw.fif", "a.xdf"])
def test_an_empty_file_is_called_empty(tmp_path, name):
    (tmp_path / name).touch()
    with pytest.raises(InputError, match=f"{name} holds no signal: the file is empty"):
        read_recording(tmp_path / name)


def test_a_damaged_xdf_file_is_refused_or_says_so(cli, tmp_path):
    path = tmp_path / writers.xdf(tmp_path)[0]
    whole = path.read_bytes()
    path.write_bytes(whole[:-40])
    assert "damaged" in json.loads(cli("inspect", path, "--json").out)["notes"][0]
    path.write_bytes(whole[:100])
    with pytest.raises(InputError, match=r"a\.xdf cannot be read as XDF"):
        read_recording(path)


@pytest.mark.parametrize("n_chans", [8, 16])
@pytest.mark.parametrize("stamped", [True, False])
def test_a_cytons_sd_log(tmp_path, n_chans, stamped):
    microvolts = np.tile(EEG, n_chans // 4)
    counts = np.rint(microvolts / 0.022351744).astype(int) & 0xFFFFFF
    rows = [
        f"{n % 256:02X}," + ",".join(f"{count:06X}" for count in row) + ",0040,FFA0,1F80" * (n % 10 == 0)
        for n, row in enumerate(counts)
    ]
    if stamped:
        rows[HALF:HALF] = ["%STOP AT", f"{4100:08X}", "%START AT", f"{7100:08X}"]
        rows[:0] = ["%START AT", f"{100:08X}"]
    footer = ["%SamplingFreq:", "000FA", "%Total time mS:", "00005F53", "%block, uS", "0000012B,00000131"]
    (tmp_path / "OBCI_01.TXT").write_bytes("\n".join([*rows, *footer]).encode() + bytes(512))
    signal = open_signal(read_recording(tmp_path / "OBCI_01.TXT"))
    expected = np.insert(microvolts, [HALF] * 3 * SFREQ * stamped or np.array([], int), np.nan, axis=0)
    np.testing.assert_allclose(signal.read(), expected, atol=0.012)


@pytest.mark.parametrize("name", ["a.vhdr", "a.vmrk"])
def test_brainvision_with_old_line_endings_is_refused_and_loses_no_marker_silently(tmp_path, name):
    writers.brainvision(tmp_path)
    (tmp_path / name).write_bytes(b"\r".join((tmp_path / name).read_bytes().splitlines()))
    with pytest.raises(InputError, match=f"{name} ends its lines with CR alone"):
        read_recording(tmp_path / "a.vhdr")


@pytest.mark.parametrize("shift_s", [-400, 9000, 0.5])
def test_xdf_markers_without_clock_offsets_are_doubted(tmp_path, shift_s):
    (note,) = read_recording(tmp_path / writers.xdf(tmp_path, marker_shift_s=shift_s)[0]).notes
    assert "no clock offsets for Notes" in note
    assert ("2 of its 2 lie outside the recording" in note) == (shift_s != 0.5)
