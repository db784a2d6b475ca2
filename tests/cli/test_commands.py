import copy
import csv
import json
import logging
import shutil
import subprocess
import sys
from unittest.mock import Mock

import numpy as np
import pytest
from matplotlib.image import imread

from airfusion_perception.cli.main import main
from tests.support import LOOPBACK, needs, tool


def table(path):
    with path.open() as stream:
        return list(csv.DictReader(stream))


@pytest.fixture
def data(split):
    return ["dataset=opv2v", f"dataset.root={split}", "pictures=0"]


def test_a_sweep_equals_its_single_runs_and_resumes(split, data, evaluate, tmp_path, stop_at_frame):
    axes = [
        "sweep.power_dbm=[-22,0]",
        "sweep.scheme=[naive,refined]",
        "sweep.max_agents=[2,3]",
        "sweep.seed=[0,1]",
    ]
    words = [*data, *axes, "dataset.pose_error_m=0.2", "frames=2", f"output_dir={tmp_path}"]
    stop_at_frame(2, Mock(side_effect=KeyboardInterrupt))
    assert main(["sweep", *words]) == 130
    assert not (tmp_path / "results.csv").exists()
    assert main(["sweep", *words]) == 0
    rows = table(tmp_path / "results.csv")
    singles = [
        evaluate(
            split,
            "power_dbm=-22",
            "dataset.pose_error_m=0.2",
            "frames=2",
            f"seed={s}",
        )
        for s in (0, 1)
    ]
    row, aps = rows[5], [single["ap"]["0.7"] for single in singles]
    assert (len(rows), row["scheme"], row["power_dbm"], row["max_agents"]) == (
        8,
        "refined",
        "-22.0",
        "3",
    )
    assert (float(row["ap_0.7"]), float(row["ap_0.7_std"])) == pytest.approx(
        (np.mean(aps), np.std(aps, ddof=1))
    )
    assert float(rows[7]["snr_db"]) - float(row["snr_db"]) > 22
    assert len({row["boxes"] for row in rows}) == 1  # one ground truth
    by_seed = [seed for seed in table(tmp_path / "seeds.csv") if seed["name"] == row["name"]]
    assert [float(seed["ap_0.7"]) for seed in by_seed] == aps


def test_a_variant_stays_text_in_the_csv(data, tmp_path, refusal):
    assert (
        main(
            [
                "sweep",
                *data,
                "frames=1",
                "sweep.variants=['link.iq=true','+link.iq=false']",
                f"output_dir={tmp_path}",
            ]
        )
        == 0
    )
    both, real = table(tmp_path / "results.csv")
    assert real["variant"] == "'+link.iq=false"
    assert float(real["airtime_ms"]) == pytest.approx(2 * float(both["airtime_ms"]))
    assert "cannot change checkpoint" in refusal("sweep", "sweep.variants=['checkpoint=paper']")


@pytest.fixture
def submit(data, tmp_path, monkeypatch):
    """`eval --multirun` in this process, whose arguments, variables and logging Hydra changes."""
    monkeypatch.setattr(sys, "argv", list(sys.argv))
    for name, value in (LOOPBACK | {"HYDRA_FULL_ERROR": "1"}).items():
        monkeypatch.setenv(name, value)
    for name in ("handlers", "level"):
        monkeypatch.setattr(logging.root, name, copy.copy(getattr(logging.root, name)))

    def run(*words):
        assert main(["eval", "-m", *data, "frames=2", f"output_dir={tmp_path}/a b", *words]) == 0
        return [json.loads(p.read_text()) for p in sorted(tmp_path.glob("a b/*/metrics.json"))]

    return run


def test_each_value_is_a_job_and_finished_ones_are_passed_over(submit, capsys):
    first, second = submit("channel=awgn,tdl")
    assert first["aircomp_mse"] != second["aircomp_mse"]
    assert submit("channel=awgn,tdl") == [first, second]
    assert "2 of 2 jobs" in capsys.readouterr().out


def test_two_tasks_of_a_submitit_job_share_its_frames(submit, tmp_path, split, evaluate):
    (metrics,) = submit("hydra/launcher=submitit_local", "hydra.launcher.tasks_per_node=2")
    assert metrics == evaluate(split, "frames=2")
    logs = [path.read_text() for path in (tmp_path / "a b/.submitit").glob("*/*_log.*")]
    assert len(logs) == 4 and "".join(logs).count("Results are in") == 1
    assert "error" not in "".join(logs).lower()


