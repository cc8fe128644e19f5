"""Settings that a model's metadata holds as a JSON object."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from seizure_tf.errors import unknown_choice


def known_settings(cls: Any, key: str, stored: Mapping[str, Any] | None) -> dict[str, Any]:
    """Arguments for the dataclass `cls`. An unknown one is refused: ignoring it would change the answers."""
    known = [field.name for field in fields(cls)]
    for name in stored or {}:
        if name not in known:
            raise unknown_choice(f"{key} setting", name, known)
    return dict(stored or {})
