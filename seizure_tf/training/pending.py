"""An unfinished run: claiming its folder, and finding it again for `--resume`."""

import shutil
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from seizure_tf.errors import InputError
from seizure_tf.files import cannot_write, read_json, remove_parts, write_json
from seizure_tf.models.own.forms import as_file_name
from seizure_tf.runs.run import CONFIG_FILE, PENDING_FILE, RUNS, is_run, resume_command, timestamp
from seizure_tf.schema import structure
from seizure_tf.training.settings import TrainSettings, flag_of

START = "start"
"""Holds the copies of the inputs, and scratch files, until the run is finished."""
INPUTS = "inputs"
"""In a finished run: the copies that its `config.toml` needs."""


def check_free(out: Path) -> None:
    """Refuse a folder that holds anything, so that no earlier run is ever overwritten."""
    if (out / PENDING_FILE).exists() and not is_run(out):
        raise InputError(f"{out} holds an unfinished run. Add --resume to go on, or choose another --out.")
    if out.exists() and (not out.is_dir() or any(out.iterdir())):
        raise InputError(f"{out} exists already, and a run never overwrites anything. Choose another --out.")


def begin(name: str, out: Path | None, content: Mapping[str, Any]) -> Path:
    """Claim `out`, or a new folder under `runs/`, and note there what `--resume` must know."""
    folder, name, number = out, f"{timestamp()}-{as_file_name(name)}", 1
    while not folder:
        try:
            (new := RUNS / (name if number == 1 else f"{name}-{number}")).mkdir(parents=True)
            folder = new
        except OSError as error:
            if not new.exists():
                raise cannot_write(RUNS.resolve(), error) from error
            number += 1
    write_json(folder / PENDING_FILE, content)
    return folder


def find_unfinished(out: Path | None, command: str = "train") -> Path:
    """`out`, or else the command's unfinished run under `runs/` that was started last.

    Half-written files that a killed process left there are removed.
    """
    markers = [m for m in ([out / PENDING_FILE] if out else RUNS.glob(f"*/{PENDING_FILE}")) if m.exists()]
    own = [marker for marker in markers if resume_command(marker.parent) == command]
    if out and markers and not own:
        raise InputError(f"{out} is another command's. Use `seizure-tf {resume_command(out)} --resume`.")
    if not own:
        fault = "is finished" if out and is_run(out) else "holds no unfinished run"
        raise InputError(
            f"{out or RUNS.resolve()} {fault}, so there is nothing to resume. "
            "Leave out --resume to start a new run."
        )
    folder = max(own, key=lambda marker: marker.stat().st_mtime_ns).parent
    remove_parts(folder)
    return folder


def stored_settings(folder: Path, asked: Mapping[str, Any]) -> tuple[TrainSettings, str | None]:
    """The settings and the data's checksum that the run began with. `asked` may only repeat them."""
    stored = read_json(folder / PENDING_FILE)
    try:
        settings = structure(stored["settings"], TrainSettings)
    except (KeyError, TypeError, InputError) as error:
        raise InputError(f"{folder / PENDING_FILE} is damaged. Start a new run without --resume.") from error
    for name, value in asked.items():
        if name != "imports" and value != getattr(settings, name):  # a script's layers may now need --import
            raise InputError(
                f"{folder} began with {flag_of(name)} {getattr(settings, name)!r}, not {value!r}. "
                "Give --resume alone, or leave it out to start a new run."
            )
    return settings, stored.get("checksum")


def finish(folder: Path, kept: tuple[str, ...] = ()) -> None:
    """Remove the marks of an unfinished run. The files `kept` move from `start/` to `inputs/`."""
    for name in kept:
        if (folder / START / name).exists():
            (folder / INPUTS).mkdir(exist_ok=True)
            (folder / START / name).replace(folder / INPUTS / name)
    (folder / PENDING_FILE).unlink()
    shutil.rmtree(folder / START, ignore_errors=True)


def discard_if_untouched(folder: Path) -> None:
    """After a failure before the first checkpoint, leave nothing that looks like a run."""
    if {path.name for path in folder.glob("*")} - {START, CONFIG_FILE} == {PENDING_FILE}:
        finish(folder)
        (folder / CONFIG_FILE).unlink(missing_ok=True)
        with suppress(OSError):  # it may be the current folder
            folder.rmdir()
