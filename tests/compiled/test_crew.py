"""Helpers that take compiled jobs from an array, without the GIL."""

import threading
import time
import weakref
from typing import NamedTuple

import numpy as np
import pytest

from bayesmix._support.threads import in_threads
from bayesmix.compiled.crew import DONE, Crew
from bayesmix.compiled.jit import jit


class Count(NamedTuple):
    to: int
    out: np.ndarray  # the times that the job was done, and the sum of the square roots that it took


@jit
def count(box):
    if box.spec.to < 0:
        raise ValueError("no such count")
    box.spec.out[0] += 1
    for i in range(box.spec.to):
        box.spec.out[1] += np.sqrt(i)


@pytest.fixture(autouse=True)
def two_cores(monkeypatch):
    monkeypatch.setattr("bayesmix._support.threads.cores", lambda: 2)


def wait_until(condition):
    deadline = time.monotonic() + 60
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.001)


@pytest.mark.parametrize("n_jobs", [1, 2, 7])
def test_each_job_is_done_once_and_is_whole_when_collected(n_jobs):
    rng = np.random.default_rng(n_jobs)
    sizes, out = rng.integers(20_000, size=3_000), np.zeros((3_000, 2))
    expected, seen, threads = np.r_[0, np.sqrt(np.arange(20_000)).cumsum()][sizes], [], threading.active_count()
    with Crew(len(sizes), n_jobs) as crew:
        for k, size in enumerate(sizes):
            crew.post(k, count, Count(size, out[k]))
            while crew.held and (rng.random() < 0.5 or k == len(sizes) - 1):
                seen.append(crew.collect())
                assert out[seen[-1], 1] == pytest.approx(expected[seen[-1]])
        assert threading.active_count() < threads + n_jobs
    assert sorted(seen) == list(range(len(sizes))) and (out[:, 0] == 1).all()
    assert threading.active_count() <= threads


def test_a_helper_works_unasked_sleeps_when_idle_and_is_woken_by_the_next_job():
    with Crew(3, 2) as crew:
        for k in range(2):
            crew.post(k, count, Count(10, np.zeros(2)))
            wait_until(lambda k=k: crew.jobs["state"][k] == DONE and not crew.awake)
            assert crew.collect() == k


@pytest.mark.parametrize("n_jobs", [1, 2])
def test_an_error_in_any_thread_reaches_the_caller(n_jobs):
    with pytest.raises(ValueError, match="no such count"), Crew(1, n_jobs) as crew:
        crew.post(0, count, Count(-1, np.zeros(2)))
        wait_until(lambda: not crew.awake)
        crew.collect()


def test_an_interrupt_drops_the_jobs_that_wait():
    out = np.zeros((200, 2))
    with pytest.raises(KeyboardInterrupt), Crew(len(out), 2) as crew:
        for k, own in enumerate(out):
            crew.post(k, count, Count(10**8, own))
        raise KeyboardInterrupt
    assert out[:, 0].sum() < 100 and not crew.awake


def test_a_jobs_owner_lives_until_it_is_collected():
    with Crew(1, 2) as crew:
        owner = weakref.ref(owned := np.zeros(1))
        crew.post(0, count, Count(10, np.zeros(2)), owned)
        del owned
        assert owner() is not None
        crew.collect()
        assert owner() is None


def test_a_crew_inside_a_pool_has_no_helpers():
    assert list(in_threads(lambda _: Crew(1, 4).helpers, range(2))) == [0, 0]
