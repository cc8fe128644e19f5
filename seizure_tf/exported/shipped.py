"""The trained models that come with the package, and their names."""

import os
from pathlib import Path

from seizure_tf.errors import InputError
from seizure_tf.files import PathLike

DEFAULT_DETECTOR = "context-cnn"

_SUFFIX = "-int8.tflite"
_PACKAGE = Path(__file__).resolve().parent.parent
# A wheel carries the files inside the package; a checkout keeps them beside the package.
_FOLDERS = (_PACKAGE.parent / "models_export", _PACKAGE / "models_export")


def shipped_models() -> dict[str, Path]:
    """The files of this install, by name. A shipped file has a card, which tells it from a user's export."""
    files = (file for folder in _FOLDERS for file in sorted(folder.glob(f"*{_SUFFIX}")))
    return {file.name.removesuffix(_SUFFIX): file for file in files if file.with_suffix(".md").is_file()}


def default_detector() -> Path:
    """Find the int8 detector that `detect`, `monitor` and `bench` use when given no other.

    Returns
    -------
    Path
        The .tflite file in this install. Its model card lies beside it.

    Examples
    --------
    >>> default_detector().suffix
    '.tflite'
    """
    if file := shipped_models().get(DEFAULT_DETECTOR):
        return file
    raise InputError(
        f"This install lacks its default model, models_export/{DEFAULT_DETECTOR}{_SUFFIX}. "
        "Install seizure-tf again, or name a .tflite file."
    )


def model_file(model: PathLike) -> Path:
    """The file that a path or a shipped model's name stands for. A file of that very name comes first."""
    path, name = Path(model), os.fspath(model)
    if os.path.isfile(path) or path.name != name:  # noqa: PTH113 (never raises)
        return path
    if name == "default":
        return default_detector()
    shipped = shipped_models()
    if file := shipped.get(name.removesuffix(".tflite").removesuffix("-int8")):
        return file if not path.suffix or name == file.name else path
    if path.suffix or os.path.exists(path):  # noqa: PTH110 (never raises)
        return path
    raise InputError(
        f"{name} does not exist, and is no shipped model. Give a .tflite file, or one of: "
        f"{', '.join(shipped)}."
    )