def test_reproduce_gives_every_figure_with_its_numbers(data, tmp_path):
    assert (
        main(
            [
                "reproduce",
                *data,
                "frames=1",
                "grid.range_m=[-16,-8,-3,16,8,1]",
                "reproduce.draws=10",
                "reproduce.power_dbm=[0]",
                f"output_dir={tmp_path}",
            ]
        )
        == 0
    )
    figures = {
        "synthetic_power",
        "synthetic_heterogeneity",
        "table1",
        "error_k3",
        "error_k4",
        "ap_k3",
        "ap_k4",
        "latency",
    }
    assert {p.name for p in (tmp_path / "figures").iterdir()} == {
        f"{name}.{kind}" for name in figures for kind in ("png", "pdf")
    }
    errors = [float(row["aircomp_mse"]) for row in table(tmp_path / "against_power.csv")[:4]]
    assert errors[0] > errors[1] > errors[3]  # naive, vanilla, optimal
    assert r"\times 10^{" in (tmp_path / "table1.tex").read_text()


def test_simulate_then_check(tmp_path, capsys):
    words = [
        "simulation.scenes=1",
        "simulation.max_agents=2",
        "simulation.roadside_share=1",
        f"output_dir={tmp_path}",
    ]
    assert main(["simulate", *words]) == 0
    check = ["check", "dataset=opv2v", f"dataset.root={tmp_path}"]
    assert main(check) == 0
    assert "1 scenarios, 1 frames, 2 agents (1 roadside)" in capsys.readouterr().out
    (tmp_path / "scenes_00000/-1/000000.pcd").unlink()
    (tmp_path / "scenes_00000/1000/000000.yaml").write_text("a: !!python/name:os.mkdir ''")
    assert main(check) == 1
    printed = capsys.readouterr().out
    assert printed.count("problem: ") == 2 and "missing" in printed and "could run code" in printed


@needs("open3d")
def test_view_exports_without_a_display(data, tmp_path, monkeypatch):
    import open3d

    for name in ("DISPLAY", "WAYLAND_DISPLAY"):
        monkeypatch.delenv(name, raising=False)
    assert main(["view", *data[:2], "export=true", f"output_dir={tmp_path}"]) == 0
    cloud = open3d.io.read_point_cloud(str(tmp_path / "frame.ply"))
    assert len(cloud.points) > 50_000
    assert len(np.unique(cloud.colors, axis=0)) == 5  # three agents, and two kinds of box


@needs("open3d", "xvfb-run")
def test_view_opens_a_window(data, tmp_path):
    script = (
        "import sys, open3d; from airfusion_perception.cli.main import main\n"
        "open3d.visualization.Visualizer.run = lambda w: w.capture_screen_image('shot.png', True)\n"
        "sys.exit(main(sys.argv[1:]))"
    )
    subprocess.run(
        ["xvfb-run", "-a", tool("view")[0], "-c", script, "view", *data[:2]],
        cwd=tmp_path,
        check=True,
        timeout=200,
    )
    assert 0.005 < (imread(tmp_path / "shot.png").min(axis=2) < 0.9).mean() < 0.9


@needs("playwright", "chromium")
def test_the_report_is_redrawn_and_names_stay_text_in_a_browser(scene, tmp_path):
    from playwright.sync_api import sync_playwright

    name, out = "<img src=x onerror=alert(1)> $_^$ &", tmp_path / "out"
    scene = scene.rename(scene.with_name(name))
    (scene / "1001/000000.pcd").unlink()
    assert (
        main(
            [
                "sweep",
                "dataset=opv2v",
                f"dataset.root={scene}",
                "pictures=1",
                "sweep.power_dbm=[-20,20]",
                f"output_dir={out}",
            ]
        )
        == 0
    )
    first = (out / "report.html").read_bytes()
    for gone in (scene, out / "figures"):
        shutil.rmtree(gone)
    (out / "report.html").unlink()
    assert main(["report", f"run={out}"]) == 0
    assert (out / "report.html").read_bytes() == first
    with sync_playwright() as playwright:
        page, requests = (
            playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page(),
            [],
        )
        page.on("request", lambda request: requests.append(request.url))
        page.goto((out / "report.html").as_uri())
        assert [url for url in requests if not url.startswith("data:")] == [page.url]
        assert (
            page.evaluate("[...document.images].map(i => i.naturalWidth >= 2 * i.width)")
            == [True] * 5
        )
        assert page.inner_text("body").count(name) == 4
        assert page.inner_text("#command") == json.loads((out / "run.json").read_text())["command"]
        for width in (1400, 940, 360):
            page.set_viewport_size({"width": width, "height": 800})
            assert page.evaluate("document.documentElement.scrollWidth") <= width
