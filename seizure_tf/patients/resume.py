"""Notes of which recordings are done, for `--resume`.

They lie in the user's cache, so that an output folder holds results alone. A note is found by the checksum of
the work and of the output's bytes. So it is lost, and the work is done again, when either has changed.
"""

import hashlib
from contextlib import suppress
from pathlib import Path
from typing import Any

from seizure_tf.datasets.locations import cache_root
from seizure_tf.errors import InputError
from seizure_tf.files import read_json, write_json

_PATHS = ("recording", "model")


def _note(key: str, content: bytes) -> Path:
    return cache_root() / "detected" / f"{hashlib.sha256(key.encode() + content).hexdigest()[:32]}.json"


def remember(key: str, content: bytes, result: dict[str, Any]) -> None:
    """Note a finished output. The note names no file."""
    write_json(_note(key, content), {name: None if name in _PATHS else v for name, v in result.items()})


def recall(key: str, output: Path) -> dict[str, Any] | None:
    """The result of this very work, if `output` is still what it gave."""
    with suppress(InputError, OSError):
        result = read_json(_note(key, output.read_bytes()))
        return result if isinstance(result, dict) and "events" in result else None
    return None
