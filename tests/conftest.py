import os
import re
import signal
from dataclasses import dataclass
from pathlib import Path

import pytest
from typer.testing import CliRunner

from seizure_tf.cli.app import build_app

REAL_DATA = os.environ.get("SEIZURE_TF_DATA")


@pytest.fixture(scope="session", autouse=True)
def ctrl_c_interrupts():
    """A shell starts a background job with SIGINT ignored, and its children would inherit that."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


@pytest.fixture(scope="session")
def real_data():
    """The folder of real EEG."""
    if not REAL_DATA or not Path(REAL_DATA).is_dir():
        pytest.skip("needs real EEG: set SEIZURE_TF_DATA to the folder that holds it")
    return Path(REAL_DATA).resolve()


@pytest.fixture
def workdir(tmp_path, monkeypatch):
    """An empty current folder, with an empty data folder and cache."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("SEIZURE_TF_DATA", str(tmp_path / "data"))
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    return tmp_path


class Prose(str):
    """Holds a phrase even where a line break falls within it."""

    def __contains__(self, phrase):
        return super().__contains__(phrase) or phrase in re.sub(r"\n *", " ", self)


@dataclass
class Outcome:
    code: int
    out: str
    err: str


@pytest.fixture(scope="session")
def cli():
    """Run `seizure-tf ARGUMENTS` in this process. A traceback or a wide line fails the test."""

    def run(*arguments, stdin=None):
        result = CliRunner().invoke(
            build_app(), list(map(str, arguments)), input=stdin, catch_exceptions=False
        )
        if "--json" not in arguments:
            too_wide = [line for line in result.stdout.splitlines() if len(line) > 80 and os.sep not in line]
            assert not too_wide, "only a path may run past 80 columns"
        return Outcome(result.exit_code, Prose(result.stdout), result.stderr)

    return run
