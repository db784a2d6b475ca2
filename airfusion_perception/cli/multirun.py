"""`--multirun`: one run for each combination of values, through Hydra's launchers."""

import importlib
import os
import re
import sys
from collections.abc import Callable
from pathlib import Path

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException
from omegaconf import DictConfig
from submitit.core.utils import UncompletedJobError

from airfusion_perception.common.errors import AlreadyFinished, InputError
from airfusion_perception.common.files import read_json, shipped
from airfusion_perception.runs import schema
from airfusion_perception.runs.composing import TEXT_SETTINGS, quoted
from airfusion_perception.runs.config import Invocation, split_override
from airfusion_perception.runs.resuming import FORMAT, MANIFEST


def launch(call: Invocation, show: bool = False) -> None:
    """Launch each combination as a run in its own folder. Hydra sees only the job's number.

    With `show`, print each job's command instead.
    """
    own = [o for o in call.overrides if split_override(o)[0].startswith("hydra")]
    jobs = [Invocation(call.command, (), call.config_dir)]
    root = None
    for override in (o for o in call.overrides if o not in own):
        name, value = split_override(override)
        if name == "output_dir":
            root = Path(value).expanduser().absolute()
        else:
            jobs = [
                job.adding(f"{name}={choice}") for job in jobs for choice in _choices(name, value)
            ]
    for job in jobs:  # a mistake shows here, and not an hour later in the queue
        job.adding("output_dir=.").settings(schema.BY_COMMAND[call.command])
    if show:
        print("\n".join(f"Job {number}: {job.shell()}" for number, job in enumerate(jobs)))
        return
    waiting = [n for n, job in enumerate(jobs) if not (root and _is_finished(job, root / str(n)))]
    if len(waiting) < len(jobs):
        print(f"{len(jobs) - len(waiting)} of {len(jobs)} jobs in {root} are finished already.")
    if not waiting:
        return
    folder = quoted(str(root)) if root else "outputs/${now:%Y-%m-%d_%H-%M-%S}_multirun"
    words = [
        "--multirun",
        f"+job=choice({','.join(map(str, waiting))})",
        "hydra.sweep.subdir=${job}",
        f"hydra.sweep.dir={folder}",
        "hydra.output_subdir=null",
        *own,
    ]
    # Hydra reads sys.argv, and would otherwise print a failed job's traceback itself.
    sys.argv[1:] = words
    os.environ["HYDRA_FULL_ERROR"] = "1"
    try:
        hydra.main(str(shipped("conf")), "multirun", version_base="1.3")(_task(jobs))()
    except HydraException as error:
        raise InputError(f"Hydra cannot launch the jobs: {str(error).splitlines()[0]}") from None
    except UncompletedJobError as error:  # a rank ended on another's failure, or was killed
        said = re.findall(r"^error: (.*)", str(error), re.MULTILINE)
        cause = said[0] if said else "A job ended before it was done."
        raise InputError(f"{cause} The logs are in the run's folder, under .submitit.") from None
    except RuntimeError as error:
        if "srun" not in str(error):
            raise
        raise InputError(f"{error} Off a cluster, use hydra/launcher=submitit_local.") from None


def _is_finished(job: Invocation, folder: Path) -> bool:
    """Whether `folder` holds this very job, finished, and the user has not asked to replace it."""
    if not (folder / MANIFEST).is_file():
        return False
    manifest = read_json(folder / MANIFEST, FORMAT)
    same = manifest.get("command") == job.without("overwrite").shell()
    settings = job.adding("output_dir=.").settings(schema.BY_COMMAND[job.command])
    return bool(same and manifest.get("finished") and not getattr(settings, "overwrite", False))


def _choices(name: str, value: str) -> list[str]:
    if name in TEXT_SETTINGS:
        return [value] if os.path.exists(os.path.expanduser(value)) else value.split(",")
    try:
        parsed = OverridesParser.create().parse_override(f"{name}={value}")
    except HydraException:
        raise InputError(f"{name}={value} cannot be read. Write the values as a,b,c.") from None
    return list(parsed.sweep_string_iterator()) if parsed.is_sweep_override() else [value]


def _task(jobs: list[Invocation]) -> Callable[[DictConfig], None]:
    def task(config: DictConfig) -> None:
        job = jobs[config.job].adding(f"output_dir={HydraConfig.get().runtime.output_dir}")
        if job.config_dir:
            sys.path.append(str(job.config_dir))
        try:
            importlib.import_module(f"airfusion_perception.cli.{job.command}").run(job)
        except AlreadyFinished as notice:
            print(notice)

    return task
