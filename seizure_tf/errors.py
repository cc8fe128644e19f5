"""The failures that a user can act on. The command line prints them without a traceback."""

import importlib
from collections.abc import Iterable
from types import ModuleType


class SeizureTfError(Exception):
    """Base of every error that this package raises on purpose.

    Examples
    --------
    >>> from seizure_tf import read_recording
    >>> try:
    ...     read_recording("absent.edf")
    ... except SeizureTfError as error:
    ...     print(error.exit_code, error)
    2 absent.edf does not exist. Check the path.
    """

    exit_code = 2


class InputError(SeizureTfError, ValueError):
    """Bad input. The message names the file or value, the cause and the fix.

    Examples
    --------
    >>> issubclass(InputError, ValueError), InputError.exit_code
    (True, 2)
    """


class MissingPackageError(SeizureTfError, ImportError):
    """An optional package is absent. The message gives the install line.

    Examples
    --------
    >>> issubclass(MissingPackageError, ImportError), MissingPackageError.exit_code
    (True, 2)
    """


class CheckFailedError(SeizureTfError):
    """The work ran, and its result failed a check such as parity or the latency budget.

    Examples
    --------
    >>> CheckFailedError.exit_code
    1
    """

    exit_code = 1


def unknown_choice(kind: str, value: object, valid: Iterable[object]) -> InputError:
    """The error for a name that is not among the valid ones."""
    return InputError(f"Unknown {kind} {value!r}. Choose one of: {', '.join(map(str, valid))}.")


def unreadable(path: object, kind: str, error: BaseException) -> InputError:
    """The error for a file on which a library's reader failed, as each does in its own way."""
    cause = " ".join(str(error).split()) or type(error).__name__
    return InputError(f"{path} cannot be read as {kind} ({cause}). Copy or save it again.")


def require(module: str, *, extra: str, purpose: str) -> ModuleType:
    """Import an optional package, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingPackageError(
            f"{purpose} needs {module}, which could not be imported ({error}). "
            f'Install it from the seizure-tf checkout with: pip install ".[{extra}]"'
        ) from error
