"""Runs of EM from many starts, taken a round at a time so that the hopeless ones are dropped early."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from itertools import chain, islice
from operator import attrgetter
from typing import Any

import numpy as np

from bayesmix._support.threads import cores, in_threads, pooled
from bayesmix.em.climb import COLLAPSED, CONVERGED, UNFINISHED, InMemory, climb, climb_each

SHORT, MEDIUM = 9, 33  # passes by the end of the first two rounds
BATCH_NUMBERS, KEPT_NUMBERS = 2_000_000, 50_000_000
THREADED_FROM = 50_000  # rows times parameters; below this, starting threads costs more than they save
NO_TRACE, NONE_GIVEN = np.empty(0), np.empty((0, 0, 0))
Climb = tuple[np.ndarray, np.ndarray, Any]  # theta, the trace, and what `climb` returned


@dataclass(slots=True)
class Run:
    """With `given` responsibilities (components, rows), the run first fits theta to those."""

    theta: np.ndarray
    given: np.ndarray | None = None
    trace: np.ndarray = field(default_factory=lambda: NO_TRACE)
    outcome: int = UNFINISHED
    height: float = -np.inf  # the trace's last entry


def settle(problem: InMemory, run: Run, rounds: int = 1) -> Run:
    """Fit the given responsibilities on these rows, so that the run can go on with any others."""
    if run.given is not None:
        run.theta, run.given = _batch(problem, [run], rounds, 0.0, 0)[0][0], None
    return run


def _batch(problem: InMemory, runs: Sequence[Run], rounds: int, tolerance: float, length: int) -> list[Climb]:
    """One compiled call for them all: on small tables, many short calls would spend their time passing the GIL."""
    given = [run.given for run in runs if run.given is not None]
    if given and math.isnan(problem.rows.values.sum()):
        rounds = max(rounds, 4)  # Missing cells are first filled from the whole table's moments.
    each = np.array([0 if run.given is None else rounds for run in runs])
    thetas = np.array([run.theta for run in runs])
    traces, ends = np.empty((len(runs), length)), np.empty((len(runs), 2), int)
    climb_each(problem, thetas, each, np.array(given, order="C") if given else NONE_GIVEN, tolerance, traces, ends)
    return list(zip(thetas, traces, ends.tolist(), strict=True))


def _climbs(problem: Any, runs: Sequence[Run], tolerance: float, length: int) -> Iterable[Climb]:
    """Rows in one piece leave the cores free to share out the runs. Otherwise each pass shares out the rows."""
    if not isinstance(problem, InMemory):
        return (_climb_in_parts(problem, run.theta, tolerance, np.empty(length)) for run in runs)
    if pooled() or len(problem.rows.weight) * runs[0].theta.size < THREADED_FROM:
        return _batch(problem, runs, 1, tolerance, length)
    size = -(-len(runs) // (2 * cores()))
    batches = [runs[start : start + size] for start in range(0, len(runs), size)]
    return chain.from_iterable(in_threads(lambda batch: _batch(problem, batch, 1, tolerance, length), batches))


def _climb_in_parts(problem: Any, theta: np.ndarray, tolerance: float, trace: np.ndarray) -> Climb:
    return theta, trace, climb.__wrapped__(problem, theta, tolerance, trace)


def advance(problem: Any, runs: Sequence[Run], passes: int, tolerance: float) -> list[Run]:
    """Climb until each trace has `passes` entries after its first. Returns the survivors, best first."""
    if going := [run for run in runs if run.outcome == UNFINISHED and len(run.trace) <= passes]:
        length = passes + 2 - max([len(run.trace) or 1 for run in going])
        for run, (theta, trace, (used, outcome)) in zip(going, _climbs(problem, going, tolerance, length), strict=True):
            run.theta, run.given, run.outcome = theta.copy(), None, outcome
            run.trace = np.concatenate([run.trace[:-1], trace[:used]]) if len(run.trace) else trace[:used].copy()
            run.height = -np.inf if outcome == COLLAPSED else trace.item(used - 1)
    return ranked(runs)


def ranked(runs: Iterable[Run]) -> list[Run]:
    return sorted([run for run in runs if run.outcome != COLLAPSED], key=attrgetter("height"), reverse=True)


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
    queue = advance(problem, ranking[:leaders], min(MEDIUM, max_iter), tolerance) + ranking[leaders:]
    finished: list[Run] = []
    while queue and (places := finalists - len(finished)):  # One that collapses gives its place to the next.
        finished += advance(problem, queue[:places], max_iter, tolerance)
        del queue[:places]
    finished += [run for run in queue if run.outcome == CONVERGED]
    return ranked(finished), tried, collapsed + sum(run.outcome == COLLAPSED for run in ranking)
