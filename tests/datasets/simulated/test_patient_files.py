from itertools import pairwise

import numpy as np
import pyedflib
import pytest

from seizure_tf.datasets.simulated.patient_files import Simulation, simulated_patient
from seizure_tf.errors import InputError
from seizure_tf.recordings.collection import find_recordings
from seizure_tf.simulation.patient_signal import draw_head

SIMULATION = Simulation(hours=3, n_seizures=1)


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return simulated_patient(SIMULATION, tmp_path_factory.mktemp("patient"))


def test_the_files_have_chbmits_quirks(folder):
    entries = sorted(find_recordings(folder), key=lambda entry: entry.start)
    gaps_s = [(b.start - a.start).total_seconds() - a.duration_s for a, b in pairwise(entries)]
    assert 0 < gaps_s[0] < 60 < gaps_s[1]
    assert entries[1].name == "planted00_01+.edf"
    assert sum(len(entry.seizures) for entry in entries) == 2
    assert "File End Time: 26:" in (folder / "planted00-summary.txt").read_text()

    with pyedflib.EdfReader(str(entries[0].path)) as first, pyedflib.EdfReader(str(entries[2].path)) as last:
        assert first.getSignalLabels().count("T8-P8") == 2
        assert last.getSignalLabels().count("-") == 3
        signals = np.array([first.readSignal(channel, 0, 60 * 256) for channel in range(18)])
    assert 10 < signals.std() < 80
    assert np.linalg.matrix_rank(np.cov(signals), tol=0.1) == 16


def test_a_missing_file_is_written_again_the_same_and_other_content_is_never_replaced(folder, tmp_path):
    lost = folder / "planted00_01+.edf"
    content = lost.read_bytes()
    lost.unlink()
    simulated_patient(SIMULATION, folder)
    assert lost.read_bytes() == content
    (tmp_path / "mine.edf").touch()
    for simulation, target in [(Simulation(seed=1), folder), (SIMULATION, tmp_path)]:
        with pytest.raises(InputError, match="already holds something else"):
            simulated_patient(simulation, target)
    with pytest.raises(InputError, match="one an hour"):
        Simulation(hours=2, n_seizures=3)


def test_only_a_planted_patient_changes_before_a_seizure():
    def gains(seizures, planted):
        return draw_head(np.random.default_rng(0), 7200, seizures, planted).gains

    np.testing.assert_array_equal(gains([(5000, 5050)], planted=False), gains([], planted=False))
    changed = (gains([(5000, 5050)], planted=True) != gains([], planted=False)).any(axis=0)
    assert np.flatnonzero(changed)[[0, -1]].tolist() == [3201, 4999]
