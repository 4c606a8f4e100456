"""The order in which a search's tasks are done, which changes its speed and never its result."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from graphlib import TopologicalSorter
from itertools import islice
from typing import Any

from bayesmix._support.threads import ForEach, back_end_chosen, crew, when_ready
from bayesmix.data.table import Table
from bayesmix.em.optimize import best_of, race_of
from bayesmix.em.race import Race
from bayesmix.estimates.result import estimate_of
from bayesmix.fit import Fit
from bayesmix.selection import nested
from bayesmix.selection.nested import Task, reason_or

SMALL = 3_000  # cells, up to which setting a fit up takes about as long as EM does
ABREAST = 32  # tasks that take their steps together
FEW_STARTS = 320  # Tasks that have more between them go one by one, so that not all starts are held at once.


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
    with crew(n_jobs) as in_crew:
        while ready := order.get_ready():
            made = ((k, own) for k in ready if (own := task(k)) is not None)
            while wave := dict(islice(made, ABREAST)):
                if sum(own.options.starts for own in wave.values()) <= FEW_STARTS:
                    yield from _abreast(wave, table, estimate, in_crew)
                else:
                    yield from _one_by_one(wave.get, {k: [] for k in wave}, table, estimate, n_jobs)
            order.done(*ready)


def _abreast(tasks: dict[int, Task], table: Table, estimate: str, in_crew: ForEach) -> Iterator[tuple[int, Fit | str]]:
    """The steps of `_alone`, each for all the tasks before the next. Only EM goes to threads.

    Python does a step nearly three times as fast while its code is still in the processor's caches.
    """
    failed: dict[int, Fit | str] = {}

    def attempt(step: Callable[[int], Any], results: dict[int, Any], k: int) -> None:
        result = reason_or(step, k)
        (failed if isinstance(result, str) else results)[k] = result

    def each(step: Callable[[int], Any], keys: Iterable[int]) -> dict[int, Any]:
        results: dict[int, Any] = {}
        for k in keys:
            attempt(step, results, k)
        return results

    engines = each(lambda k: tasks[k].model._bind(table, estimate), tasks)
    plans = each(lambda k: engines[k].plan, engines)
    starts = each(lambda k: nested.starts(engines[k], table, tasks[k]), plans)
    races = each(lambda k: race_of(engines[k], table, starts[k], tasks[k].options), starts)
    try:
        in_crew(Race.run, sorted(races.values(), key=lambda race: -race.runs.thetas.size))  # the longest first
    finally:  # Ctrl-C keeps what EM has finished.
        over = [k for k, race in races.items() if race.over]
        solutions = each(lambda k: best_of(engines[k], table, races[k], tasks[k].options), over)
        fits = each(lambda k: nested.as_fit(engines[k], table, tasks[k], solutions[k]), solutions)
        artefacts = [k for k, found in each(lambda k: bool(estimate_of(fits[k]).artefact), fits).items() if found]
        in_crew(partial(attempt, lambda k: nested.sound(fits[k], tasks[k], table), fits), artefacts)
        yield from (fits | failed).items()
