"""What pyproject.toml asks for on each system.

`python -m tests.boards.requirements SYSTEM` prints a Pi's requirements, with the extra `notify`;
`pins` prints constraints.txt.
"""

import sys
import tomllib
from importlib import metadata
from pathlib import Path
from platform import python_version

from packaging.markers import default_environment
from packaging.requirements import Requirement
from packaging.specifiers import SpecifierSet
from packaging.utils import canonicalize_name

CHECKOUT = Path(__file__).resolve().parents[2]
PROJECT = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())["project"]


def system(machine, python="3.11", platform="linux"):
    """The values of environment markers there."""
    return default_environment() | {
        "platform_machine": machine,
        "sys_platform": platform,
        "platform_system": {"linux": "Linux", "darwin": "Darwin", "win32": "Windows"}[platform],
        "os_name": "nt" if platform == "win32" else "posix",
        "python_version": python,
        "python_full_version": f"{python}.2",
    }


PI_SYSTEMS = {
    "bookworm-64": system("aarch64"),
    "trixie-64": system("aarch64", "3.13"),
    "bookworm-32": system("armv7l"),
}
DESKTOPS = {
    "Linux, x86-64": ("x86_64", "linux"),
    "Mac, Apple silicon": ("arm64", "darwin"),
    "Mac, Intel": ("x86_64", "darwin"),
    "Windows, x86-64": ("AMD64", "win32"),
    "Windows, ARM": ("ARM64", "win32"),
}
PYTHONS = list(SpecifierSet(PROJECT["requires-python"]).filter(f"3.{minor}" for minor in range(8, 30)))


def declared(environment=None, extras=()):
    """The project's own requirements that apply there (by default here), without their markers."""
    lines = PROJECT["dependencies"] + [
        line for extra in extras for line in PROJECT["optional-dependencies"][extra]
    ]
    found = []
    for requirement in map(Requirement, lines):
        if requirement.name == PROJECT["name"]:
            found += declared(environment, requirement.extras)
        elif requirement.marker is None or requirement.marker.evaluate(environment):
            requirement.marker = None
            found.append(requirement)
    return found


def installed_for(requirements):
    """The installed distributions that these requirements bring, by name."""
    found, seen, pending = {}, set(), list(requirements)
    while pending:
        requirement = pending.pop()
        name = canonicalize_name(requirement.name)
        found[name] = metadata.distribution(name)
        for extra in {"", *requirement.extras}:
            if (name, extra) not in seen:
                seen.add((name, extra))
                needs = map(Requirement, found[name].requires or [])
                pending += [
                    need for need in needs if need.marker is None or need.marker.evaluate({"extra": extra})
                ]
    return found


if __name__ == "__main__":
    if sys.argv[1] == "pins":
        for name, distribution in sorted(installed_for(declared(extras=["dev"])).items()):
            # uv overlooks an upper bound on Python, where pip would refuse the pin.
            if SpecifierSet(distribution.metadata.get("Requires-Python", "")).contains(python_version()):
                print(f"{name}=={distribution.version}")
    else:
        print(*declared(PI_SYSTEMS[sys.argv[1]], ["notify"]), sep="\n")
