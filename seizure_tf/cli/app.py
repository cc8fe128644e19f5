"""The `seizure-tf` program: gathers the commands, and turns failures into a message and an exit code."""

import errno
import functools
import importlib
import logging
import os
import shutil
import sys
from collections.abc import Callable
from contextlib import ExitStack, redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Annotated, Any, TextIO

import typer

from seizure_tf import __version__
from seizure_tf.cli.printing.output import WIDTH, VerboseFlag, wrapped
from seizure_tf.errors import SeizureTfError

# Each is a module here with a function `command`, or a dict `SUBCOMMANDS`. They import the library inside
# their functions, which keeps `--help` quick.
COMMANDS = (
    "train", "export", "bench", "evaluate", "compare", "compress", "detect", "review", "score", "monitor",
    "reproduce", "inspect", "models", "data", "demo",
)  # fmt: skip

INTERRUPTED = 130
BROKEN_PIPE = 141

log = logging.getLogger("seizure_tf")


class _StderrHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = f"{record.levelname.capitalize()}: " if record.levelno >= logging.WARNING else ""
        # In a log or a pipe, a message stays one line.
        width = shutil.get_terminal_size().columns if sys.stderr.isatty() else sys.maxsize
        print(wrapped(prefix + record.getMessage(), width), file=sys.stderr, flush=True)


class _OutlivesReader:
    """A stream that drops its text once the reader, such as `head`, has gone. The command's work goes on."""

    def __init__(self, stream: TextIO) -> None:
        self._stream = stream

    def write(self, text: str) -> int:
        self._attempt(self._stream.write, text)
        return len(text)

    def flush(self) -> None:
        self._attempt(self._stream.flush)

    def _attempt(self, method: Callable[..., object], *arguments: str) -> None:
        try:
            method(*arguments)
        except OSError as error:
            if error.errno not in (errno.EPIPE, errno.EINVAL):  # the second is Windows's
                raise
            _drop(self._stream)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


def _drop(stream: TextIO) -> None:
    os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())


def _flush_or_drop_stdout() -> None:
    """Python flushes once more at exit, and would report the same failure with a traceback."""
    try:
        sys.stdout.flush()
    except OSError:
        _drop(sys.stdout)


def _guarded(command: Callable[..., None]) -> Callable[..., None]:
    @functools.wraps(command)
    def run(*args: Any, **kwargs: Any) -> None:
        handler, level = _StderrHandler(), log.level
        log.addHandler(handler)
        log.setLevel(logging.INFO)
        streams = ExitStack()
        streams.enter_context(redirect_stderr(_OutlivesReader(sys.stderr)))
        if not command.__module__.endswith(".monitor"):  # it never finishes, and has its own rule
            streams.enter_context(redirect_stdout(_OutlivesReader(sys.stdout)))
        try:
            command(*args, **kwargs)
            sys.stdout.flush()
        except SeizureTfError as error:
            log.error(error)
            raise typer.Exit(error.exit_code) from None
        except BrokenPipeError:  # the work was cut short
            raise typer.Exit(BROKEN_PIPE) from None
        except MemoryError:
            log.error("Out of memory. Close other programs, lower --jobs, or give a smaller input.")
            raise typer.Exit(2) from None
        except OSError as error:
            where = f"{error.filename}: " if error.filename else ""
            log.error(
                f"{where}{error.strerror or error}. Check the path, its permissions and the free space."
            )
            raise typer.Exit(2) from None
        except KeyboardInterrupt as interrupt:
            notes = getattr(interrupt, "__notes__", ["No file was left half-written."])
            log.info(" ".join(["Interrupted.", *notes]))
            raise typer.Exit(INTERRUPTED) from None
        finally:
            _flush_or_drop_stdout()
            streams.close()
            log.removeHandler(handler)
            log.setLevel(level)

    return run


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"seizure-tf {__version__}")
        raise typer.Exit


def _root(
    verbose: VerboseFlag = False,
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Train EEG seizure models, export them to TFLite, and run them.

    Start with: seizure-tf train, seizure-tf export --int8, seizure-tf bench.

    Research software, not a medical device.
    """


def build_app() -> typer.Typer:
    app = typer.Typer(
        name="seizure-tf",
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": WIDTH},
    )
    app.callback()(_root)
    for name in COMMANDS:
        module = importlib.import_module(f"seizure_tf.cli.{name}")
        if hasattr(module, "SUBCOMMANDS"):
            group = typer.Typer(no_args_is_help=True, help=module.__doc__)
            for subname, command in module.SUBCOMMANDS.items():
                group.command(subname)(_guarded(command))
            app.add_typer(group, name=name)
        else:
            app.command(name)(_guarded(module.command))
    return app


def main() -> None:
    for name in ("stdout", "stderr"):
        if getattr(sys, name) is None:  # closed by the shell: no file of ours may get its descriptor
            setattr(sys, name, Path(os.devnull).open("w"))  # noqa: SIM115
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")  # a console without µ must not crash a result
    build_app()(prog_name="seizure-tf")
