"""The page of `--serve`, on a scripted session."""

from types import SimpleNamespace

import pytest
import requests

from seizure_tf.live import page
from tests.detection.signals import eeg, write_detector
from tests.live import harness
from tests.live.harness import scripted, ticks
from tests.review.browser import chromium


@pytest.fixture
def served(monkeypatch, tmp_path):
    """The server, and a function that runs the session up to a time of its clock."""
    signal = eeg(40, [(5, 15), (30, 40)])
    signal[:, 3] = 0
    monkeypatch.setattr(harness, "NAMES", ["<b>one</b>", "two", "three", "dead"])
    monkeypatch.setenv("SEIZURE_TF_TOKEN", "the-same-after-a-restart")
    running = scripted(monkeypatch, [*ticks(signal), 60], write_detector(tmp_path / "d.tflite"))
    monkeypatch.setattr(page, "time", SimpleNamespace(monotonic=lambda: running.source.now))
    loop = running.run(lambda: False)
    with page.server_for(running, 0) as server:
        yield server, lambda time_s: next(_ for _ in loop if running.source.now >= time_s), running.source
    loop.close()


def test_health_needs_no_token_and_fails_in_a_hang_and_without_signal(served):
    server, run_to, source = served
    root = f"http://127.0.0.1:{server.port}"
    with requests.Session() as client:
        client.trust_env = False
        assert server.url == f"{root}/?token=the-same-after-a-restart"
        assert [client.get(f"{root}{path}").status_code for path in ("/", "/state", "/health")] == [
            403,
            403,
            503,
        ]
        assert client.post(server.url).status_code == 405
        run_to(20)
        assert client.get(f"{root}/health").json() == {"ok": True}
        source.now += 11
        assert client.get(f"{root}/health").status_code == 503
        run_to(35)
        assert client.get(f"{root}/health").status_code == 200
        run_to(70)
        assert client.get(f"{root}/health").status_code == 503


def test_a_phone_shows_the_session_and_notices_when_it_is_gone(served):
    server, run_to, _ = served
    run_to(38)
    with chromium() as browser:
        tab, errors = browser.new_page(viewport={"width": 360, "height": 740}), []
        tab.on("pageerror", errors.append)
        tab.goto(server.url)
        tab.wait_for_selector("header[data-state=seizure]")
        text = tab.inner_text("main")
        assert all(part in text for part in ("<b>one</b>", "no signal", "seizure, 10 s", "under way"))
        assert tab.get_attribute(".channel path", "d").count("L") > 600
        assert tab.evaluate("document.documentElement.scrollWidth") == 360
        run_to(45)
        tab.wait_for_selector("text=no samples are arriving")
        server.token = "another"
        tab.wait_for_selector("header[data-state='no connection']")
    assert not errors
