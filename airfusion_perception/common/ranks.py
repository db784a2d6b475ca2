"""The processes that torchrun or Slurm starts. A plain run is one rank."""

import itertools
import os
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import timedelta
from functools import cache
from typing import Any, TypeVar

import torch
import torch.distributed as dist

from airfusion_perception.common.errors import InputError
from airfusion_perception.common.launchers import Placement, find_placement

T = TypeVar("T")
_MEETING = timedelta(minutes=15)  # for all ranks to start
_WAITING = timedelta(hours=24)  # one rank may simulate a data set long before the others go on
_TELLING_S = 5.0
_runs = itertools.count()  # a Python program may start one after another


@dataclass(frozen=True)
class Ranks:
    """This process's place among `count`. Rank 0 leads: it writes the results."""

    rank: int = 0
    count: int = 1

    @property
    def leads(self) -> bool:
        return self.rank == 0

    def gather(self, value: T) -> list[T]:
        """Every rank's value, on every rank. It also waits for all of them."""
        if self.count == 1:
            return [value]
        values: list[Any] = [None] * self.count
        dist.all_gather_object(values, value)
        return values

    def from_leader(self, work: Callable[[], T]) -> T:
        """Do `work` on rank 0 alone. All ranks get its result, or its `InputError`."""
        outcome: Any = None
        if self.leads:
            try:
                outcome = work()
            except InputError as error:
                outcome = error
        outcome = self.gather(outcome)[0]
        if isinstance(outcome, InputError):
            raise outcome
        return outcome


@contextmanager
def join_ranks(device: torch.device) -> Iterator[Ranks]:
    """Join the job's other processes. If the block fails on one, all end with its message.

    In a program that has a process group of its own, each process runs alone.
    """
    place = find_placement()
    if place.count == 1 or dist.is_initialized():
        yield Ranks()
        return
    store = _meet(place)
    run = f"run {next(_runs)}"
    backend = "nccl" if device.type == "cuda" else "gloo"
    group = dist.PrefixStore(run, store)
    dist.init_process_group(
        backend, store=group, rank=place.rank, world_size=place.count, timeout=_WAITING
    )
    watch = _FailureWatch(store.clone(), place)
    try:
        yield Ranks(place.rank, place.count)
    except Exception as error:
        # The group is left as it is: to destroy it would wait for ranks that are waiting for us.
        watch.announce(error)
        raise
    finally:
        watch.stop()
    dist.destroy_process_group()


@cache
def _meet(place: Placement) -> Any:
    url = f"tcp://{place.address}:{place.port}"
    return next(dist.rendezvous(url, place.rank, place.count, timeout=_MEETING))[0]


class _FailureWatch:
    """Ends this process when another rank has failed, even while it waits in a collective."""

    def __init__(self, store: dist.Store, place: Placement) -> None:
        self._store, self._place, self._stopped = store, place, threading.Event()
        self._thread = threading.Thread(target=self._watch, daemon=True)
        self._thread.start()

    def stop(self) -> None:
        self._stopped.set()
        self._thread.join()

    def announce(self, error: Exception) -> None:
        """Tell the other ranks, and stay until they have read it, since the store may be ours."""
        self.stop()
        cause = str(error) if isinstance(error, InputError) else repr(error)
        with suppress(RuntimeError):  # the store's own rank is gone
            self._store.compare_set("failure", "", f"rank {self._place.rank} failed: {cause}")
            self._store.add("told", 1)
            give_up = time.monotonic() + _TELLING_S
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
                    os._exit(1)  # every file of a run is safe against a kill
