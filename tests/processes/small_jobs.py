"""Jobs for the runner's tests. Workers import them from here."""

import os
import signal
import time
from pathlib import Path

from seizure_tf.errors import InputError
from seizure_tf.files import atomic_path


def square(number, folder):
    """Leaves a file for each call, and takes orders from files named after its number."""
    Path(folder, f"call-{number}-{os.getpid()}-{time.monotonic_ns()}").touch()
    if (once := Path(folder, f"die-{number}")).exists():
        once.unlink()
        os.kill(os.getpid(), signal.SIGKILL)
    if (once := Path(folder, f"kill-worker-{number}")).exists():
        once.unlink()
        os.kill(os.getppid(), signal.SIGKILL)  # the Dask worker that the test started
        time.sleep(600)
    print("A job may print.")
    if Path(folder, f"die-always-{number}").exists():
        os.kill(os.getpid(), signal.SIGKILL)
    if Path(folder, f"refuse-{number}").exists():
        raise InputError(f"No {number}.")
    if Path(folder, f"hang-{number}").exists():
        with atomic_path(Path(folder, "never")) as temporary:
            temporary.touch()
            time.sleep(600)
    return {"square": number**2, "threads": os.environ["TF_NUM_INTRAOP_THREADS"]}
