"""`evaluate`."""

from collections.abc import Iterable
from typing import Any

from airfusion_perception.api.arguments import make_call
from airfusion_perception.api.frames import Frame, Frames
from airfusion_perception.api.model import Model
from airfusion_perception.common.errors import InputError
from airfusion_perception.common.files import read_json
from airfusion_perception.evaluation.results.files import EVAL_FILES, FORMAT, write_eval_files
from airfusion_perception.plots.report import REPORT_FILES, draw_results
from airfusion_perception.runs.config import Invocation
from airfusion_perception.runs.job import Job, start_job
from airfusion_perception.runs.resources import NOTHING_OPENED, Opened
from airfusion_perception.runs.schema import Eval


def evaluate(
    model: Model | None = None,
    frames: Frames | Iterable[Frame] | Frame | None = None,
    /,
    **settings: Any,
) -> dict[str, Any]:
    """Score one scheme on frames, as `airfusion eval` does.

    It leaves no file unless `output_dir` is given. With that, it writes the command's files and
    pictures there, resumes after an interruption, and shares the frames among the ranks that
    `torchrun` or Slurm started.

    Args:
        model: From `load_model` or `train`. Without one, the setting `checkpoint` holds.
        frames: From `open_dataset`, a slice of that, or a list of frames. Without them, the
            setting `dataset` holds.
        **settings: Those of `airfusion eval`, such as `scheme`, `power_dbm` (each agent's budget
            for one OFDM symbol), `channel`, `link`, `correct` and `seed`. `workers="auto"`
            shares the frames among a process for each core.

    Returns:
        The content of `metrics.json`. `ap` maps the IoU "0.3", "0.5" and "0.7" to the AP,
            `total_ms` is a frame's mean time on the air, and `warnings` lists what may make the
            figures wrong.

    Raises:
        ValueError: If a setting is wrong, or no frame can be read.

    Examples:
        >>> import airfusion_perception as af
        >>> model, frames = af.load_model(), af.open_dataset("demo")[:2]
        >>> fused = af.evaluate(model, frames, power_dbm=0, scheme="greedy")
        >>> alone = af.evaluate(model, frames, scheme="ego_only")
        >>> fused["frames"], fused["ap"]["0.7"] > alone["ap"]["0.7"], fused["warnings"]
        (2, True, [])
    """
    call, opened = make_call("eval", model, frames, settings)
    checked = call.settings(Eval)
    if not call.sets("workers"):  # a user's scheme could not record anything in a forked process
        checked = checked.replace(workers=1)
    if not checked.output_dir:
        if call.sets("pictures") and checked.pictures:
            raise InputError("pictures needs an output_dir. Or draw one frame: perceive().plot().")
        checked = checked.replace(pictures=0)
    return run_evaluation(call, checked, opened)[1]


def run_evaluation(
    call: Invocation, settings: Eval, opened: Opened = NOTHING_OPENED
) -> tuple[Job, dict[str, Any]]:
    """The finished job and its metrics, on every rank."""
    products = (*EVAL_FILES, *REPORT_FILES)
    with start_job(call, settings, [settings.point()], products, opened) as job:
        done = job.run(settings)

        def conclude() -> dict[str, Any]:
            totals = done.totals()
            write_eval_files(done, totals, job.warnings)
            job.conclude(totals)
            if settings.output_dir or not call.from_python:
                draw_results(job.folder, {}, with_figures=settings.pictures > 0)
            return read_json(job.folder / "metrics.json", FORMAT)

        return job, job.ranks.from_leader(conclude)
