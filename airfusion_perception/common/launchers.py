"""The rank and the cores of this process, from the variables that its launcher has set."""

import os
import re
import zlib
from dataclasses import dataclass
from pathlib import Path


@dataclass(frozen=True)
class Placement:
    """The position of one process in a job. The ranks connect to `address` and `port`."""

    rank: int = 0
    count: int = 1
    local_rank: int = 0  # on its machine
    address: str = "127.0.0.1"
    port: int = 0


def find_placement() -> Placement:
    """This process's placement, from the variables of torchrun, submitit or Slurm's `srun`.

    Under Slurm, the ranks are the tasks of the current step. A batch script is therefore a single
    process, however many tasks it has reserved, and so is a command typed into an interactive step.
    """
    env = os.environ
    if "WORLD_SIZE" in env:
        names, address, job = ("RANK", "WORLD_SIZE", "LOCAL_RANK"), "127.0.0.1", ""
    elif "SUBMITIT_LOCAL_NTASKS" in env:
        names = "SUBMITIT_LOCAL_GLOBALID", "SUBMITIT_LOCAL_NTASKS", "SUBMITIT_LOCAL_LOCALID"
        address, job = "127.0.0.1", env.get("SUBMITIT_LOCAL_JOB_ID", "")
    elif "SLURM_STEP_NUM_TASKS" in env and not _in_interactive_step():
        names = "SLURM_PROCID", "SLURM_STEP_NUM_TASKS", "SLURM_LOCALID"
        address = first_host(env.get("SLURM_STEP_NODELIST", "127.0.0.1"))
        job = f"{env.get('SLURM_JOB_ID')}.{env.get('SLURM_STEP_ID')}"
    else:
        return Placement()
    rank, count, local_rank = (int(env.get(name, 0)) for name in names)
    port = 15_000 + zlib.crc32(job.encode()) % 15_000  # jobs may share a machine
    return Placement(
        rank, count, local_rank, env.get("MASTER_ADDR", address), int(env.get("MASTER_PORT", port))
    )


def _in_interactive_step() -> bool:
    """Whether this process was started from the shell of `srun --pty`, which no other task runs.

    The tasks of a further `srun` from that shell inherit its variables, but not its terminal.
    """
    is_task = os.environ.get("SLURM_TASK_PID") == str(os.getpid())
    return "SLURM_PTY_PORT" in os.environ and not is_task and any(map(os.isatty, (0, 1, 2)))


def slurm_attempt() -> tuple[str, int]:
    """The id of the Slurm job, which is empty outside one, and how often it has been requeued."""
    return os.environ.get("SLURM_JOB_ID", ""), int(os.environ.get("SLURM_RESTART_COUNT") or 0)


def first_host(node_list: str) -> str:
    """The first host in a Slurm node list: `gpu[03-05,09],cpu1` gives `gpu03`."""
    return re.sub(r"\[(\d+)[^\]]*\]", r"\1", node_list).partition(",")[0]


def usable_cores() -> int:
    """The number of cores that the CPU affinity, Slurm and any container limit allow."""
    limits = [len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()]
    limits.append(int(os.environ.get("SLURM_CPUS_PER_TASK", 0)))
    try:
        quota, period = Path("/sys/fs/cgroup/cpu.max").read_text().split()
        limits.append(-(-int(quota) // int(period)))
    except (OSError, ValueError):
        pass  # no container, or one with no limit
    return min(filter(None, limits), default=1)
