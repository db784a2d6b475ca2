"""Errors that a user can correct. The commands print them without a traceback."""

import difflib
import importlib
from collections.abc import Iterable
from pathlib import Path
from types import ModuleType


class InputError(ValueError):
    """A wrong setting or file. The message gives the cause and, if possible, how to fix it."""


class DamagedFileError(InputError):
    """A data file that is missing or damaged. A run may skip it and continue."""

    def __init__(self, path: Path | str, reason: str) -> None:
        super().__init__(path, reason)
        self.path = str(path)
        self.reason = reason

    def __str__(self) -> str:
        return f"{self.path}: {self.reason}"


class Terminated(KeyboardInterrupt):
    """SIGTERM, with which a scheduler stops a job. It ends a run as Ctrl-C does."""


class AlreadyFinished(Exception):
    """An earlier attempt of this job finished the run, so the command has nothing to do."""


def nearest(word: str, choices: Iterable[str]) -> str:
    """A hint for an error message: the choice closest to `word`, and a list of the choices."""
    names = sorted(choices)
    close = difflib.get_close_matches(word.lower(), names, n=1, cutoff=0.5)
    guess = f"Did you mean '{close[0]}'? " if close else ""
    listing = f"Choose from: {', '.join(names)}." if 0 < len(names) <= 12 or not close else ""
    return (guess + listing).strip()


def import_extra(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or raise `InputError` with the command to install it."""
    try:
        return importlib.import_module(module)
    except (ImportError, OSError) as error:
        raise InputError(
            f"This needs the '{extra}' extra ({error}). "
            f"In the project's folder, run: pip install '.[{extra}]'"
        ) from error
