"""The files in `models_export/`, on real EEG that they never saw."""

import subprocess
from pathlib import Path

import numpy as np
import pytest
from scipy.signal import resample_poly

from seizure_tf import DataRequest, detect, evaluate, load_dataset, read_metadata

ROOT = Path(__file__).parents[1]
CARDS = sorted(ROOT.glob("models_export/*.md"))
SCALP = ROOT / "models_export" / "scalp-cnn-int8.tflite"
RELEASED = ROOT / "models_export" / "edge-cnn-detector-int8.tflite"
LEVELLED = ROOT / "models_export" / "edge-cnn-levelled-int8.tflite"


def test_every_file_has_a_card_and_the_small_ones_fit_in_100_kb():
    tracked = subprocess.check_output(["git", "ls-files", "models_export/*.tflite"], cwd=ROOT, text=True)
    assert {Path(name).stem for name in tracked.split()} == {card.stem for card in CARDS}
    small = [card for card in CARDS if card.name.startswith(("edge-cnn", "scalp-cnn"))]
    assert len(small) == 5
    assert max(card.with_suffix(".tflite").stat().st_size for card in small) <= 100_000


@pytest.mark.parametrize(
    "card",
    [card for card in CARDS if not card.name.startswith(("scalp-cnn", "context-cnn"))],
    ids=lambda card: card.stem,
)
def test_the_card_gives_what_the_file_scores_on_its_test_windows(card, real_data):
    file = card.with_suffix(".tflite")
    recorded = read_metadata(file).metrics["test"]["window"]["accuracy"]
    assert f"{recorded:.2%}" in card.read_text(encoding="utf-8")
    scores = evaluate(file, data=real_data / "bonn").metrics
    if card.name.startswith("cnn-lstm"):  # Xu's split
        assert scores["window"]["n"] == 1150
    else:
        assert (scores["window"]["n"], scores["recording"]["n"]) == (2300, 100)
    assert scores["window"]["accuracy"] == pytest.approx(recorded, abs=0.005)  # processors round differently


@pytest.mark.parametrize("name", ["openbci_gui_v5.txt", "openbci_gui_v6.txt", "muselsl_n170.csv"])
@pytest.mark.parametrize("model", [SCALP, RELEASED, LEVELLED], ids=lambda file: file.stem)
def test_blinks_and_jaw_clenches_on_headsets_are_no_event(real_data, name, model):
    found = detect(real_data / "devices" / name, model)
    assert np.isfinite(found.probabilities).any()
    assert not found.events


@pytest.fixture(scope="module")
def unseen_bonn(real_data):
    dataset = load_dataset(real_data / "bonn", DataRequest("binary", 173.61, 178))
    seen = set(read_metadata(RELEASED).trained_on["fingerprints"])
    return [s for s in dataset.segments if dataset.fingerprints[s.recording] not in seen]


@pytest.mark.parametrize("sfreq", [100, 200, 256, 512])
@pytest.mark.parametrize(
    ("model", "n_false", "n_found"),
    [(SCALP, 1, 15), (RELEASED, 0, 18)],
    ids=["scalp-cnn", "edge-cnn-detector"],
)
def test_five_seconds_of_one_channel_give_what_the_card_says(unseen_bonn, model, n_false, n_found, sfreq):
    found = [0, 0]
    for segment in unseen_bonn:
        stretch = segment.signal[1000:2000]
        clip = resample_poly(stretch - stretch.mean(), sfreq * 10, 1736)[: 5 * sfreq]
        found[segment.label] += bool(detect(clip, model, sfreq=sfreq, unit="uV").events)
    assert found[0] <= n_false  # of 80
    assert found[1] >= n_found  # of 20


@pytest.mark.parametrize("gain", [0.1, 0.5, 2, 30])
def test_the_levelled_detector_finds_the_same_seizure_at_any_gain(unseen_bonn, gain):
    quiet = [s.signal - s.signal.mean() for s in unseen_bonn if s.stratum == "Z"][:4]
    ictal = next(s.signal for s in unseen_bonn if s.label)
    signal = np.vstack([*quiet, ictal])
    usual, changed = (detect(signal * g, LEVELLED, sfreq=173.61, unit="uV") for g in (1, gain))
    (event,) = usual.events
    assert event.onset_s == pytest.approx((len(signal) - len(ictal)) / 173.61, abs=4)
    assert [(e.onset_s, e.end_s) for e in changed.events] == [(event.onset_s, event.end_s)]
    assert changed.probabilities == pytest.approx(usual.probabilities, abs=0.02)
