"""Runs of EM from many starts, taken a round at a time so that the hopeless ones are dropped early."""

from collections.abc import Sequence

import numpy as np

from bayesmix.compiled.jit import inner
from bayesmix.em.climb import COLLAPSED, CONVERGED, InMemory
from bayesmix.em.runs import Run, Runs, advance, climb_in_threads, climb_some, run_of, side_by_side, worth_threads

SHORT, MEDIUM = 9, 33  # passes by the end of the first two rounds
LONG = 500  # passes that every run has room for. The few finalists that need more get them afterwards.


class Race:
    """Setting one up is apart from running it, so that a search can leave just that, which is compiled, to threads."""

    def __init__(
        self, problem: InMemory, starts: Sequence[Run], finalists: int, max_iter: int, tolerance: float
    ) -> None:
        self.problem, self.finalists, self.max_iter, self.tolerance = problem, finalists, max_iter, float(tolerance)
        self.runs = side_by_side(problem, starts, min(max_iter, LONG))
        self.tried, self.collapsed, self.over = len(starts), 0, False
        self.finished: list[Run] = []  # the runs that went to the end, best first

    def run(self) -> None:
        rounds = _rounds.__wrapped__ if worth_threads(self.problem, self.runs) else _rounds
        order = np.arange(self.tried)
        in_final = rounds(self.problem, self.runs, order, self.finalists, self.tolerance)
        outcomes = self.runs.outcomes.tolist()
        ended = [s for place, s in enumerate(order.tolist()) if place < in_final or outcomes[s] == CONVERGED]
        alive = [run_of(self.runs, s) for s in ended if outcomes[s] != COLLAPSED]
        self.finished = advance(self.problem, alive, self.max_iter, self.tolerance)
        self.collapsed = outcomes.count(COLLAPSED) + len(alive) - len(self.finished)
        self.over = True


def _climb(problem: InMemory, runs: Runs, chosen: np.ndarray, passes: int, tolerance: float) -> None:
    """Compiled code runs `_compiled_climb` for it."""
    climb_in_threads(problem, runs, chosen, passes, tolerance)


def _compiled_climb(problem: InMemory, runs: Runs, chosen: np.ndarray, passes: int, tolerance: float) -> None:
    climb_some(problem, runs, chosen, passes, tolerance)


inner(_compiled_climb, standing_for=_climb)


@inner
def _rounds(problem: InMemory, runs: Runs, order: np.ndarray, finalists: int, tolerance: float) -> int:
    """All go a short way, the best third further, and the finalists to the end. Returns how many were in the final.

    `order` (runs,) is sorted as they go, and in the end begins with those.
    """
    most = runs.traces.shape[1] - 1
    if len(order) > 1:
        _climb(problem, runs, order, min(SHORT, most), tolerance)
        _climb(problem, runs, order[: max(len(order) // 3, finalists + 1)], min(MEDIUM, most), tolerance)
    taken = 0
    places = finalists
    while places and taken < len(order):
        chosen = order[taken : taken + places]
        _climb(problem, runs, chosen, most, tolerance)
        taken += len(chosen)
        places = 0
        for s in chosen:  # One that collapses gives its place to the next.
            places += runs.outcomes[s] == COLLAPSED
    return taken
