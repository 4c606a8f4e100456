"""Runs of EM from many starts, taken a round at a time so that the hopeless ones are dropped early."""

from collections.abc import Sequence

import numpy as np

from bayesmix.compiled.jit import inner
from bayesmix.em.climb import COLLAPSED, CONVERGED, InMemory
from bayesmix.em.runs import Run, Runs, advance, climb_in_threads, climb_some, run_of, side_by_side, worth_threads

SHORT, MEDIUM = 9, 33  # passes by the end of the first two rounds
LONG = 500  # passes that every run has room for. The few finalists that need more get them afterwards.


class Race:
    """Its three steps are apart, so that a search can leave just `run`, which needs no Python, to other threads."""

    def __init__(self, problem: InMemory, starts: Sequence[Run], finalists: int, max_iter: int, tolerance: float) -> None:
        self.problem, self.finalists, self.max_iter, self.tolerance = problem, finalists, max_iter, tolerance
        self.runs = side_by_side(problem, starts, min(max_iter, LONG))
        self.order = np.arange(len(starts))
        self.in_final = 0  # how many, from the start of `order`

    def run(self) -> None:
        if not self.in_final:
            rounds = _rounds.__wrapped__ if worth_threads(self.problem, self.runs) else _rounds
            self.in_final = rounds(self.problem, self.runs, self.order, self.finalists, float(self.tolerance))

    def results(self) -> tuple[list[Run], int]:
        """The runs that went to the end, best first, and how many collapsed."""
        order, outcomes = self.order.tolist(), self.runs.outcomes.tolist()
        ended = order[: self.in_final] + [s for s in order[self.in_final :] if outcomes[s] == CONVERGED]
        alive = [run_of(self.runs, s) for s in ended if outcomes[s] != COLLAPSED]
        finished = advance(self.problem, alive, self.max_iter, self.tolerance)
        return finished, outcomes.count(COLLAPSED) + len(alive) - len(finished)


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
