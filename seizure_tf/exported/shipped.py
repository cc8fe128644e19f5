"""The trained detector that comes with the package."""

from pathlib import Path

from seizure_tf.errors import InputError

DETECTOR_NAME = "edge-cnn-detector-int8.tflite"

_PACKAGE = Path(__file__).resolve().parent.parent
# A wheel carries the file inside the package; a checkout keeps it beside the package.
_FOLDERS = (_PACKAGE / "models_export", _PACKAGE.parent / "models_export")


def default_detector() -> Path:
    """The int8 detector that `detect`, `monitor` and `bench` use when given no other."""
    for folder in _FOLDERS:
        if (folder / DETECTOR_NAME).is_file():
            return folder / DETECTOR_NAME
    raise InputError(
        f"This install lacks its default model, models_export/{DETECTOR_NAME}. "
        "Install seizure-tf again, or name a .tflite file."
    )
