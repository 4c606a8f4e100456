"""Runs of EM from many starts, taken a round at a time so that the hopeless ones are dropped early."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import chain, islice
from typing import Any

import numpy as np

from bayesmix.em.climb import COLLAPSED, CONVERGED, UNFINISHED, InMemory, climb, climb_each

SHORT, MEDIUM = 9, 33  # passes by the end of the first two rounds
BATCH_NUMBERS, KEPT_NUMBERS = 2_000_000, 50_000_000


@dataclass
class Run:
    """With `given` responsibilities (components, rows), the run first fits theta to those."""

    theta: np.ndarray
    given: np.ndarray | None = None
    trace: np.ndarray = field(default_factory=lambda: np.empty(0))
    outcome: int = UNFINISHED

    @property
    def height(self) -> float:
        return float(self.trace[-1]) if self.outcome != COLLAPSED else -np.inf


def settle(problem: InMemory, run: Run, rounds: int = 1) -> Run:
    """Fit the given responsibilities on these rows, so that the run can go on with any others."""
    if run.given is not None:
        run.theta, run.given = _batch(problem, [run], rounds, 0.0, 0)[0][0], None
    return run


def _batch(
    problem: InMemory, runs: Sequence[Run], rounds: int, tolerance: float, length: int
) -> tuple[np.ndarray, ...]:
    """One compiled call for them all: on small tables, many short calls would spend their time passing the GIL."""
    cold = np.array([run.given is not None for run in runs])
    given = np.array([run.given for run in runs if run.given is not None] or np.empty((0, 0, 0)), order="C")
    if cold.any() and np.isnan(problem.rows.values.sum()):
        rounds = max(rounds, 4)  # Missing cells are first filled from the whole table's moments.
    thetas, traces, ends = (
        np.array([run.theta for run in runs]),
        np.empty((len(runs), length)),
        np.empty((len(runs), 2), int),
    )
    climb_each(problem, thetas, cold * rounds, given, tolerance, traces, ends)
    return thetas, traces, ends


def advance(problem: Any, runs: Sequence[Run], passes: int, tolerance: float) -> list[Run]:
    """Climb until each trace has `passes` entries after its first. Returns the survivors, best first."""
    going = [run for run in runs if run.outcome == UNFINISHED and len(run.trace) <= passes]
    length = passes + 2 - max([1, *(len(run.trace) for run in going)])
    if going and isinstance(problem, InMemory):
        results: Iterable[Any] = zip(*_batch(problem, going, 1, tolerance, length), strict=True)
    else:
        results = (
            (run.theta, trace := np.empty(length), climb.__wrapped__(problem, run.theta, tolerance, trace))
            for run in going
        )
    for run, (theta, trace, (used, outcome)) in zip(going, results, strict=True):
        run.theta, run.given, run.outcome = theta.copy(), None, int(outcome)
        run.trace = np.concatenate([run.trace[:-1], trace[:used]])
    return ranked(runs)


def ranked(runs: Iterable[Run]) -> list[Run]:
    return sorted((run for run in runs if run.outcome != COLLAPSED), key=lambda run: -run.height)


def race(
    problem: InMemory, runs: Iterable[Run], finalists: int, max_iter: int, tolerance: float
) -> tuple[list[Run], int, int]:
    """The runs that went to the end, best first; then how many were tried and how many collapsed."""
    ranking: list[Run] = []
    waiting, tried, collapsed = iter(runs), 0, 0
    for first in waiting:
        size = first.theta.size + problem.plan.owner.size * len(problem.rows.weight)
        batch = list(chain([first], islice(waiting, BATCH_NUMBERS // size)))
        alive = advance(problem, batch, min(SHORT, max_iter), tolerance)
        tried, collapsed = tried + len(batch), collapsed + len(batch) - len(alive)
        ranking = ranked(ranking + alive)[: max(KEPT_NUMBERS // first.theta.size, 2)]
    leaders = max(tried // 3, finalists + 1)
    finished: list[Run] = []
    for run in advance(problem, ranking[:leaders], min(MEDIUM, max_iter), tolerance) + ranking[leaders:]:
        if run.outcome == CONVERGED or len(finished) < finalists:  # One that collapses gives its place to the next.
            finished += advance(problem, [run], max_iter, tolerance)
    return ranked(finished), tried, collapsed + sum(run.outcome == COLLAPSED for run in ranking)
