"""The three commands, installed outside the checkout."""

import json
import os
import shutil
import subprocess
import sys
import sysconfig
import venv
from pathlib import Path

import pytest

from seizure_tf.exported.shipped import default_detector
from tests.boards.requirements import CHECKOUT, declared, installed_for


def run(*command, cwd):
    environment = {
        name: value for name, value in os.environ.items() if name not in ("PYTHONPATH", "VIRTUAL_ENV")
    }
    child = subprocess.run(list(map(str, command)), cwd=cwd, env=environment, capture_output=True, text=True)
    assert child.returncode == 0, child.stdout + child.stderr
    return child.stdout


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """A copy of the project as it is now, whether committed or not."""
    folder = tmp_path_factory.mktemp("source")
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(CHECKOUT / name, folder)
    for name in ("seizure_tf", "models_export"):
        shutil.copytree(CHECKOUT / name, folder / name, ignore=shutil.ignore_patterns("__pycache__"))
    return folder


def built_wheel(source):
    run(
        sys.executable, "-m", "build", "--no-isolation", "--outdir", "dist", cwd=source
    )  # by way of the sdist
    (wheel,) = source.glob("dist/*.whl")
    return wheel


def git_url(source):
    git = [
        "git",
        "-c",
        "user.name=test",
        "-c",
        "user.email=test@example.invalid",
        "-c",
        "commit.gpgsign=false",
    ]
    run(*git, "init", cwd=source)
    run(*git, "add", "--force", ".", cwd=source)
    run(*git, "commit", "--message", "Copy the project", cwd=source)
    return f"git+{source.as_uri()}"


def environment_with_dependencies(folder):
    """A new environment that holds the declared dependencies and nothing else, linked to save a download."""
    venv.create(folder, symlinks=True)
    site = Path(sysconfig.get_path("purelib", "venv", {"base": str(folder)}))
    for distribution in installed_for(declared(extras=[] if has_tensorflow() else ["train"])).values():
        for top in {file.parts[0] for file in distribution.files} - {"..", "__pycache__"}:
            if not (site / top).exists():
                (site / top).symlink_to(distribution.locate_file(top))
    return folder / "bin"


def has_tensorflow():
    return "tensorflow" in {requirement.name for requirement in declared()}


@pytest.mark.parametrize("make_target", [built_wheel, git_url])
def test_train_export_and_bench_work_outside_the_checkout(source, workdir, make_target):
    programs = environment_with_dependencies(workdir / "env")
    run(
        sys.executable,
        "-m",
        "pip",
        "--python",
        programs / "python",
        "install",
        make_target(source),
        cwd=workdir,
    )

    def seizure_tf(*arguments):
        return json.loads(run(programs / "seizure-tf", *arguments, "--json", cwd=workdir))

    # The budget is wide because other tests share the machine.
    (shipped,) = seizure_tf("bench", "--budget-ms", 1000)
    in_wheel = (workdir / shipped["file"]).resolve()
    assert in_wheel.is_relative_to((workdir / "env").resolve())
    assert in_wheel.read_bytes() == default_detector().read_bytes()
    assert {file.name for file in in_wheel.parent.iterdir() if file.suffix != ".md"} == {
        "context-cnn-int8.tflite",
        "context-cnn.keras",
        "scalp-cnn-int8.tflite",
        "scalp-cnn.keras",
        "edge-cnn-detector-int8.tflite",
    }

    seizure_tf("train", "--epochs", 2)
    exported = seizure_tf("export", "--int8")
    (timed,) = seizure_tf("bench", "--budget-ms", 1000)
    assert (workdir / timed["file"]).samefile(exported["file"])
    assert (timed["precision"], timed["simulated"]) == ("int8", True)
    assert timed["accuracy"] == exported["metrics"]["test"]["window"]["accuracy"]
