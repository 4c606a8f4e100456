"""Runs of EM from many starts, taken a round at a time so that the hopeless ones are dropped early."""

from collections.abc import Iterable
from itertools import islice

import numpy as np

from bayesmix.compiled.jit import inner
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


class Race:
    """All starts take a few passes, the best third some more, and the `finalists` go on to the end.

    Making one is work for Python. Nearly all of `run` is a single compiled call, which a search leaves to threads.
    """

    def __init__(
        self, problem: InMemory, starts: Iterable[Run], finalists: int, max_iter: int, tolerance: float
    ) -> None:
        self.problem, self.finalists, self.max_iter, self.tolerance = problem, finalists, max_iter, float(tolerance)
        self.tried = self.collapsed = 0
        self.finished: list[Run] = []  # the runs that went to the end, best first
        entrants = self._entrants(starts)
        self.runs = side_by_side(problem, entrants, min(max_iter, LONG))
        self.over = not entrants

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
        if self.over:
            return
        # Without the shortcuts, compiled rounds would hold their own copy of the climb, whose last bits may differ.
        rounds = _rounds.__wrapped__ if PLAIN or worth_threads(self.problem, self.runs) else _rounds
        order = np.arange(len(self.runs.thetas))
        leaders = max(self.tried // 3, self.finalists + 1)
        rounds(self.problem, self.runs, order, leaders, self.finalists, self.tolerance)
        outcomes = self.runs.outcomes.tolist()
        queue = [s for s in order.tolist() if outcomes[s] != COLLAPSED]
        self.collapsed += len(order) - len(queue)
        finished: list[Run] = []
        while queue and (places := self.finalists - len(finished)):  # One that collapses gives its place to the next.
            final, queue = [run_of(self.runs, s) for s in queue[:places]], queue[places:]
            alive = advance(self.problem, final, self.max_iter, self.tolerance)
            self.collapsed += len(final) - len(alive)
            finished += alive
        self.finished = ranked(finished + [run_of(self.runs, s) for s in queue if outcomes[s] == CONVERGED])
        self.over = True


def _climb(problem: InMemory, runs: Runs, chosen: np.ndarray, passes: int, tolerance: float) -> None:
    """Compiled code runs `_compiled_climb` for it."""
    climb_in_threads(problem, runs, chosen, passes, tolerance)


def _compiled_climb(problem: InMemory, runs: Runs, chosen: np.ndarray, passes: int, tolerance: float) -> None:
    climb_some(problem, runs, chosen, passes, tolerance)


inner(_compiled_climb, standing_for=_climb)


@inner
def _rounds(problem: InMemory, runs: Runs, order: np.ndarray, leaders: int, finalists: int, tolerance: float) -> None:
    """Each round sorts its part of `order` (runs,). A run that is alone needs only the last."""
    most = runs.traces.shape[1] - 1
    if len(order) > 1:
        _climb(problem, runs, order, min(SHORT, most), tolerance)
        _climb(problem, runs, order[:leaders], min(MEDIUM, most), tolerance)
    _climb(problem, runs, order[:finalists], most, tolerance)
