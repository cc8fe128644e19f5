import os
import re
import subprocess
import sys
import tomllib

import pytest
from packaging.requirements import Requirement
from packaging.tags import compatible_tags, cpython_tags
from packaging.utils import canonicalize_name, parse_wheel_filename

from tests.boards.requirements import CHECKOUT, PI_SYSTEMS, PROJECT, declared, system
from tests.exported.tiny_models import write_export

HEAVY = {"tensorflow", "keras", "scikit-learn", "pywavelets"}
GLIBC_MINOR = {"bookworm-64": 36, "trixie-64": 41, "bookworm-32": 36}


def names(requirements):
    return {canonicalize_name(requirement.name) for requirement in requirements}


@pytest.mark.parametrize(
    ("machine", "interpreter"),
    [("aarch64", "ai-edge-litert"), ("armv7l", "tflite-runtime"), ("armv8l", "tflite-runtime")],
)
def test_a_board_gets_one_interpreter_and_no_tensorflow(machine, interpreter):
    plain = declared(system(machine))
    assert names(plain) & (HEAVY | {"ai-edge-litert", "tflite-runtime"}) == {interpreter}
    assert (Requirement("numpy<2") in plain) == (interpreter == "tflite-runtime")
    assert names(declared(system(machine), ["train"])) >= HEAVY


@pytest.mark.parametrize(
    ("machine", "platform"), [("x86_64", "linux"), ("arm64", "darwin"), ("AMD64", "win32")]
)
def test_a_desktop_gets_the_whole_train_extra(machine, platform):
    train = set(map(Requirement, PROJECT["optional-dependencies"]["train"]))
    assert set(declared(system(machine, platform=platform))) >= train


def test_the_constraints_pin_every_requirement_and_hold_no_url():
    lines = [line for line in (CHECKOUT / "constraints.txt").read_text().splitlines() if line[:1] != "#"]
    assert all(re.fullmatch(r"[a-z0-9-]+==[\w.]+", line) for line in lines)
    pins = dict(line.split("==") for line in lines)
    for requirement in declared(system("x86_64"), ["dev"]):
        assert requirement.specifier.contains(pins[canonicalize_name(requirement.name)], prereleases=True)


@pytest.mark.parametrize(
    ("arguments", "also_absent"),
    [
        (["--help"], {"numpy"}),
        (["bench", "m.tflite", "--budget-ms", "1000"], set()),
        (["inspect", "m.tflite"], set()),
    ],
    ids=["help", "bench", "inspect"],
)
def test_light_commands_import_nothing_heavy(workdir, arguments, also_absent):
    write_export(workdir / "m.tflite")
    # These stand in front of the real packages, in child processes too, and end whatever imports them.
    for package in {"tensorflow", "keras", "sklearn", "scipy", "matplotlib"} | also_absent:
        (workdir / f"{package}.py").write_text(f"raise SystemExit('imported {package}')")
    child = subprocess.run(
        [sys.executable, "-m", "seizure_tf", *arguments],
        env=os.environ | {"PYTHONPATH": os.pathsep.join([str(workdir), str(CHECKOUT)])},
        capture_output=True,
        text=True,
    )
    assert child.returncode == 0, child.stderr


@pytest.mark.boards
@pytest.mark.parametrize("name", PI_SYSTEMS)
def test_the_plain_install_resolves_as_the_docs_say(tmp_path, name):
    pi = PI_SYSTEMS[name]
    uv = [
        sys.executable,
        "-m",
        "uv",
        "pip",
        "compile",
        "-",
        "--quiet",
        "--universal",
        "--format",
        "pylock.toml",
    ]
    lock = subprocess.run(
        [*uv, "--python-version", pi["python_version"]],
        input="\n".join(map(str, declared(pi))),
        cwd=tmp_path,
        stdout=subprocess.PIPE,
        text=True,
        check=True,
    )
    packages = [
        package
        for package in tomllib.loads(lock.stdout)["packages"]
        if "marker" not in package or Requirement(f"p; {package['marker']}").marker.evaluate(pi)
    ]
    machine, python = pi["platform_machine"], tuple(map(int, pi["python_version"].split(".")))
    platforms = [f"manylinux_2_{minor}_{machine}" for minor in range(17, GLIBC_MINOR[name] + 1)]
    platforms.append(f"manylinux2014_{machine}")
    tags = {
        *cpython_tags(python, ["cp{}{}".format(*python)], platforms),
        *compatible_tags(python, None, platforms),
    }

    def has_wheel(package):
        files = (wheel.get("name") or wheel["url"].rsplit("/", 1)[1] for wheel in package.get("wheels", []))
        return any(tags & parse_wheel_filename(file)[3] for file in files)

    without_wheel = {package["name"] for package in packages if not has_wheel(package)}
    print(
        *(f"{package['name']}=={package['version']}" for package in packages), "\nNo wheel:", *without_wheel
    )
    assert not HEAVY & {package["name"] for package in packages}
    row = re.search(rf"^\|.*`{name}`.*$", (CHECKOUT / "docs/raspberry-pi.md").read_text(), re.MULTILINE)[0]
    assert without_wheel == set(re.findall("`(.+?)`", row.split("|")[-2]))
