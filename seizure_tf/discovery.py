"""Finding the `SPEC` of each module in a package, so that adding a model or a data set touches one file."""

import importlib
import pkgutil
from typing import Any


def specs_in(package: str) -> dict[str, Any]:
    """The specs by name, in alphabetical order."""
    modules = pkgutil.walk_packages(importlib.import_module(package).__path__, f"{package}.")
    found = (getattr(importlib.import_module(module.name), "SPEC", None) for module in modules)
    return {spec.name: spec for spec in sorted(filter(None, found), key=lambda spec: spec.name)}
