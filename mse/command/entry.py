"""Reading the command line, and turning what goes wrong into a short message."""

import argparse
import atexit
import contextlib
import errno
import gc
import os
import sys
import time
from collections.abc import Sequence
from typing import NoReturn

from mse.command.help import help_page
from mse.config.catalogue import did_you_mean, searching
from operating_models.errors import InputError

INTERRUPTED = 130
OPTIONS = (
    "--help",
    "--multirun",
    "--config-dir",
    "--config-name",
    "--show",
    "--repeat",
    "--version",
)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. See tuna-mse --help.")


def main(words: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status. With no `words`, it owns the process."""
    if words is not None:
        return _status(words)
    # Importing and tracing make many objects and little garbage, and so does leaving.
    gc.set_threshold(50_000, 20, 20)
    atexit.register(gc.freeze)
    status = _status(sys.argv[1:])
    if status:  # Python would wait for any compilation or batch in flight
        with contextlib.suppress(OSError):
            sys.stdout.flush()
        os._exit(status)
    return status


def _status(words: Sequence[str]) -> int:
    started = time.time()
    try:
        options = _options(words)
        with searching(options.config_dir):
            return _dispatch(options, started)
    except KeyboardInterrupt:
        print("\nStopped. The same command with the same `out` carries on.", file=sys.stderr)
        return INTERRUPTED
    except BrokenPipeError:  # as with `tuna-mse --help | head`
        return 1
    except (InputError, OSError, MemoryError) as error:
        print(f"tuna-mse: {explained(error)}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1


def explained(error: BaseException) -> str:
    """What went wrong and what to do, in a line or two."""
    if isinstance(error, InputError):
        return str(error)
    if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
        return (
            f"The disk is full ({error.strerror}). Finished chunks are safe: free some space and "
            "run the same command with the same `out`."
        )
    if isinstance(error, OSError) and error.filename:
        return f"Cannot use {error.filename}: {error.strerror}."
    if isinstance(error, MemoryError):
        return "Out of memory. Lower `chunk`, `width` or `devices`, and run the same command again."
    return f"{type(error).__name__}: {error}"


def _options(words: Sequence[str]) -> argparse.Namespace:
    parser = _Parser(add_help=False, allow_abbrev=False)
    parser.add_argument("-h", "--help", action="store_true")
    parser.add_argument("-m", "--multirun", action="store_true")
    parser.add_argument("-cd", "--config-dir", action="append", default=[])
    parser.add_argument("-cn", "--config-name", default="config")
    parser.add_argument("--show", action="store_true")
    parser.add_argument("-c", "--cfg", choices=["job"])  # Hydra's spelling of --show
    parser.add_argument("--repeat")
    parser.add_argument("--version", action="store_true")
    options, rest = parser.parse_known_args(words)
    for word in rest:
        if word.startswith("-"):
            nearest = did_you_mean(word.partition("=")[0], OPTIONS)
            raise InputError(
                f"{word} is not an option.{nearest} Settings have no dashes: replicates=100."
            )
    options.overrides, options.show = rest, options.show or options.cfg
    return options


def _dispatch(options: argparse.Namespace, started: float) -> int:
    if options.help:
        print(help_page())
        return 0
    if options.version:
        from mse.running.versions import versions

        print("\n".join(f"{name} {version}" for name, version in versions().items()))
        return 0
    from mse.command.requests import requests_of

    requests = [] if options.repeat else requests_of(options)
    from mse.command.performing import perform

    return perform(options, requests, started)
