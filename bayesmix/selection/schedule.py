"""The order in which a search's tasks are done, which changes its speed and never its result."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from graphlib import TopologicalSorter
from itertools import chain, islice
from typing import Any

from bayesmix._support.threads import back_end_chosen, in_threads, serial_blas, when_ready
from bayesmix.data.table import Table
from bayesmix.estimates.result import estimate_of
from bayesmix.fit import Fit
from bayesmix.selection import nested
from bayesmix.selection.nested import Task, reason_or

SMALL = 3_000  # cells, up to which setting a fit up takes about as long as EM does
ABREAST = 32  # tasks that take their steps together
AHEAD = 16  # starts of each that are made before any is run


def run(
    task: Callable[[int], Task | None], needs: Mapping[int, list[int]], table: Table, estimate: str, n_jobs: int | None
) -> Iterator[tuple[int, Fit | str]]:
    """Each task's fit, or the reason why it has none. A task is made when those that it needs have been yielded."""
    small = table.pilot_is_whole and table.n_rows * len(table.dtypes) <= SMALL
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
                yield from _abreast(wave, table, estimate, n_jobs).items()
            order.done(*ready)


def _abreast(tasks: dict[int, Task], table: Table, estimate: str, n_jobs: int | None) -> dict[int, Fit | str]:
    """The steps of `_alone`, each for all the tasks before the next. Only EM goes to threads.

    Python does a step nearly three times as fast while its code is still in the processor's caches.
    """
    failed: dict[int, Fit | str] = {}

    def each(step: Callable[[int], Any], keys: Iterable[int], threaded: bool = False) -> dict[int, Any]:
        keys, guarded = list(keys), partial(reason_or, step)
        results = dict(zip(keys, in_threads(guarded, keys, n_jobs) if threaded else map(guarded, keys), strict=True))
        failed.update({k: own for k, own in results.items() if isinstance(own, str)})
        return {k: own for k, own in results.items() if k not in failed}

    engines = each(lambda k: tasks[k].model._bind(table, estimate), tasks)
    plans = each(lambda k: engines[k].plan, engines)
    starts = each(lambda k: _begun(nested.starts(engines[k], table, tasks[k])), plans)
    solutions = each(lambda k: nested.solve(engines[k], table, tasks[k], starts[k]), starts, True)
    fits = each(lambda k: nested.as_fit(engines[k], table, tasks[k], solutions[k]), solutions)
    artefacts = each(lambda k: bool(estimate_of(fits[k]).artefact), fits)
    fits |= each(lambda k: nested.sound(fits[k], tasks[k], table), filter(artefacts.get, artefacts), True)
    return fits | failed


def _begun(items: Iterator[Any]) -> Iterator[Any]:
    return chain(list(islice(items, AHEAD)), items)
