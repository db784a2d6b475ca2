"""`airfusion view`."""

import os
import sys

from airfusion_perception.cli.tables import print_folder
from airfusion_perception.common.errors import InputError
from airfusion_perception.data.annotation import remark_sentences
from airfusion_perception.data.pillars import points_in_grid
from airfusion_perception.evaluation.inference.warnings import run_warnings
from airfusion_perception.interop.open3d import show
from airfusion_perception.plots.scene3d import build_scene, write_ply
from airfusion_perception.runs.config import Invocation
from airfusion_perception.runs.job import start_job
from airfusion_perception.runs.schema import View


def run(call: Invocation) -> None:
    settings = call.settings(View)
    points = [settings.point()]
    with start_job(call, settings, points, ("frame.ply",)) as job:
        evaluators, keys = job.evaluators()
        (evaluator,) = evaluators.values()
        if settings.index >= len(keys):
            raise InputError(
                f"index={settings.index}, but the frames go from 0 to {len(keys) - 1}."
            )
        loaded = evaluator.load(keys[settings.index], points)
        if not loaded.views:
            raise loaded.skipped[0]
        for error in loaded.skipped:
            print(f"Skipped {error}")
        (result,) = evaluator.run(loaded, points)
        job.warn(run_warnings(evaluator, [loaded.key], points))
        job.warn(remark_sentences(result.frame.remarks))
        clouds = [
            points_in_grid(agent, evaluator.model.config.grid) for agent in result.frame.agents
        ]
        scene = build_scene(
            clouds, result.truth, result.perception.detections.boxes, result.frame.right_handed
        )
        write_ply(scene, job.folder / "frame.ply")
        print("Wrote frame.ply. True boxes are black, and detections are blue.")
    print_folder(job.folder)
    has_display = (
        sys.platform != "linux" or os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")
    )
    if not settings.export and not (
        has_display and show(scene, f"{loaded.key.scenario} {loaded.key.timestamp}")
    ):
        print("There is no display, so open frame.ply elsewhere, for example in MeshLab.")
