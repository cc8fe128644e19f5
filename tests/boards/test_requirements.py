import os
import re
import subprocess
import sys
import tomllib

import pytest
from packaging.requirements import Requirement
from packaging.tags import compatible_tags, cpython_tags, mac_platforms
from packaging.utils import canonicalize_name, parse_wheel_filename

from tests.boards.requirements import CHECKOUT, DESKTOPS, PI_SYSTEMS, PROJECT, PYTHONS, declared, system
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


@pytest.mark.parametrize("desktop", DESKTOPS)
def test_a_desktop_gets_what_the_docs_say(desktop):
    machine, platform = DESKTOPS[desktop]
    train = set(map(Requirement, PROJECT["optional-dependencies"]["train"]))
    given = {python: declared(system(machine, python, platform)) for python in PYTHONS}
    can_detect = [python for python in PYTHONS if names(given[python]) & {"ai-edge-litert", "tensorflow"}]
    can_train = [python for python in PYTHONS if set(given[python]) >= train]
    cells = [f"{able[0]} to {able[-1]}" if able else "no" for able in (can_detect, can_train)]
    assert f"| {desktop} | {cells[0]} | {cells[1]} |" in (CHECKOUT / "docs/install.md").read_text()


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


def resolved(environment, platforms, folder):
    """The names that a plain install brings there, and those of them that have no wheel."""
    options = ["--quiet", "--universal", "--format", "pylock.toml", "--python-version"]
    lock = subprocess.run(
        [sys.executable, "-m", "uv", "pip", "compile", "-", *options, environment["python_version"]],
        input="\n".join(map(str, declared(environment))),
        cwd=folder,
        stdout=subprocess.PIPE,
        text=True,
        check=True,
    )
    packages = [
        package
        for package in tomllib.loads(lock.stdout)["packages"]
        if "marker" not in package or Requirement(f"p; {package['marker']}").marker.evaluate(environment)
    ]
    python = tuple(map(int, environment["python_version"].split(".")))
    tags = {
        *cpython_tags(python, ["cp{}{}".format(*python)], platforms),
        *compatible_tags(python, None, platforms),
    }

    def has_wheel(package):
        files = (wheel.get("name") or wheel["url"].rsplit("/", 1)[1] for wheel in package.get("wheels", []))
        return any(tags & parse_wheel_filename(file)[3] for file in files)

    return {p["name"] for p in packages}, {p["name"] for p in packages if not has_wheel(p)}


def manylinux(machine, glibc_minor):
    return [
        *(f"manylinux_2_{minor}_{machine}" for minor in range(5, glibc_minor + 1)),
        *(f"manylinux{year}_{machine}" for year in (2010, 2014)),
    ]


@pytest.mark.boards
@pytest.mark.parametrize("name", PI_SYSTEMS)
def test_the_plain_install_resolves_as_the_docs_say(tmp_path, name):
    pi = PI_SYSTEMS[name]
    packages, without_wheel = resolved(pi, manylinux(pi["platform_machine"], GLIBC_MINOR[name]), tmp_path)
    assert not HEAVY & packages
    row = re.search(rf"^\|.*`{name}`.*$", (CHECKOUT / "docs/raspberry-pi.md").read_text(), re.MULTILINE)[0]
    assert without_wheel == set(re.findall("`(.+?)`", row.split("|")[-2]))


@pytest.mark.boards
@pytest.mark.parametrize("python", PYTHONS)
@pytest.mark.parametrize("desktop", DESKTOPS)
def test_a_desktop_needs_no_compiler(tmp_path, desktop, python):
    machine, platform = DESKTOPS[desktop]
    platforms = {
        "linux": manylinux(machine, 36),
        "darwin": list(mac_platforms((14, 0), machine)),
        "win32": [f"win_{machine.lower()}"],
    }[platform]
    assert not resolved(system(machine, python, platform), platforms, tmp_path)[1]
