import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from seizure_tf.errors import InputError
from seizure_tf.recordings.channels.montage import BIPOLAR_18, pick_channels
from seizure_tf.recordings.channels.names import parse_label
from tests.properties import examples

PAIRS = [name.split("-") for name in BIPOLAR_18]
ELECTRODES = sorted({electrode for pair in PAIRS for electrode in pair})
OLD_NAMES = {"T7": "T3", "T8": "T4", "P7": "T5", "P8": "T6"}


@pytest.mark.parametrize(
    ("label", "lead"),
    [
        ("EEG FP1-REF", ("FP1", "")),
        ("EEG T3-LE", ("T7", "LE")),
        ("t6-Avg", ("P8", "AVG")),
        ("Fc5.", ("FC5", "")),
        ("Cz..", ("CZ", "")),
        ("EEG Fpz-Cz", ("FPZ", "CZ")),
        ("Fp1 - T3", ("FP1", "T7")),
        ("C3:A2", ("C3", "A2")),
        ("T8-P8-1", ("T8", "P8")),
        ("RAW_TP9", ("TP9", "")),
        ("EEG.AF3", ("AF3", "")),
        ("O1 (uV)", ("O1", "")),
        ("P3-01", ("P3", "O1")),
        *(
            (label, None)
            for label in ("ECG", "EOG E1-M2", "-", ".", "01", "A1", "Delta_TP9", "CQ.AF3", "VNS", "")
        ),
    ],
)
def test_labels_in_their_usual_spellings(label, lead):
    assert parse_label(label) == lead


@examples(50)
@given(
    st.permutations([*ELECTRODES, "ECG", "EOG left", "Status", "A1"]),
    st.sampled_from(["{}", "EEG {}-REF", "EEG {}-LE", "{}-Avg", "{}.", "{}-CS2", "{}-A1"]),
    st.sampled_from([str.upper, str.lower, str.title]),
    st.booleans(),
)
def test_any_referential_recording_gives_the_same_bipolar_montage(order, spelling, case, old):
    voltages = np.random.default_rng(0).integers(-99, 99, (5, len(order))).astype(np.float32)
    labels = [
        case(spelling.format(OLD_NAMES.get(e, e) if old else e)) if e in ELECTRODES else e for e in order
    ]
    montage = pick_channels(labels)
    assert montage.names == BIPOLAR_18
    expected = [voltages[:, order.index(a)] - voltages[:, order.index(b)] for a, b in PAIRS]
    np.testing.assert_array_equal(montage.apply(voltages).T, expected)


def test_a_recording_against_cz_needs_no_cz_channel():
    montage = pick_channels([f"{electrode}-Cz" for electrode in ELECTRODES if electrode != "CZ"])
    assert montage.names == BIPOLAR_18
    assert montage.terms[-1] == ((ELECTRODES.index("PZ") - 1, -1),)


def test_electrodes_with_different_references_are_not_subtracted():
    assert pick_channels(["C3-A2", "P3-A1"]).names == ("C3", "P3")


def test_duplicates_dummies_and_other_signals_are_left_out():
    names = ["-", *BIPOLAR_18, "P7-T7", ".", "T8-P8", "ECG", "VNS", "LOC-ROC"]
    assert pick_channels(names).sources == list(range(1, 19))


def test_a_few_electrodes_are_all_used():
    assert pick_channels(["AF3", "F7", "T7", "O2", "GYROX"]).names == ("F7-T7", "AF3", "O2")


def test_numbered_contacts_are_not_scalp_electrodes():
    names = [f"{letter}{number}" for letter in "CF" for number in range(1, 17)]
    montage = pick_channels([*names, "Status"])
    assert (montage.names, montage.recognised) == (tuple(names), False)
    assert pick_channels(["C3", "C4", "C17"]).names == ("C3", "C4")


def test_wanted_channels_come_in_their_order_and_polarity():
    montage = pick_channels(["P7-T7", "EEG C3-REF", "grid 1"], ["GRID 1", "T3-T5", "c3"])
    np.testing.assert_array_equal(montage.apply(np.array([[1, 2, 3]])), [[3, -1, 2]])


def test_a_missing_channel_is_named():
    with pytest.raises(InputError, match=r"lacks the channel F3-C3\. It has FP1-F7"):
        pick_channels([name for name in BIPOLAR_18 if name != "F3-C3"], BIPOLAR_18)


def test_without_eeg_the_refusal_names_the_flag():
    with pytest.raises(InputError, match=r"ECG, SpO2.*--channels"):
        pick_channels(["ECG", "SpO2"])


@examples(150)
@given(st.lists(st.text("FPCTOZEG1379-. _(", max_size=8) | st.text(max_size=5), max_size=6))
def test_any_labels_give_a_montage_or_a_refusal(labels):
    try:
        montage = pick_channels(labels)
    except InputError:
        assert not any(map(parse_label, labels))
    else:
        assert montage.apply(np.ones((3, len(labels)))).shape == (3, len(montage.names))
