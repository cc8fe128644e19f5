"""Downloading one file: progress, retries, resuming, a checksum, and never a part under the final name."""

import logging
import time
from functools import partial
from pathlib import Path
from typing import Any

from seizure_tf.errors import InputError
from seizure_tf.files import cannot_write
from seizure_tf.progress import progress

log = logging.getLogger(__name__)

ATTEMPTS = 4
FIRST_PAUSE_S = 1.0
_TIMEOUT_S = 30
_WORTH_RETRYING = (408, 416, 429)


class _AttemptFailedError(Exception):
    pass


def download(url: str, target: Path, checksum: str | None = None, *, keep_part: bool = False) -> Path:
    """Fetch `url` to `target`, unless a file with the right checksum is there.

    `checksum` is a SHA-256, or "md5:" and an MD5. A broken transfer is resumed for as long as it makes
    progress. With `keep_part`, the hidden part survives a failure or Ctrl-C, and a later call resumes it.
    """
    import pooch

    algorithm, _, expected = (checksum or "").rpartition(":")
    kind, hash_of = algorithm.upper() or "SHA-256", partial(pooch.file_hash, alg=algorithm or "sha256")
    if target.is_file() and (not expected or hash_of(str(target)) == expected):
        return target
    part = target.with_name(f".{target.name}.part")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        n_failures, furthest = 0, _size(part)
        while True:
            try:
                if _size(part) and hash_of(str(part)) == expected:
                    return part.replace(target)
                _transfer(url, part, target.name)
                if expected and (found := hash_of(str(part))) != expected:
                    part.unlink()
                    raise _AttemptFailedError(f"its {kind} is {found}, not {expected}")
                return part.replace(target)
            except _AttemptFailedError as failure:
                # Only getting further than ever counts: a server that cannot resume must not go on for good.
                n_failures = 0 if _size(part) > furthest else n_failures + 1
                furthest = max(furthest, _size(part))
                if n_failures == ATTEMPTS:
                    cause = f"{failure}, after {ATTEMPTS} attempts without progress"
                    raise _gave_up(url, target, cause) from failure
                log.warning(f"{target.name}: {failure}. Trying again.")
                time.sleep(FIRST_PAUSE_S * 2 ** max(0, n_failures - 1))
    except OSError as error:
        raise cannot_write(target, error) from error
    finally:
        if not keep_part and part.exists():
            part.unlink()


def _size(part: Path) -> int:
    return part.stat().st_size if part.exists() else 0


def _gave_up(url: str, target: Path, cause: str) -> InputError:
    return InputError(
        f"Could not download {url}: {cause}. Check the connection and run the command again, "
        f"or put a copy of the file in {target.parent}."
    )


def _transfer(url: str, part: Path, name: str) -> None:
    import requests  # pooch's own downloader cannot resume

    have = _size(part)
    headers = {"Accept-Encoding": "identity"} | ({"Range": f"bytes={have}-"} if have else {})
    try:
        with requests.get(url, headers=headers, stream=True, timeout=_TIMEOUT_S) as response:
            status = response.status_code
            if status == 416:
                if response.headers.get("Content-Range") == f"bytes */{have}":
                    return  # the part is whole
                part.unlink(missing_ok=True)  # it is not a beginning of this file
            if status >= 500 or status in _WORTH_RETRYING:
                raise _AttemptFailedError(f"the server answered {status}")
            if status >= 400:
                raise _gave_up(url, part, f"the server answered {status}")
            _write_body(response, part, name, have if status == 206 else 0)
    except requests.RequestException as error:
        raise _AttemptFailedError(f"the connection failed ({type(error).__name__})") from error


def _write_body(response: Any, part: Path, name: str, have: int) -> None:
    length = response.headers.get("Content-Length", "")
    total = have + int(length) if length.isdigit() else None
    # Small blocks, since the one that a break cuts short is lost.
    with part.open("ab" if have else "wb") as file, progress(name, total, have) as advance:
        for block in response.iter_content(1 << 14):
            file.write(block)
            advance(len(block))
    if total is not None and part.stat().st_size < total:
        raise _AttemptFailedError("the transfer broke off")
