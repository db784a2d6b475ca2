"""A run's output folder: new, resumed or overwritten, and never shared by two runs."""

import errno
import logging
import shutil
import sys
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from datetime import datetime
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from airfusion_perception import __version__
from airfusion_perception.common.devices import describe
from airfusion_perception.common.errors import AlreadyFinished, InputError, Terminated
from airfusion_perception.common.files import read_json, write_json, write_text
from airfusion_perception.common.launchers import slurm_attempt
from airfusion_perception.common.ranks import Ranks
from airfusion_perception.runs.config import Invocation
from airfusion_perception.runs.models import Placed
from airfusion_perception.runs.resources import NOTHING_OPENED, Opened
from airfusion_perception.runs.resuming import FORMAT, FREE, MANIFEST, still_holds, stored_settings
from airfusion_perception.runs.schema import Output

CONFIG = "config.yaml"
log = logging.getLogger(__name__)


@contextmanager
def run_folder(
    call: Invocation,
    settings: Output,
    products: Sequence[str],
    ranks: Ranks,
    placed: Placed | None = None,
    opened: Opened = NOTHING_OPENED,
) -> Iterator[Path]:
    """Lock the folder while the block runs, and mark the run as finished if it ends well.

    `products` are patterns for what the command writes. `overwrite=true` removes nothing else.
    """
    with ExitStack() as stack:
        manifest = {
            "format": FORMAT,
            "version": __version__,
            "command": call.without("output_dir", "overwrite").shell(),
            "settings": settings.plain(),
            "weights_sha256": placed.sha256 if placed else None,
            "frames_sha256": opened.selection.sha256() if opened.selection else None,
            "products": list(products),
            "finished": False,
            "slurm_attempt": slurm_attempt(),
            "overwrite": settings.overwrite,
        }
        folder = ranks.from_leader(lambda: _claim(call, settings, manifest, stack))
        if placed and ranks.leads:
            print(describe(placed.model.device, placed.model.bf16), file=sys.stderr)
        try:
            with _recording_abort(folder, manifest, ranks):
                yield folder
        except (KeyboardInterrupt, OSError) as error:
            resume = call.without("output_dir", "overwrite").adding(f"output_dir={folder}").shell()
            resume = f"the same call and output_dir='{folder}'" if call.from_python else resume
            if isinstance(error, OSError):
                cure = (
                    "Free some space, then resume"
                    if error.errno in (errno.ENOSPC, errno.EDQUOT)
                    else "Resume"
                )
                raise InputError(
                    f"{error.filename or folder}: {error.strerror or error}. {cure} with: {resume}"
                ) from None
            if ranks.leads:
                print(f"\nInterrupted. Resume with: {resume}", file=sys.stderr)
            raise
        if ranks.leads:
            write_json(folder / MANIFEST, manifest | {"finished": True})
            shutil.rmtree(folder / "journal", ignore_errors=True)


def _claim(call: Invocation, settings: Output, manifest: dict[str, Any], stack: ExitStack) -> Path:
    folder = Path(settings.output_dir or "outputs").expanduser().absolute()
    try:
        folder.mkdir(parents=True, exist_ok=True)
        if not settings.output_dir:
            folder = Path(
                tempfile.mkdtemp(
                    prefix=f"{datetime.now():%Y-%m-%d_%H-%M-%S}_{call.command}_", dir=folder
                )
            )
            folder.chmod(folder.parent.stat().st_mode)
        stack.enter_context(FileLock(folder / ".lock", timeout=0))
        restarted = settings.overwrite and _is_restart(folder, manifest, call)
        _prepare_folder(folder, manifest, settings.overwrite and not restarted)
        write_json(folder / MANIFEST, manifest)
        write_text(folder / CONFIG, settings.as_yaml())
    except Timeout:
        raise InputError(
            f"Another run is using output_dir={folder}. Wait, or choose another."
        ) from None
    except OSError as error:
        raise InputError(
            f"output_dir={folder} cannot be written ({error.strerror}). Choose another folder."
        ) from None
    return folder


@contextmanager
def _recording_abort(folder: Path, manifest: dict[str, Any], ranks: Ranks) -> Iterator[None]:
    """Note in the manifest if Ctrl-C or an error ends the run, as opposed to a scheduler.

    The user may then edit their code, so `overwrite=true` has to start from the beginning.
    """
    try:
        yield
    except (Exception, KeyboardInterrupt) as error:
        if ranks.leads and not isinstance(error, Terminated):
            with suppress(OSError):
                write_json(folder / MANIFEST, manifest | {"aborted": True})
        raise


def _is_restart(folder: Path, manifest: dict[str, Any], call: Invocation) -> bool:
    """Whether the folder holds the work of a preempted attempt of this `overwrite=true` job.

    That attempt has done the overwriting already, so this one must keep what it finds.
    """
    try:
        earlier = read_json(folder / MANIFEST, FORMAT)
    except InputError:
        return False
    if earlier.get("command") != manifest["command"] or _changed_settings(earlier, manifest):
        return False
    (job, restarts), stored = manifest["slurm_attempt"], earlier.get("slurm_attempt")
    # Earlier releases did not record the job.
    requeued = job == stored[0] and restarts > stored[1] if stored else restarts > 0
    if earlier.get("finished"):
        if requeued and stored and not call.from_python:
            raise AlreadyFinished(f"An earlier attempt of this job finished the run in {folder}.")
        return False
    if restarted := bool(requeued or (earlier.get("overwrite") and not earlier.get("aborted"))):
        log.warning(
            "Resuming in spite of overwrite=true: %s holds a preempted attempt of this command. "
            "Delete the folder to start from the beginning.",
            folder,
        )
    return restarted


def _prepare_folder(folder: Path, manifest: dict[str, Any], overwrite: bool) -> None:
    cure = "Choose another output_dir, or add overwrite=true."
    taken = [path for pattern in (*manifest["products"], CONFIG) for path in folder.glob(pattern)]
    if overwrite:
        for path in taken:
            shutil.rmtree(path) if path.is_dir() and not path.is_symlink() else path.unlink()
    elif (folder / MANIFEST).exists():
        earlier = read_json(folder / MANIFEST, FORMAT)
        if earlier.get("finished"):
            raise InputError(f"output_dir={folder} holds a finished run. {cure}")
        before, now = _identity(earlier), _identity(manifest)
        changed = _changed_settings(earlier, manifest)
        if changed and any(path.name != CONFIG for path in taken):
            name = changed[0]
            raise InputError(
                f"output_dir={folder} holds an unfinished run with {name}={before[name]}, not "
                f"{now.get(name)}. Repeat its command to resume it: "
                f"{earlier.get('command')}. Or: {cure}"
            )
        if earlier.get("version") != manifest["version"] and taken:
            log.warning(
                "Version %s began this run, and the work that it finished is kept. "
                "docs/compatibility.md lists the results that have been corrected since, such as "
                "those on the sidelink. If this run is affected, start again with overwrite=true.",
                earlier.get("version"),
            )
    elif taken:
        raise InputError(f"output_dir={folder} already holds {taken[0].name}. {cure}")


def _changed_settings(earlier: dict[str, Any], manifest: dict[str, Any]) -> list[str]:
    now = _identity(manifest)
    return [
        name
        for name, value in _identity(earlier).items()
        if name not in FREE and not still_holds(value, now.get(name))
    ]


def _identity(manifest: dict[str, Any]) -> dict[str, Any]:
    command = " ".join(manifest.get("command", "").split()[:2])
    sums = {name: manifest.get(name) for name in ("weights_sha256", "frames_sha256")}
    return {"command": command, **stored_settings(manifest), **sums}
