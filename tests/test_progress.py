import logging
from types import SimpleNamespace

from seizure_tf import progress


def test_a_slow_first_step_does_not_count_towards_the_time_left(monkeypatch, caplog):
    clock = iter([0, 30, 31])
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=lambda: next(clock)))
    with caplog.at_level(logging.INFO, "seizure_tf"), progress.progress("Training", 602) as advance:
        advance()
        advance()
    assert caplog.messages == ["Training: 0%, about 10 min left"]
