"""The runs that commit de50964 wrote, one of each kind, on the tests' own simulated data.

Their reports are left out, and their stored windows are thinned.
"""

import json
from pathlib import Path

FOLDER = Path(__file__).parent / "format-1" / "de50964"
KINDS = {
    "detector": "detector",
    "adapted": "adapted",
    "predictor": "predictor",
    "cross-validation": "classifier",
    "own-model": "classifier",
}
# The keys under these name recordings and classes, or are internal.
DATA_KEYS = ("test_by_group", "per_class", "recipe")


def key_paths(value, prefix=""):
    if isinstance(value, list):
        return set().union(*(key_paths(item, prefix) for item in value))
    if not isinstance(value, dict):
        return set()
    nested = (key_paths(item, f"{prefix}{key}.") for key, item in value.items() if key not in DATA_KEYS)
    return {prefix + key for key in value}.union(*nested)


def lost_keys(run, name):
    """The keys of the stored run `name` that a new run of its kind lacks."""
    return key_paths(json.loads((FOLDER / name / "run.json").read_text())) - key_paths(run.record)
