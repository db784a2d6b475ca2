import os
import runpy
import subprocess
import sys
import threading
import tomllib
import types

import pytest
import torch
from packaging.requirements import Requirement

from airfusion_perception.common import devices, ranks
from airfusion_perception.common import progress as progress_module
from airfusion_perception.common.devices import choose_device
from airfusion_perception.common.launchers import find_placement, first_host, usable_cores
from tests.support import LOOPBACK, ROOT, free_port

FAILING = """
import sys, torch
from airfusion_perception.common.ranks import join_ranks
with join_ranks(torch.device("cpu")) as ranks:
    assert ranks.gather(ranks.rank) == [0, 1]
    if ranks.rank == int(sys.argv[1]):
        raise KeyError("lost")
    ranks.gather(None)
"""


@pytest.mark.parametrize("failing", [0, 1])
def test_slurms_tasks_are_ranks_and_one_error_ends_both(failing):
    step = {"SLURM_STEP_NUM_TASKS": "2", "SLURM_STEP_NODELIST": "127.0.0.1"}
    env = os.environ | LOOPBACK | step | {"MASTER_PORT": str(free_port())}
    tasks = [
        subprocess.Popen(
            [sys.executable, "-c", FAILING, str(failing)],
            env=env | {"SLURM_PROCID": str(rank)},
            stderr=subprocess.PIPE,
            text=True,
        )
        for rank in (0, 1)
    ]
    try:
        errors = [task.communicate(timeout=60)[1] for task in tasks]
    finally:
        for task in tasks:
            task.kill()
    assert [task.returncode for task in tasks] == [1, 1]
    assert f"error: rank {failing} failed: KeyError('lost')" in errors[1 - failing]
    assert "Traceback" not in errors[1 - failing] and "KeyError" in errors[failing]


def test_a_batch_script_is_one_rank_with_the_cores_of_a_task(monkeypatch):
    for name, value in {
        "SLURM_NTASKS": "4",
        "SLURM_PROCID": "0",
        "SLURM_CPUS_PER_TASK": "1",
    }.items():
        monkeypatch.setenv(name, value)
    assert (find_placement().count, usable_cores()) == (1, 1)


@pytest.mark.parametrize(
    ("nodes", "first"),
    [("gpu[03-05,09],cpu1", "gpu03"), ("a1,b[2-3]", "a1"), ("r[1-2]n[07,09]", "r1n07"), ("x", "x")],
)
def test_the_first_of_slurms_hosts(nodes, first):
    assert first_host(nodes) == first


def test_a_gpu_that_the_build_has_no_kernels_for_is_named(monkeypatch, caplog):
    """With stand-ins for what torch.cuda would say of a V100."""
    for name, answer in {
        "is_available": True,
        "device_count": 1,
        "get_device_capability": (7, 0),
        "get_device_name": "Tesla V100",
        "get_arch_list": ["sm_75", "sm_90", "compute_120"],
    }.items():
        monkeypatch.setattr(torch.cuda, name, lambda *_, answer=answer: answer)
    monkeypatch.setattr(torch.version, "cuda", "13.0")
    assert choose_device("auto").type == "cpu" and "no kernels for the Tesla V100" in caplog.text
    with pytest.raises(ValueError, match="no kernels"):
        choose_device("cuda")


def test_a_log_gets_plain_lines_now_and_then(capsys, monkeypatch):
    assert list(progress_module.progress(range(3), "Frames", 3, "frame")) == [0, 1, 2]
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(progress_module, "FIRST_LINE_S", 1e-9)
    list(progress_module.progress(range(3), "Frames", 3, "frame"))
    assert capsys.readouterr().err.count("\n") == 1  # the first line comes sooner than the others
    monkeypatch.setattr(progress_module, "LINE_EVERY_S", 1e-9)
    list(progress_module.progress(range(2), "Frames", 5, "frame", done=3))
    lines = capsys.readouterr().err.split("\n")
    assert [line[:14] for line in lines] == ["Frames: 4 of 5", "Frames: 5 of 5", ""]


@pytest.mark.parametrize(
    ("gpus", "backend"),
    [(["a", "b"], "nccl"), (["a", "b", "a"], "gloo"), (["a", ""], "gloo"), (["", ""], "gloo")],
)
def test_nccl_is_used_only_if_each_rank_has_its_own_gpu(gpus, backend):
    assert ranks.choose_backend(gpus) == backend


def test_more_ranks_than_gpus_take_them_in_turn(monkeypatch):
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 2)
    monkeypatch.setattr(torch.cuda, "set_device", lambda _: None)
    monkeypatch.setattr(devices, "_why_no_gpu", lambda _: "")
    monkeypatch.setenv("WORLD_SIZE", "4")
    monkeypatch.setenv("LOCAL_RANK", "3")
    assert choose_device("cuda") == torch.device("cuda", 1)


@pytest.mark.parametrize(
    ("terminal", "task_pid", "count"), [(True, 0, 1), (False, 0, 4), (True, "own", 4)]
)
def test_a_command_typed_into_an_interactive_srun_runs_alone(
    terminal, task_pid, count, monkeypatch
):
    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", "4")
    monkeypatch.setenv("SLURM_PTY_PORT", "1")
    monkeypatch.setenv("SLURM_TASK_PID", str(task_pid and os.getpid()))
    monkeypatch.setattr(os, "isatty", lambda _: terminal)
    assert find_placement().count == count
    monkeypatch.setenv("WORLD_SIZE", "1")
    assert find_placement().count == 1


def test_a_rank_that_waits_for_the_others_says_so_and_names_the_cure(monkeypatch, caplog):
    def never_meet(*_, **__):
        for timer in (t for t in threading.enumerate() if isinstance(t, threading.Timer)):
            timer.join()
        raise RuntimeError("Timed out")

    monkeypatch.setenv("SLURM_STEP_NUM_TASKS", "4")
    monkeypatch.setattr(ranks, "_SILENT_WAIT_S", 0)
    monkeypatch.setattr(ranks.dist, "rendezvous", never_meet)
    with pytest.raises(ValueError, match="WORLD_SIZE=1"), ranks.join_ranks(torch.device("cpu")):
        pass
    assert "Waiting for the other 3" in caplog.text and "WORLD_SIZE=1" in caplog.text


def test_a_build_without_torch_distributed_runs_one_rank(monkeypatch):
    stub = types.ModuleType("torch.distributed")
    stub.is_available = lambda: False  # all that such a build defines
    monkeypatch.setitem(sys.modules, "torch.distributed", stub)
    monkeypatch.setattr(torch, "distributed", stub)
    join_ranks = runpy.run_path(ranks.__file__)["join_ranks"]
    with join_ranks(torch.device("cpu")) as alone:
        assert alone.gather(7) == [7]
    monkeypatch.setenv("WORLD_SIZE", "2")
    with pytest.raises(ValueError, match="built without"), join_ranks(torch.device("cpu")):
        pass


def test_the_required_torch_cannot_run_code_from_a_weights_file():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    (required,) = (r for r in map(Requirement, project["dependencies"]) if r.name == "torch")
    assert "2.9.1" not in required.specifier and "2.10.0" in required.specifier
