"""The ``pyro-nig`` command. Heavy libraries are imported only once the arguments are valid."""

import atexit
import gc
import os
import sys
from collections.abc import Sequence
from importlib import import_module

from pyro_nig.cli import console, limits
from pyro_nig.cli.arguments import build_parser

__all__ = ["main"]

COLLECT_EVERY = 200_000  # allocations
FAILED = 1
# As a shell reports a process that SIGINT or SIGPIPE ended.
INTERRUPTED, PIPE_CLOSED = 130, 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit code. A mistake in the arguments exits with 2."""
    if argv is None:  # our own process, in which collecting among the imports would cost a second
        gc.set_threshold(COLLECT_EVERY)
        atexit.register(gc.freeze)
    console.prepare_streams()
    try:
        arguments = build_parser().parse_args(argv)
        limits.check_counts(arguments)
        with console.plain_warnings() as warned:
            import_module(f"pyro_nig.cli.{arguments.command}").run(arguments, warned)
        sys.stdout.flush()
    except KeyboardInterrupt:
        console.tell("interrupted")
        return INTERRUPTED
    except BrokenPipeError:
        _discard_output()
        return PIPE_CLOSED
    except MemoryError:
        console.tell("error: out of memory; use fewer rows, columns or components")
        return FAILED
    except OSError as error:
        place = "" if error.filename is None else f"{error.filename}: "
        console.tell(f"error: {place}{error.strerror or error}")
        try:
            sys.stdout.flush()
        except OSError:
            _discard_output()
        return FAILED
    except ValueError as error:
        console.tell(f"error: {error}")
        return FAILED
    return 0


def _discard_output() -> None:
    """Python flushes standard output as it exits, which would fail a second time."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
