import itertools

import numpy as np
import pytest

from seizure_tf.latency import timing
from seizure_tf.latency.timing import name_in_cpuinfo


class Clock:
    """Moves only when a call says so."""

    def __init__(self):
        self.now_ns, self.order = 0, []

    def perf_counter_ns(self):
        return self.now_ns

    def call(self, name, ms, first_ms=None):
        def run():
            self.now_ns += round(1e6 * (first_ms if first_ms and name not in self.order else ms))
            self.order.append(name)

        return run


@pytest.fixture
def clock(monkeypatch):
    monkeypatch.setattr(timing, "time", Clock())
    return timing.time


def test_calls_take_turns_and_the_warm_up_is_not_counted(clock):
    times = timing.time_interleaved({"a": clock.call("a", 0.5, first_ms=80), "b": clock.call("b", 2)})
    assert (set(times["a"]), set(times["b"])) == ({0.5}, {2})
    assert len(list(itertools.groupby(clock.order))) > 30


def test_a_slow_call_gets_more_time_but_not_without_end(clock):
    times = timing.time_interleaved({"slow": clock.call("slow", 10), "slowest": clock.call("slowest", 1000)})
    assert len(times["slow"]) >= 300
    np.testing.assert_array_equal(times["slowest"], [1000] * 10)


@pytest.mark.parametrize(
    ("cpuinfo", "name"),
    [
        ("model\t\t: 17\nmodel name\t: AMD  EPYC\n", "AMD EPYC"),
        ("model name\t: ARMv7 Processor\nModel\t\t: Raspberry Pi 4 Model B\n", "Raspberry Pi 4 Model B"),
        ("model name\t:\nCPU part\t: 0xd08\n", ""),
    ],
)
def test_the_processor_is_named(cpuinfo, name):
    assert name_in_cpuinfo(cpuinfo) == name
