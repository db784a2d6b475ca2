"""The entry point: finds the command, and turns a user's mistake into one message."""

import argparse
import gc
import importlib
import logging
import os
import signal
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import NoReturn

from airfusion_perception import __version__
from airfusion_perception.cli.help import COMMANDS, command_help, overview
from airfusion_perception.common.errors import AlreadyFinished, InputError, Terminated, nearest


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}. Settings are written name=value; see --help.")


def main(arguments: Sequence[str] | None = None) -> int:
    typed = list(sys.argv[1:] if arguments is None else arguments)
    # A script saved with CRLF hands each line's carriage return to its last word.
    words = [word.rstrip("\r\n") for word in typed if word.strip("\r\n")]
    if "--version" in words:
        print(f"airfusion {__version__}")
    elif not words or {"-h", "--help"} & set(words):
        print(command_help(words[0]) if words and words[0] in COMMANDS else overview())
    else:
        logging.basicConfig(format="%(levelname)s: %(message)s")
        # Slurm and torchrun stop a job with SIGTERM. It ends a run as Ctrl-C does.
        before = signal.signal(signal.SIGTERM, _terminate)
        try:
            _refuse_broken_line(typed)
            _dispatch(words)
        except (InputError, OSError) as error:
            print(f"error: {error}", file=sys.stderr)
            return 1
        except AlreadyFinished as notice:
            print(notice)
        except KeyboardInterrupt:
            return 130
        finally:
            signal.signal(signal.SIGTERM, before)
    return 0


def _terminate(*_: object) -> NoReturn:
    raise Terminated


def _refuse_broken_line(typed: list[str]) -> None:
    """With CRLF a backslash continues no line, and the settings after it never arrive."""
    if typed[-1] == "\r" and len(typed) > 1:
        raise InputError(
            "The command ends in a lone carriage return, so its script was saved with Windows line "
            "ends (CRLF), and settings after a backslash are lost. Save it with LF (dos2unix)."
        )


def _limit_kernel_cache() -> None:
    """Keep PyTorch's CPU backend, oneDNN, from caching kernels that are never used again.

    It keeps one for each of the last 1,024 input shapes. A sparse model has new shapes in every
    frame, so that each worker process would grow by about 5 MB a frame until it is full.
    """
    for name in ("ONEDNN_PRIMITIVE_CACHE_CAPACITY", "LRU_CACHE_CAPACITY"):
        os.environ.setdefault(name, "256")


def _dispatch(words: list[str]) -> None:
    command = words[0]
    if command not in COMMANDS:
        raise InputError(f"'{command}' is not a command. {nearest(command, COMMANDS)}")
    parser = _Parser(add_help=False)
    parser.add_argument("overrides", nargs="*")
    parser.add_argument("--show", action="store_true")
    parser.add_argument("-m", "--multirun", action="store_true")
    parser.add_argument("-cd", "--config-dir", type=lambda text: Path(text).expanduser().absolute())
    options = parser.parse_intermixed_args(words[1:])
    if options.config_dir:
        if not options.config_dir.is_dir():
            raise InputError(f"--config-dir {options.config_dir} is not a folder.")
        sys.path.append(str(options.config_dir))
    if command in ("eval", "sweep", "reproduce"):
        _limit_kernel_cache()

    from airfusion_perception.runs.config import Invocation

    call = Invocation(command, tuple(options.overrides), options.config_dir)
    if options.multirun:
        from airfusion_perception.cli.multirun import launch

        launch(call, options.show)
    elif options.show:
        from airfusion_perception.runs import schema

        print(call.settings(schema.BY_COMMAND[command]).as_yaml(), end="")
    else:
        module = importlib.import_module(f"airfusion_perception.cli.{command}")
        gc.freeze()  # or each full collection walks all that torch imported, for 0.2 s
        module.run(call)
