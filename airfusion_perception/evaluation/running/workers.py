"""Worker processes, which let one run use all the cores of a machine.

They are forked, so they start within milliseconds and share the model's memory. They also have
every class that the parent has, such as one defined in a notebook. Only results are pickled.
"""

import multiprocessing
import os
import pickle
import re
import signal
import sys
import threading
import traceback
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from multiprocessing.connection import Connection, wait
from multiprocessing.process import BaseProcess
from pathlib import Path
from typing import Any, Literal, TypeVar

import numpy as np
import torch

from airfusion_perception.common.launchers import usable_cores

T = TypeVar("T")
R = TypeVar("R")
Workers = int | Literal["auto"]
# With fewer evaluations than this, a worker would spend much of its time warming up.
MIN_EVALUATIONS_PER_WORKER = 32
_BYTES_PER_WORKER = 2**30


def count_processes(workers: Workers, frames: int, points: int, on_cpu: bool, ranks: int) -> int:
    """How many processes evaluate `frames` at so many operating `points`. 1 means this one alone.

    A GPU cannot be shared with a forked process, and only on Linux is it safe to fork. Under `auto`
    the ranks of a launcher start no workers, since they already share the cores.
    """
    if not on_cpu or sys.platform != "linux" or multiprocessing.current_process().daemon:
        return 1
    if workers == "auto":
        worthwhile = frames * points // MIN_EVALUATIONS_PER_WORKER if ranks == 1 else 1
        workers = min(usable_cores(), worthwhile, _free_bytes() // _BYTES_PER_WORKER)
    return max(min(workers, frames), 1)


def in_processes(work: Callable[[T], Iterable[R]], items: Sequence[T], count: int) -> Iterator[R]:
    """Yield all that `work(item)` yields for each item, as `count` processes produce it.

    Each process takes neighbouring items, and then helps the one that has the most left. An error
    in a process is raised here. Closing the iterator ends the processes at once.

    Raises:
        ChildProcessError: If a process is killed, as happens when the memory runs out.
    """
    shares = [deque(part.tolist()) for part in np.array_split(np.arange(len(items)), count)]
    busy: dict[Any, tuple[BaseProcess, deque[int]]] = {}
    started: list[tuple[BaseProcess, Connection]] = []
    try:
        for share in filter(None, shares):
            process, pipe = _start(work, items, started)
            busy[pipe] = process, share
            pipe.send(share.popleft())
        while busy:
            readable: list[Any] = wait(list(busy))
            for ready in readable:
                process, share = busy[ready]
                kind, value = _receive(ready, process)
                if kind == "result":
                    yield value
                elif kind == "error":
                    raise value
                elif longest := max(shares, key=len):
                    ready.send(share.popleft() if share else longest.pop())
                else:
                    del busy[ready]
    finally:
        for process, _ in started:
            process.kill()
        for process, pipe in started:
            process.join()
            pipe.close()


def _stop_signals() -> set[signal.Signals]:
    """Ctrl-C, and the signals of Slurm and submitit. They may reach every process of a job."""
    return {signal.SIGINT, signal.SIGTERM, signal.SIGUSR1, signal.SIGUSR2}


def _start(
    work: Callable[[T], Iterable[R]],
    items: Sequence[T],
    started: list[tuple[BaseProcess, Connection]],
) -> tuple[BaseProcess, Connection]:
    """Fork a worker and add it to `started`. The stop signals stay blocked in it."""
    context = multiprocessing.get_context("fork")
    ours, theirs = context.Pipe()
    process = context.Process(target=_serve, args=(work, items, theirs), daemon=True)
    before = signal.pthread_sigmask(signal.SIG_BLOCK, _stop_signals())
    try:
        process.start()
        started.append((process, ours))
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
        theirs.close()
    return process, ours


def _receive(pipe: Connection, process: BaseProcess) -> tuple[str, Any]:
    try:
        return pipe.recv()
    except (EOFError, ConnectionError):
        process.join()
        raise ChildProcessError(
            f"a worker process ended with code {process.exitcode}. If the memory ran out, give "
            "workers a smaller number"
        ) from None


def _serve(work: Callable[[T], Iterable[R]], items: Sequence[T], pipe: Connection) -> None:
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    torch.set_num_threads(1)  # the parent's thread pool does not survive the fork
    # A plug-in that uses the global generators must not get the same numbers in every worker.
    np.random.seed()
    torch.default_generator.seed()
    try:
        while True:
            for result in work(items[pipe.recv()]):
                pipe.send(("result", result))
            sys.stdout.flush()
            pipe.send(("done", None))
    except Exception as error:
        with suppress(OSError):  # the parent is gone
            pipe.send(("error", _sendable(error)))


def _exit_with_parent() -> None:
    """A worker that outlived a killed parent would keep the run's folder locked."""
    parent = multiprocessing.parent_process()
    assert parent is not None
    parent.join()
    os._exit(1)


def _sendable(error: Exception) -> Exception:
    """The error with its traceback as a note, or a stand-in if it cannot be pickled."""
    note = "In a worker process:\n" + "".join(traceback.format_exception(error))
    try:
        error = pickle.loads(pickle.dumps(error))
    except Exception:
        error = RuntimeError(repr(error))
    error.add_note(note)
    return error


def _free_bytes() -> int:
    """The memory that is available, within the limits of a container or a Slurm job."""
    limits = []
    with suppress(OSError):
        meminfo = Path("/proc/meminfo").read_text()
        limits += [1024 * int(kib) for kib in re.findall(r"MemAvailable: *(\d+)", meminfo)]
        for name in re.findall(r"^0::/(.*)", Path("/proc/self/cgroup").read_text(), re.MULTILINE):
            for group in (Path(name), *Path(name).parents):
                with suppress(OSError, ValueError):  # this group sets no limit
                    limit = int(("/sys/fs/cgroup" / group / "memory.max").read_text())
                    limits.append(limit - _BYTES_PER_WORKER)  # less the parent's share
    return min(limits, default=sys.maxsize)
