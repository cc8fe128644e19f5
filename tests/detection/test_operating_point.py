import pytest

from seizure_tf.detection.detector import load_detector
from seizure_tf.detection.event_rule import EventRule
from seizure_tf.detection.operating_point import threshold_for
from seizure_tf.errors import InputError
from tests.detection.signals import CURVE, write_detector, write_predictor, write_scalp_detector


@pytest.mark.parametrize(("per_day", "threshold"), [(1000, 0.01), (10, 0.4), (9.9, 0.6), (2, 0.6), (1, 0.8)])
def test_the_threshold_is_the_lowest_from_which_the_rate_stays_down(per_day, threshold, caplog):
    assert threshold_for(CURVE, per_day) == threshold
    assert not caplog.text


def test_a_rate_that_the_hours_cannot_show_says_so(caplog):
    assert threshold_for(CURVE, 0.1) == 0.8
    assert "24 h, too few" in caplog.text


@pytest.mark.parametrize(
    ("curve", "per_day", "message"),
    [
        (CURVE, -1, "Give a rate"),
        (CURVE, float("nan"), "Give a rate"),
        (CURVE | {"false_alarms_per_day": [9, 8, 7, 6, 5]}, 2, "no rate under 5"),
        (CURVE | {"thresholds": [0.5]}, 2, "no valid 'operating_curve'"),
        (CURVE | {"thresholds": CURVE["thresholds"][::-1]}, 2, "no valid"),
        ({}, 2, "no valid"),
    ],
)
def test_what_sets_no_threshold_is_refused(curve, per_day, message):
    with pytest.raises(InputError, match=message):
        threshold_for(curve, per_day)


def test_settings_that_do_not_fit_the_model_are_refused(tmp_path):
    with pytest.raises(InputError, match=r"old\.tflite holds no curve"):
        load_detector(write_detector(tmp_path / "old.tflite"), false_alarms_per_day=2)
    with pytest.raises(InputError, match="Give one"):
        load_detector(write_scalp_detector(tmp_path / "new.tflite"), 0.5, false_alarms_per_day=2)
    with pytest.raises(InputError, match="gives warnings"):
        load_detector(write_predictor(tmp_path / "p.tflite"), rule=EventRule())
    with pytest.raises(InputError, match="Unknown montage 'average'"):
        load_detector(write_detector(tmp_path / "m.tflite", montage="average"))


def test_a_shipped_model_goes_by_its_name_unless_a_file_has_it(workdir):
    for name in ("edge-cnn-detector", "edge-cnn-detector-int8", "edge-cnn-detector-int8.tflite"):
        assert load_detector(name).model.path.name == "edge-cnn-detector-int8.tflite"
    with pytest.raises(InputError, match=r"no shipped model.* edge-cnn-detector"):
        load_detector("edge-cnn-detecter")
    write_detector(workdir / "edge-cnn-detector")
    assert load_detector("edge-cnn-detector").model.metadata.model == "linear"
