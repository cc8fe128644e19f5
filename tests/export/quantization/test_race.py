"""The choice that follows from the times, which are made up here from each file's share of int8."""

from types import SimpleNamespace

import keras
import numpy as np
import pytest
from keras import layers

from seizure_tf.export.lowering.lower import lower_plain
from seizure_tf.export.lowering.passes.lanes import fit_to_lanes
from seizure_tf.export.quantization import race
from seizure_tf.export.quantization.calibration import SLOWER, calibrated_int8
from seizure_tf.export.quantization.coverage import coverage_of
from tests.export.answers import noise

WINDOWS = noise(4, 32, 8)


@pytest.fixture(scope="module")
def model():
    """Its layers suit int8 ever better."""
    sizes = {"first": (128, 1), "narrow": (16, 1), "second": (16, 5), "third": (64, 7), "wide": (32, 3)}
    steps = [layers.Conv1D(*size, activation="relu", name=name) for name, size in sizes.items()]
    return keras.Sequential([keras.Input(WINDOWS.shape[1:]), *steps, layers.Flatten()])


def chosen(model, monkeypatch, lead_at_share):
    def quantized(handicap):
        return calibrated_int8(fit_to_lanes(lower_plain(model), handicap), WINDOWS, np.inf, handicap)

    ready_call = race.ready_call
    monkeypatch.setattr(race, "write_graph", lambda graph: coverage_of(graph, "int8").int8_share)
    monkeypatch.setattr(race, "ready_call", lambda c, x: ready_call(c, x) if isinstance(c, bytes) else c)
    monkeypatch.setattr(race, "_times_as_fast", lambda share, _: lead_at_share(share))
    return coverage_of(race.ahead_of_stock(quantized(1.5), quantized, model, WINDOWS[0]), "int8")


@pytest.mark.parametrize("lead", [1.2, 0.9], ids=["ahead", "float is no faster"])
def test_int8_stays_where_nothing_speaks_against_it(model, monkeypatch, lead):
    assert chosen(model, monkeypatch, lambda _: lead).float_reasons == {"first": SLOWER}


def test_a_file_that_is_well_ahead_gets_more_int8(model, monkeypatch):
    monkeypatch.setattr(race, "_ENOUGH_SHARE", 0.95)
    assert chosen(model, monkeypatch, lambda _: 3).int8_share == 1


def test_a_file_that_is_behind_gives_up_only_as_much_int8_as_it_must(model, monkeypatch):
    coverage = chosen(model, monkeypatch, lambda share: 0.8 if share > 0.6 else 1.1)
    assert 0 < coverage.int8_share <= 0.6
    assert coverage.float_reasons["first"] == SLOWER
    assert coverage.float_reasons["second"] == race.SLOWER_HERE
    assert "narrow" not in coverage.float_reasons


def test_a_model_that_the_stock_converter_refuses_is_not_timed(model, monkeypatch):
    monkeypatch.setattr(race, "stock_conversion", lambda *_: 1 / 0)
    assert chosen(model, monkeypatch, lambda _: pytest.fail("timed")).float_reasons == {"first": SLOWER}


def test_a_slow_moment_does_not_change_the_lead(monkeypatch):
    now = [0.0]

    def taking(seconds):
        def call():
            now[0] += seconds * (1 if 0.3 < now[0] < 0.33 else 3)

        return call

    monkeypatch.setattr(race, "time", SimpleNamespace(perf_counter=lambda: now[0]))
    assert race._times_as_fast(taking(0.001), taking(0.002)) == pytest.approx(2)
