"""What a user's type checker and editor see of the package."""

import os
import subprocess
import sys
from pathlib import Path

import seizure_tf

PROGRAM = """\
import seizure_tf

found = seizure_tf.detect("night.edf", threshold=0.9)
onset_s: float = found.events[0].onset_s
seizure_tf.detect("night.edf", threshold="high")
seizure_tf.no_such_name
"""
# Analysing the dependencies' sources would take most of the time. Their stubs are still read.
CONFIG = "[mypy]\nfollow_imports = skip\n[mypy-seizure_tf.*]\nfollow_imports = normal\n"


def test_mypy_knows_every_name_and_catches_a_wrong_argument(tmp_path):
    reveal = "".join(f"reveal_type(seizure_tf.{name})\n" for name in seizure_tf.__all__)
    (tmp_path / "mine.py").write_text(PROGRAM + reveal)
    (tmp_path / "mypy.ini").write_text(CONFIG)
    # On the search path it counts as installed, so `py.typed` is needed too.
    environment = os.environ | {"PYTHONPATH": str(Path(seizure_tf.__file__).parents[1])}
    report = subprocess.run(
        [sys.executable, "-m", "mypy", "mine.py"],
        cwd=tmp_path,
        env=environment,
        capture_output=True,
        text=True,
    ).stdout
    wrong_argument, wrong_name = (line for line in report.splitlines() if ": error: " in line)
    assert wrong_argument.startswith('mine.py:5: error: Argument "threshold"')
    assert wrong_name.startswith("mine.py:6: ")
    assert report.count('Revealed type is "') == len(seizure_tf.__all__)
    assert 'Revealed type is "Any"' not in report
