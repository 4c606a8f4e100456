"""Runs of EM from many starts, taken a round at a time so that the hopeless ones are dropped early."""

from collections.abc import Generator, Iterable
from itertools import islice
from typing import NamedTuple, TypeVar

import numpy as np

from bayesmix._support.threads import serial_blas
from bayesmix.compiled.jit import inner, jit
from bayesmix.compiled.native import Box
from bayesmix.compiled.shortcuts import PLAIN
from bayesmix.em.climb import COLLAPSED, CONVERGED, InMemory
from bayesmix.em.runs import (
    Run,
    Runs,
    advance,
    climb_in_threads,
    climb_some,
    ranked,
    run_of,
    side_by_side,
    worth_threads,
)

SHORT, MEDIUM = 9, 33  # passes by the end of the first two rounds
LONG = 500  # passes that the compiled rounds have room for. The few finalists that need more get them afterwards.
BATCH_NUMBERS = 2_000_000  # in the starts that are made at a time
KEPT_NUMBERS = 25_000_000  # in the thetas that are kept after the first round
T = TypeVar("T")


class Entries(NamedTuple):
    """A race as compiled code sees it."""

    problem: InMemory
    runs: Runs
    order: np.ndarray  # (runs,), of which each round sorts its part, best first
    leaders: int  # how many enter the second round
    finalists: int
    tolerance: float


class Race:
    """All starts take a few passes, the best third some more, and the `finalists` go on to the end.

    Making one and finishing it is work for Python. Between the two comes `run`, or a crew's `rounds_job`.
    """

    def __init__(
        self, problem: InMemory, starts: Iterable[Run], finalists: int, max_iter: int, tolerance: float
    ) -> None:
        self.problem, self.max_iter, self.tolerance = problem, max_iter, float(tolerance)
        self.tried = self.collapsed = 0
        entrants = self._entrants(starts)
        runs = side_by_side(problem, entrants, min(max_iter, LONG))
        leaders = max(self.tried // 3, finalists + 1)
        self.entries = Entries(problem, runs, np.arange(len(entrants)), leaders, finalists, self.tolerance)

    def _entrants(self, starts: Iterable[Run]) -> list[Run]:
        """The starts themselves. If they would take too much memory, the best after a first round in batches."""
        waiting, ranking = iter(starts), list[Run]()
        for first in waiting:
            room = BATCH_NUMBERS // (first.theta.size + self.problem.plan.owner.size * len(self.problem.rows.weight))
            batch = [first, *islice(waiting, room)]
            self.tried += len(batch)
            if self.tried <= room:
                return batch
            alive = advance(self.problem, batch, min(SHORT, self.max_iter), self.tolerance)
            self.collapsed += len(batch) - len(alive)
            ranking = ranked(ranking + alive)[: max(KEPT_NUMBERS // first.theta.size, 2)]
        return ranking

    def run(self) -> None:
        # Without the shortcuts, compiled rounds would hold their own copy of the climb, whose last bits may differ.
        rounds = _rounds.__wrapped__ if PLAIN or worth_threads(self.problem, self.entries.runs) else _rounds
        rounds(self.entries)

    def finish(self) -> list[Run]:
        """The runs that went to the end, best first."""
        _, runs, order, _, finalists, _ = self.entries
        outcomes = runs.outcomes.tolist()
        queue = [s for s in order.tolist() if outcomes[s] != COLLAPSED]
        self.collapsed += len(order) - len(queue)
        finished: list[Run] = []
        while queue and (places := finalists - len(finished)):  # One that collapses gives its place to the next.
            final, queue = [run_of(runs, s) for s in queue[:places]], queue[places:]
            alive = advance(self.problem, final, self.max_iter, self.tolerance)
            self.collapsed += len(final) - len(alive)
            finished += alive
        return ranked(finished + [run_of(runs, s) for s in queue if outcomes[s] == CONVERGED])


Paused = Generator[Race, None, T]  # work that gives out each of its races, and goes on once that has been run


def run_through(work: Paused[T]) -> T:
    """The work's result, with its races run here and now."""
    with serial_blas():
        try:
            while True:
                next(work).run()
        except StopIteration as end:
            return end.value


def _climb(problem: InMemory, runs: Runs, chosen: np.ndarray, passes: int, tolerance: float) -> None:
    """Compiled code runs `_compiled_climb` for it."""
    climb_in_threads(problem, runs, chosen, passes, tolerance)


def _compiled_climb(problem: InMemory, runs: Runs, chosen: np.ndarray, passes: int, tolerance: float) -> None:
    climb_some(problem, runs, chosen, passes, tolerance)


inner(_compiled_climb, standing_for=_climb)


@inner
def _rounds(entries: Entries) -> None:
    """A run that is alone needs only the last round."""
    problem, runs, order, leaders, finalists, tolerance = entries
    most = runs.traces.shape[1] - 1
    if len(order) > 1:
        _climb(problem, runs, order, min(SHORT, most), tolerance)
        _climb(problem, runs, order[:leaders], min(MEDIUM, most), tolerance)
    _climb(problem, runs, order[:finalists], most, tolerance)


@jit
def rounds_job(box: Box) -> None:
    _rounds(box.spec)
