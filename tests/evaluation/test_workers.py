import multiprocessing
import os
import signal
import time
from contextlib import closing

import pytest

from airfusion_perception.common.errors import InputError
from airfusion_perception.evaluation.running import workers
from airfusion_perception.evaluation.running.workers import count_processes, in_processes


def test_every_item_is_done_once_and_an_idle_worker_helps_a_slow_one():
    released = multiprocessing.get_context("fork").Event()

    def work(item):
        if item == 0:
            assert released.wait(60)
        if item == 1:  # in the share of the worker that is waiting
            released.set()
        yield item, os.getpid()

    done = dict(in_processes(work, range(9), 2))
    assert sorted(done) == list(range(9)) and list(done.values()).count(done[0]) == 1
    assert os.getpid() not in done.values() and not multiprocessing.active_children()


def refuse():
    raise InputError("link.bits is wrong")


def fail_oddly():
    class Local(Exception):
        pass

    raise Local("odd")


@pytest.mark.parametrize(
    ("fail", "kind", "message"),
    [
        (refuse, InputError, "link.bits is wrong"),
        (fail_oddly, RuntimeError, "(?s)odd.*in fail_oddly"),
        (lambda: signal.raise_signal(signal.SIGKILL), ChildProcessError, "code -9"),
    ],
)
def test_a_failure_in_one_worker_ends_all(fail, kind, message):
    with pytest.raises(kind, match=message):
        list(in_processes(lambda item: [fail() if item else time.sleep(600)], [0, 1], 2))
    assert not multiprocessing.active_children()


def test_a_worker_leaves_ctrl_c_to_its_parent_and_ends_with_the_iterator():
    def work(_):
        os.kill(os.getpid(), signal.SIGINT)
        yield "alive"
        time.sleep(600)

    with closing(in_processes(work, [0, 1], 2)) as results:
        assert next(results) == "alive"
    assert not multiprocessing.active_children()


def test_workers_start_only_where_they_pay(monkeypatch):
    monkeypatch.setattr(workers, "usable_cores", lambda: 8)
    monkeypatch.setattr(workers, "_free_bytes", lambda: 6 * 2**30)
    assert count_processes("auto", 240, 30, True, 1) == 6
    assert count_processes("auto", 3, 90, True, 1) == 3
    assert count_processes("auto", 20, 1, True, 1) == 1
    assert count_processes("auto", 240, 30, True, 2) == 1
    assert count_processes(4, 240, 30, False, 1) == 1
    assert [count_processes(n, 20, 1, True, 2) for n in (0, 1, 4)] == [1, 1, 4]
