import numpy as np
import pytest

from seizure_tf.recordings.channels.montage import BIPOLAR_18, bipolar_channels

TEN_TWENTY = "Fp1 Fp2 F3 F4 F7 F8 T3 T4 C3 C4 T5 T6 P3 P4 O1 O2 Fz Cz Pz"


def pairs_of(names):
    return set(bipolar_channels(names.split()).names)


@pytest.mark.parametrize(
    "names",
    [TEN_TWENTY, f"{TEN_TWENTY} FC5 FC6 T1 T2 X1", " ".join([*BIPOLAR_18, "P7-T7", "FT9-FT10", "T8-P8"])],
)
def test_a_covered_head_gives_the_longitudinal_montage(names):
    assert bipolar_channels(names.split()).names == BIPOLAR_18


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        ("TP9 AF7 AF8 TP10", "AF7-TP9 AF8-TP10"),
        ("Fp1 Fp2 C3 C4 P7 P8 O1 O2", "FP1-C3 C3-P7 P7-O1 FP2-C4 C4-P8 P8-O2"),
        ("AF3 F7 F3 FC5 T7 P7 O1", "AF3-F3 F3-FC5 F7-FC5 F7-T7 T7-P7 P7-O1"),
        ("C3 Cz C4", "C3-CZ CZ-C4"),
        ("C3-A2 C4-A1 O1-A2 O2-A1", "C3-O1 C4-O2"),
        ("Fp1 Fp2", "FP1 FP2"),
        ("Fpz-Cz Pz-Oz", "FPZ-CZ PZ-OZ"),
        ("T3", "T7"),
        ("ch1 ch2", "ch1 ch2"),
        ("F7 T3 LA1 LA2 LA3", "F7-T7 LA1 LA2 LA3"),
    ],
)
def test_few_electrodes_pair_with_their_neighbours_or_stay_as_recorded(names, expected):
    assert pairs_of(names) == set(expected.split())
    assert pairs_of(" ".join(reversed(names.split()))) == set(expected.split())


def test_many_unknown_channels_are_kept_beside_a_covered_head():
    depth = [f"LH{number}" for number in range(1, 31)]
    assert pairs_of(" ".join([TEN_TWENTY, *depth])) == {*BIPOLAR_18, *depth}


def test_a_pair_is_the_difference_and_free_of_the_reference():
    own = np.random.default_rng(0).normal(size=(50, 3))
    reference = np.linspace(0, 100, 50)[:, None] * [1, 1, 0]
    derived = bipolar_channels(["T3", "F7", "other"]).apply(own + reference)
    np.testing.assert_allclose(derived, np.c_[own[:, 1] - own[:, 0], own[:, 2]], atol=1e-4)
