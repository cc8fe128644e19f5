"""Starting TensorFlow without its log noise, and setting the process up for it."""

import ctypes
import logging
import os
import platform
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

from seizure_tf.errors import require

VERBOSE_VARIABLE = "SEIZURE_TF_VERBOSE"

_M_TRIM_THRESHOLD, _M_MMAP_MAX = -1, -4  # from glibc's malloc.h


def is_verbose() -> bool:
    """Whether `--verbose` was given. It lives in the environment so that child processes inherit it."""
    return bool(os.environ.get(VERBOSE_VARIABLE))


@contextmanager
def _stderr_discarded() -> Iterator[None]:
    sys.stderr.flush()
    saved = os.dup(2)
    try:
        with open(os.devnull, "wb") as sink:  # noqa: PTH123
            os.dup2(sink.fileno(), 2)
        yield
    finally:
        sys.stderr.flush()
        os.dup2(saved, 2)
        os.close(saved)


@contextmanager
def native_noise_hidden() -> Iterator[None]:
    """Hide what C++ code writes to stderr inside the block, unless `--verbose` was given."""
    with nullcontext() if is_verbose() else _stderr_discarded():
        yield


def start_tensorflow() -> None:
    """Import TensorFlow and Keras quietly, or print the install line. Call it before importing either."""
    if "keras" in sys.modules:
        return
    os.environ["KERAS_BACKEND"] = "tensorflow"
    if not is_verbose():
        os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    with native_noise_hidden():
        tensorflow = require("tensorflow", extra="train", purpose="Training or exporting")
        require("keras", extra="train", purpose="Training or exporting")
        tensorflow.config.list_physical_devices()  # the search for GPUs logs on first use
    if not is_verbose():
        logging.getLogger("tensorflow").setLevel(logging.ERROR)
        logging.getLogger("absl").setLevel(logging.ERROR)


def keep_freed_memory() -> None:
    """Let glibc reuse large blocks. Otherwise each XLA step maps its memory anew, at a third of its time."""
    if platform.libc_ver()[0] == "glibc":
        libc = ctypes.CDLL(None)
        libc.mallopt(_M_MMAP_MAX, 0)
        libc.mallopt(_M_TRIM_THRESHOLD, 256 << 20)
