"""The `selfcal` command: parse, call the Python API, print."""

import functools
import gc
import logging
import os
import sys
from collections.abc import Callable
from importlib import import_module
from typing import Annotated, Any, NoReturn

import typer

from selfcal._home import home
from selfcal._nesting import check_nesting
from selfcal._version import __version__
from selfcal.cli import batch
from selfcal.errors import DataError, SelfcalError, UsageError, first_line

COMMANDS = (
    "run",
    "solve",
    "apply",
    "image",
    "fit",
    "minima",
    "closures",
    "plot",
    "inspect",
    "restore",
    "simulate",
    "demo",
    "ambiguity",
)
INTERRUPTED = 130


def main() -> None:
    """Run the command line of this process."""
    # selfcal runs its own threads over many small matrices, which threads inside BLAS would only slow down.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    os.environ.setdefault("HOME", home())
    batch.outlive_the_terminal()
    batch.allow_open_files()
    arguments = sys.argv[1:]
    debug = "--debug" in arguments  # accepted anywhere, since it is added to a call that has just failed
    _log_to_stderr(logging.DEBUG if debug else logging.WARNING if "--quiet" in arguments else logging.INFO)
    arguments = [argument for argument in arguments if argument not in ("--debug", "--quiet")]
    app = typer.Typer(add_completion=False, no_args_is_help=True, rich_markup_mode=None, pretty_exceptions_enable=False)
    app.callback()(_common)
    for name in arguments[:1] if arguments and arguments[0] in COMMANDS else COMMANDS:
        command = import_module(f"{__name__}.{name}").command
        app.command(name)(command if debug else _explained(command))
    gc.set_threshold(400_000)  # the imports alone would otherwise be searched for cycles hundreds of times
    try:
        for argument in arguments:
            check_nesting(argument)
    except UsageError as error:
        _fail(str(error), 2)
    try:
        app(args=arguments, prog_name="selfcal")
    finally:
        gc.freeze()  # nor need they be searched on the way out
        if lost := batch.lost_output():
            _fail(f"Cannot write standard output: {first_line(lost)}. Send it somewhere else.", 1)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"selfcal {__version__}")
        raise typer.Exit


def _common(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Print the version.")] = False,
    quiet: Annotated[bool, typer.Option("--quiet", help="Log warnings and errors only.")] = False,
    debug: Annotated[bool, typer.Option("--debug", help="Log details, and show the traceback of an error.")] = False,
) -> None:
    """Self-calibrate radio-interferometer data, and prove the phases optimal.

    Start with `selfcal demo`, or with `selfcal run data.ms --out result`.
    """


def _explained(command: Callable[..., None]) -> Callable[..., None]:
    """Turn whatever goes wrong in a command into a short message and an exit code."""

    @functools.wraps(command)
    def guarded(**options: Any) -> None:
        try:
            command(**options)
        except typer.Exit:
            raise
        except SelfcalError as error:
            _fail(str(error), 1 if isinstance(error, DataError) else 2)
        except KeyboardInterrupt:
            _fail("Interrupted. The input data are intact; run the same command again to finish.", INTERRUPTED)
        except MemoryError:
            _fail("Out of memory. Select less data, or ask for a smaller image.", 1)
        except Exception as error:
            cause = first_line(error)
            _fail(f"Unexpected {type(error).__name__}: {cause}\nRun again with --debug, and report what it prints.", 1)

    return guarded


def _fail(message: str, code: int) -> NoReturn:
    print(f"Error: {message}", file=sys.stderr)
    sys.exit(code)


class _Stderr(logging.Handler):
    """Writes to whatever standard error is now, which a progress bar replaces while it is drawn."""

    def emit(self, record: logging.LogRecord) -> None:
        print(("Warning: " if record.levelno >= logging.WARNING else "") + record.getMessage(), file=sys.stderr)


def _log_to_stderr(level: int) -> None:
    for name in ("selfcal", "imaging"):
        logger = logging.getLogger(name)
        logger.handlers, logger.propagate = [_Stderr()], False
        logger.setLevel(level)
