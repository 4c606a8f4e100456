"""The order in which a search's tasks are done, which changes its speed and never its result."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from graphlib import TopologicalSorter
from itertools import islice
from typing import Any

from bayesmix._support.threads import back_end_chosen, in_threads, serial_blas, when_ready
from bayesmix.data.table import Table
from bayesmix.em.optimize import Solution
from bayesmix.estimates.result import estimate_of
from bayesmix.fit import Fit
from bayesmix.selection import nested
from bayesmix.selection.nested import Task, reason_or

SMALL = 3_000  # cells, up to which setting a fit up takes about as long as EM does
ABREAST = 32  # tasks that take their steps together
FEW_STARTS = 10  # A task with more is worth a thread from its first step, and its starts are made only as they are run.


def run(
    task: Callable[[int], Task | None], needs: Mapping[int, list[int]], table: Table, estimate: str, n_jobs: int | None
) -> Iterator[tuple[int, Fit | str]]:
    """Each task's fit, or the reason why it has none. A task is made when those that it needs have been yielded."""
    small = table.pilot_is_whole and table.roles.group is None and table.n_rows * len(table.dtypes) <= SMALL
    schedule = _in_waves if small and not back_end_chosen() else _one_by_one
    return schedule(task, needs, table, estimate, n_jobs)


def _one_by_one(
    task: Callable[[int], Task | None], needs: Mapping[int, list[int]], table: Table, estimate: str, n_jobs: int | None
) -> Iterator[tuple[int, Fit | str]]:
    """A worker takes a whole task as soon as it is ready."""
    for k, result in when_ready(partial(reason_or, _alone, table, estimate), task, needs, n_jobs):
        if isinstance(result, Fit):
            estimate_of(result).table = table  # not the copy that a worker process sends back
        yield k, result


def _alone(table: Table, estimate: str, task: Task) -> Fit:
    return nested.sound(nested.fit_task(task, table, estimate), task, table)


def _in_waves(
    task: Callable[[int], Task | None], needs: Mapping[int, list[int]], table: Table, estimate: str, n_jobs: int | None
) -> Iterator[tuple[int, Fit | str]]:
    """All the tasks that are ready go together."""
    order = TopologicalSorter(needs)
    order.prepare()
    with serial_blas():
        while ready := order.get_ready():
            made = ((k, own) for k in ready if (own := task(k)) is not None)
            while wave := dict(islice(made, ABREAST)):
                if max(own.options.starts for own in wave.values()) <= FEW_STARTS:
                    yield from _abreast(wave, table, estimate, n_jobs)
                else:
                    yield from _one_by_one(wave.get, {k: [] for k in wave}, table, estimate, n_jobs)
            order.done(*ready)


def _abreast(
    tasks: dict[int, Task], table: Table, estimate: str, n_jobs: int | None
) -> Iterator[tuple[int, Fit | str]]:
    """The steps of `_alone`, each for all the tasks before the next. Only EM goes to threads.

    Python does a step nearly three times as fast while its code is still in the processor's caches.
    """
    failed: dict[int, Fit | str] = {}

    def each(step: Callable[[int], Any], keys: Iterable[int], threaded: bool = False) -> Iterator[tuple[int, Any]]:
        keys, guarded = list(keys), partial(reason_or, step)
        for k, result in zip(keys, in_threads(guarded, keys, n_jobs) if threaded else map(guarded, keys), strict=True):
            if isinstance(result, str):
                failed[k] = result
            else:
                yield k, result

    engines = dict(each(lambda k: tasks[k].model._bind(table, estimate), tasks))
    plans = dict(each(lambda k: engines[k].plan, engines))
    starts = dict(each(lambda k: list(nested.starts(engines[k], table, tasks[k])), plans))
    solutions: dict[int, Solution] = {}
    try:
        solutions.update(each(lambda k: nested.solve(engines[k], table, tasks[k], starts[k]), starts, True))
    finally:  # Ctrl-C keeps what EM has finished.
        fits = dict(each(lambda k: nested.as_fit(engines[k], table, tasks[k], solutions[k]), solutions))
        artefacts = [k for k, found in each(lambda k: bool(estimate_of(fits[k]).artefact), fits) if found]
        fits.update(each(lambda k: nested.sound(fits[k], tasks[k], table), artefacts, True))
        yield from (fits | failed).items()
