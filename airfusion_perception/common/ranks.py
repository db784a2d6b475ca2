"""Communication among the processes (ranks) that torchrun or Slurm starts."""

import itertools
import logging
import os
import socket
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import timedelta
from functools import cache
from typing import Any, TypeVar

import torch
import torch.distributed as dist

from airfusion_perception.common.errors import AlreadyFinished, InputError
from airfusion_perception.common.launchers import Placement, find_placement

T = TypeVar("T")
_STARTUP_TIMEOUT = timedelta(minutes=15)  # for all ranks to start
_COLLECTIVE_TIMEOUT = timedelta(hours=24)  # one rank may first simulate a data set
_ANNOUNCE_TIMEOUT_S = 5.0
_SILENT_WAIT_S = 10.0
log = logging.getLogger(__name__)
_runs = itertools.count()  # a Python program may start several runs in turn


@dataclass(frozen=True)
class Ranks:
    """This process's rank among `count` processes. Rank 0 is the leader and writes the results."""

    rank: int = 0
    count: int = 1

    @property
    def leads(self) -> bool:
        return self.rank == 0

    def gather(self, value: T) -> list[T]:
        """Return the values of all ranks on every rank. This also acts as a barrier."""
        if self.count == 1:
            return [value]
        values: list[Any] = [None] * self.count
        dist.all_gather_object(values, value)
        return values

    def from_leader(self, work: Callable[[], T]) -> T:
        """Run `work` on rank 0 only. All ranks get its result, or raise its `InputError`."""
        outcome: Any = None
        if self.leads:
            try:
                outcome = work()
            except (InputError, AlreadyFinished) as error:
                outcome = error
        outcome = self.gather(outcome)[0]
        if isinstance(outcome, InputError | AlreadyFinished):
            raise outcome
        return outcome


@contextmanager
def join_ranks(device: torch.device) -> Iterator[Ranks]:
    """Join the job's other processes. If the block fails on one, all exit with its message.

    If the calling program has already created a process group, each process runs on its own. Raises
    `InputError` if the other ranks cannot be reached, or if torch lacks `torch.distributed`.
    """
    place = find_placement()
    if place.count > 1 and not dist.is_available():
        raise InputError(
            f"This job has {place.count} ranks, but PyTorch {torch.__version__} was built without "
            "torch.distributed. Start one process, or install another build."
        )
    if place.count == 1 or dist.is_initialized():
        yield Ranks()
        return
    store = _rendezvous(place)
    run = f"run {next(_runs)}"
    group = dist.PrefixStore(run, store)
    group.set(f"gpu {place.rank}", _gpu_name(device))
    group.wait([f"gpu {rank}" for rank in range(place.count)], _COLLECTIVE_TIMEOUT)
    backend = choose_backend([group.get(f"gpu {rank}").decode() for rank in range(place.count)])
    dist.init_process_group(
        backend, store=group, rank=place.rank, world_size=place.count, timeout=_COLLECTIVE_TIMEOUT
    )
    watch = _FailureWatch(store.clone(), place)
    try:
        yield Ranks(place.rank, place.count)
    except AlreadyFinished:  # every rank gets it, so none has to be told
        dist.destroy_process_group()
        raise
    except Exception as error:
        # Destroying the group here would deadlock with ranks that wait for this one.
        watch.announce(error)
        raise
    finally:
        watch.stop()
    dist.destroy_process_group()


def choose_backend(gpus: Sequence[str]) -> str:
    """NCCL if every rank has a GPU of its own, which NCCL requires, and otherwise Gloo.

    `gpus` names each rank's GPU, with an empty string for a rank on the CPU.
    """
    return "nccl" if all(gpus) and len(set(gpus)) == len(gpus) else "gloo"


def _gpu_name(device: torch.device) -> str:
    """A name that is unique in the cluster. An index is not, since ranks may see different GPUs."""
    if device.type != "cuda":
        return ""
    return f"{socket.gethostname()} {torch.cuda.get_device_properties(device).uuid}"


@cache
def _rendezvous(place: Placement) -> Any:
    """Connect to the other ranks. If that takes long, say what the process is waiting for."""
    url = f"tcp://{place.address}:{place.port}"
    others = f"the other {place.count - 1} process(es) of this job at {url}"
    cure = "If you started only this one, as in an interactive srun, set WORLD_SIZE=1."
    notice = threading.Timer(_SILENT_WAIT_S, log.warning, ["Waiting for %s. %s", others, cure])
    notice.start()
    try:
        return next(dist.rendezvous(url, place.rank, place.count, timeout=_STARTUP_TIMEOUT))[0]
    except RuntimeError as error:
        cause = str(error).partition("\n")[0]
        raise InputError(f"Rank {place.rank} could not reach {others} ({cause}). {cure}") from None
    finally:
        notice.cancel()


class _FailureWatch:
    """Ends this process when another rank has failed, even while it waits in a collective."""

    def __init__(self, store: "dist.Store", place: Placement) -> None:
        self._store, self._place, self._stopped = store, place, threading.Event()
        self._thread = threading.Thread(target=self._watch, daemon=True)
        self._thread.start()

    def stop(self) -> None:
        self._stopped.set()
        self._thread.join()

    def announce(self, error: Exception) -> None:
        """Report a failure and wait until all ranks have read it, as the store may be ours."""
        self.stop()
        cause = str(error) if isinstance(error, InputError) else repr(error)
        with suppress(RuntimeError):  # the rank that hosts the store has exited
            self._store.compare_set("failure", "", f"rank {self._place.rank} failed: {cause}")
            self._store.add("told", 1)
            give_up = time.monotonic() + _ANNOUNCE_TIMEOUT_S
            while self._store.add("told", 0) < self._place.count and time.monotonic() < give_up:
                time.sleep(0.05)

    def _watch(self) -> None:
        with suppress(RuntimeError):
            while not self._stopped.wait(0.5):
                if self._store.check(["failure"]):
                    message = self._store.get("failure").decode(errors="replace")
                    print(f"error: {message}", file=sys.stderr, flush=True)
                    with suppress(RuntimeError):
                        self._store.add("told", 1)
                    os._exit(1)  # a run's files survive an abrupt exit
