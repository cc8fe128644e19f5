"""An unfinished run: claiming its folder, and finding it again for `--resume`."""

import itertools
import shutil
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any

from seizure_tf.errors import InputError
from seizure_tf.files import cannot_write, read_json, write_json
from seizure_tf.models.own.forms import as_file_name
from seizure_tf.runs.run import PENDING_FILE, RUNS, is_run, timestamp
from seizure_tf.training import start
from seizure_tf.training.settings import TrainSettings

_FLAG_OF = {
    "model": "the model",
    "from_run": "--from",
    "background_s": "--background",
    "seizure_labels": "--seizure-label",
}


def check_free(out: Path) -> None:
    """Refuse a folder that holds anything, so that no earlier run is ever overwritten."""
    if (out / PENDING_FILE).exists() and not is_run(out):
        raise InputError(
            f"{out} holds an unfinished run. Add --resume to go on with it, or choose another --out."
        )
    if out.exists() and (not out.is_dir() or any(out.iterdir())):
        raise InputError(f"{out} exists already, and a run never overwrites anything. Choose another --out.")


def _new_folder(settings: TrainSettings) -> Path:
    model = Path(settings.model).name.replace(".py:", "-").removesuffix(".py").removesuffix(".keras")
    name = f"{timestamp()}-{as_file_name(model)}-{settings.task}"
    for number in itertools.count(1):
        folder = RUNS / (name if number == 1 else f"{name}-{number}")
        RUNS.mkdir(exist_ok=True)
        try:
            folder.mkdir()
        except FileExistsError:
            continue
        return folder
    raise AssertionError


def begin(settings: TrainSettings, out: Path | None, checksum: str | None) -> Path:
    """Claim the folder of a new run, and note there what `--resume` must know."""
    try:
        folder = out or _new_folder(settings)
    except OSError as error:
        raise cannot_write(RUNS.resolve(), error) from error
    write_json(folder / PENDING_FILE, {"settings": asdict(settings), "checksum": checksum})
    return folder


def find_unfinished(out: Path | None) -> Path:
    """`out`, or else the unfinished run under `runs/` that was started last."""
    markers = [out / PENDING_FILE] if out else RUNS.glob(f"*/{PENDING_FILE}")
    unfinished = [marker for marker in markers if marker.exists()]
    if not unfinished:
        fault = (
            f"{out} is finished"
            if out and is_run(out)
            else f"{out or RUNS.resolve()} holds no unfinished run"
        )
        raise InputError(f"{fault}, so there is nothing to resume. Leave out --resume to start a new run.")
    return max(unfinished, key=lambda marker: marker.stat().st_mtime_ns).parent


def stored_settings(folder: Path, asked: Mapping[str, Any]) -> TrainSettings:
    """The settings that the run began with. `asked` may repeat them, and may not change them."""
    try:
        settings = TrainSettings(**read_json(folder / PENDING_FILE)["settings"])
    except (KeyError, TypeError) as error:
        raise InputError(f"{folder / PENDING_FILE} is damaged. Start a new run without --resume.") from error
    for name, value in asked.items():
        if name != "imports" and value != getattr(settings, name):  # a script's layers may now need --import
            flag = _FLAG_OF.get(name, f"--{name.replace('_', '-')}")
            raise InputError(
                f"{folder} began with {flag} {getattr(settings, name)!r}, not {value!r}. "
                "Give --resume alone, or leave it out to start a new run."
            )
    return settings


def check_same_data(folder: Path, checksum: str | None) -> None:
    if read_json(folder / PENDING_FILE).get("checksum") != checksum:
        raise InputError(
            f"The data has changed since {folder} began. Restore it, or start a new run without --resume."
        )


def finish(folder: Path) -> None:
    (folder / PENDING_FILE).unlink()
    shutil.rmtree(folder / start.FOLDER, ignore_errors=True)


def discard_if_untouched(folder: Path) -> None:
    """After a failure before the first checkpoint, leave nothing that looks like a run."""
    if {path.name for path in folder.glob("*")} - {start.FOLDER} == {PENDING_FILE}:
        finish(folder)
        with suppress(OSError):  # it may be the current folder
            folder.rmdir()
