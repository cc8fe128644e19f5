import numpy as np
import pytest

from seizure_tf.cli.printing.event_tables import print_event_metrics
from seizure_tf.detection.event_rule import EventRule
from seizure_tf.detection.sweep import ProbabilitySeries, metrics_by_event, operating_curve
from seizure_tf.recordings.collection import find_recordings
from seizure_tf.reports.events import event_section
from seizure_tf.scoring.reference import Reference, reference_of
from tests.detection.signals import eeg, write_edf

RULE = EventRule(top_channels=1, smooth_s=1, min_duration_s=4, merge_s=5)


def series(reference, *levels, threshold=0.5):
    """Windows of 1 s, with the probability of each `(onset_s, end_s, probability)` and else none."""
    probabilities = np.zeros((round(reference.duration_s), 1))
    for onset_s, end_s, probability in levels:
        probabilities[onset_s:end_s] = probability
    return ProbabilitySeries(
        reference, np.arange(len(probabilities)) + 1.0, probabilities, 1.0, RULE, threshold
    )


@pytest.fixture
def all_series():
    ill = Reference("a", "sub-01", "ward", 3600, [(100, 140), (1000, 1006)])
    well = Reference("b", "sub-01", "<home>", 3600, unscored=[(0, 60)])
    return [
        series(ill, (103, 140, 0.905), (1000, 1006, 0.405), (2000, 2010, 0.605)),
        series(well, (10, 30, 0.99), (500, 510, 0.705), (3000, 3600, np.nan), threshold=0.8),
    ]


def test_figures_worked_out_by_hand(all_series):
    figures = metrics_by_event(all_series)
    assert (figures["n_found"], figures["n_seizures"], figures["long"]["sensitivity"]) == (1, 2, 1)
    hours = (3600 - 130 - 96 + 3001 - 60) / 3600
    assert (figures["n_false"], figures["hours"]) == (1, pytest.approx(hours))
    assert figures["false_alarms_per_day"] == pytest.approx(24 / hours)
    assert figures["delay"]["median_s"] == 7, "the alarm comes 4 s into an event that begins 3 s late"
    assert [(row["name"], row["n_false"]) for row in figures["patients"]] == [
        ("ward/sub-01", 1),
        ("<home>/sub-01", 0),
    ]
    curve = {point["threshold"]: (point["n_found"], point["n_false"]) for point in figures["curve"]}
    assert [curve[t] for t in (0.4, 0.41, 0.61, 0.71, 0.91)] == [(2, 2), (1, 2), (1, 1), (1, 0), (0, 0)]


def test_the_stored_curve_never_rises_though_alarms_run_together_at_low_thresholds():
    levels = (0, 280, 0.305), (0, 10, 0.805), (200, 210, 0.805)
    curve = operating_curve([series(Reference("a", "a", ".", 1800), *levels)])
    rates = dict(zip(curve["thresholds"], curve["false_alarms_per_day"], strict=True))
    assert (curve["hours"], rates[0.3], rates[0.8], rates[0.81]) == (0.5, 96, 96, 0)


def test_the_terminal_and_the_page_give_every_rate_with_its_hours(all_series, capsys):
    figures = metrics_by_event(all_series)
    print_event_metrics(figures)
    printed, page = capsys.readouterr().out, event_section(figures)
    assert max(map(len, printed.splitlines())) <= 80
    for text in (" ".join(printed.split()), page):
        assert "1 false alarm in 1.8 h: 14 a day (95% interval 0.35 to 76)" in text
        assert "0 in 49 min" in text
        assert "under 108" in text
    assert ("<home>" in page, "<img" in page) == (False, True)


def test_a_folder_tells_sources_patients_and_what_follows_a_seizure(tmp_path):
    write_edf(tmp_path / "city/sub-01/sub-01_task-postictal_eeg.edf", eeg(70))
    write_edf(tmp_path / "p2_night.edf", eeg(100), annotations=[(5, 10, "seizure")])
    assert [(t.source, t.patient, t.background) for t in map(reference_of, find_recordings(tmp_path))] == [
        ("city", "sub-01", ((60, 70),)),
        (".", "p2", ((75, 100),)),
    ]
