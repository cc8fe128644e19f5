import numpy as np
import pytest

from seizure_tf.recordings.blocks import open_signal
from seizure_tf.recordings.channels.montage import BIPOLAR_18
from seizure_tf.recordings.read import read_recording
from tests.recordings.formats.edf_bytes import edf_bytes, noise

SCALP = ["Fp1", "Fp2", "T3", "T4", "T5", "T6", "F7", "F8", "O1", "O2", *(r + n for r in "FCP" for n in "3z4")]


def strips(spelling="{}", **counts):
    return [spelling.format(f"{name}{n}") for name, count in counts.items() for n in range(1, count + 1)]


@pytest.fixture
def opened(tmp_path):
    def opened(names, table=None, bipolar=False, channels=None, **fields):
        path = tmp_path / "sub-01/eeg/sub-01_task-a_run-1_eeg.edf"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(edf_bytes([(name, noise(400, n)) for n, name in enumerate(names)], 4, **fields))
        if table:  # one folder up, from where BIDS lets it be inherited
            rows = ["name type units status", *table]
            (tmp_path / "sub-01/sub-01_channels.tsv").write_text("\n".join(rows).replace(" ", "\t"), "utf-8")
        return open_signal(read_recording(path, channels=channels), bipolar=bipolar)

    return opened


@pytest.mark.parametrize("bipolar", [False, True])
@pytest.mark.parametrize(
    "names",
    [
        strips(G=32, F=4, P=4, O=2),
        strips(F=8, P=8, O=2, T=8, C=6),
        [*strips("POL {}", LA=8, LOC=6, TEMP=4), "EEG F3-Ref", "EEG C3-Ref", "EEG Cz-Ref"],
        [*strips("{}", E=32), "Cz"],
        [*strips("{}", **{"B'": 6, "TP ": 6}), "O1"],
        ["hippocampus L", "hippocampus R", "amygdala", "F3"],
    ],
)
def test_a_few_scalp_like_names_push_out_no_other_channel(opened, names, bipolar):
    assert opened([*names, "ECG"], bipolar=bipolar).names == tuple(names)


def test_spare_inputs_stay_out_of_a_scalp_recording_and_are_counted(opened):
    spare = [*strips("POL {}", X=12), *(f"EEG {n}-REF" for n in range(20, 40))]
    signal = opened([*SCALP, *spare, "EKG", "Fc1"])
    assert signal.names == BIPOLAR_18
    assert signal.notes[0].startswith("33 signals that could be EEG are left out: POL X1")
    assert "Fc1 (not in the longitudinal montage)" in signal.notes[0]


def test_a_scalp_montage_does_not_push_out_more_depth_contacts(opened):
    contacts = strips(LA=12, RH=12)
    assert opened([*SCALP, *contacts]).names == (*BIPOLAR_18, *contacts)


def test_pairs_are_made_among_the_channels_that_may_be_used(opened):
    names = ["TP9", "AF7", "AF8", "TP10", "ECG"]
    signal = opened(names, bipolar=True)
    assert signal.names == ("AF7-TP9", "AF8-TP10")
    np.testing.assert_array_equal(signal.read()[:, 0], (noise(400, 1) - noise(400, 0)) / 2)
    assert opened(names, bipolar=True, channels="AF8,TP10").names == ("AF8-TP10",)
    assert opened([f"{name}-Cz" for name in SCALP if name != "Cz"], bipolar=True).names == BIPOLAR_18


def test_channels_tsv_gives_the_type_and_the_status(opened):
    table = ["F3 EEG uV good", "C3 EEG uV bad", "P3 EMG uV good", "O1 EEG uV n/a"]
    signal = opened(["EEG F3-Ref", "C3", "P3", "O1"], table)
    assert signal.names == ("F3", "O1")
    assert "C3 (marked bad in channels.tsv); P3 (of type EMG in channels.tsv)" in signal.notes[0]
    assert opened(["F3", "C3"], ["F3 SEEG uV good", "C3 SEEG uV good"], bipolar=True).names == ("F3", "C3")


@pytest.mark.parametrize(("header", "table"), [("", "µV"), ("mV", "uV"), ("uV", "V"), ("junk", "uV")])
def test_the_unit_of_channels_tsv_is_used_where_it_fits(opened, header, table):
    signal = opened(["Cz"], [f"Cz EEG {table} good"], unit=header)
    np.testing.assert_array_equal(signal.read()[:, 0], noise(400) / 2)
    assert not signal.notes


@pytest.mark.parametrize(
    "unit", [b"?V", b"\xef\xbf\xbdV", b"\x83\xcaV", b"\xa6\xccV", b"&#181;V", b"mcV", b"uU", b"-"]
)
def test_a_mangled_unit_drops_no_channel(opened, unit):
    signal = opened(["C3", "C4", "Belt"], unit=[unit, "uV", "%"])
    assert signal.names == ("C3", "C4")
    np.testing.assert_array_equal(signal.read()[:, 0], noise(400) / 2)


@pytest.mark.parametrize("unit", ["mV", "V", "nV"])
def test_a_unit_that_gives_no_eeg_is_doubted(opened, unit):
    assert "which no EEG has. Give the unit with --unit" in opened(["C3"], unit=unit).notes[0]
    assert "The unit of C4 is in doubt" in opened(["C3", "C4"], unit=["uV", unit]).notes[0]


@pytest.mark.parametrize("spelling", ["{}", "EEG {}-Ref"])
def test_inputs_that_are_numbered_on_from_the_montage_are_spare(opened, spelling):
    spare = [spelling.format(f"C{n}") for n in range(33, 65)]
    assert opened([*SCALP, *spare]).names == BIPOLAR_18
    assert opened([*SCALP, *spare, *strips(LA=12, RH=12)]).names == (*BIPOLAR_18, *strips(LA=12, RH=12))


def test_the_other_signals_of_a_sleep_study_are_no_eeg(opened):
    others = ["RLEG", "LLeg", "Leg-R", "LAT1-LAT2", "RArm", "Submental", "Thermistor", "PTAF", "E1-M2"]
    signal = opened(["C3-M2", "O1-M2", *others])
    assert (signal.names, signal.notes) == (("C3", "O1"), ())
    assert opened(strips(LAT=6)).names == tuple(strips(LAT=6))
