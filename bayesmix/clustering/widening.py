"""The posterior behind `Clustering.sample`: the chosen model with spare components, under a prior that empties them.

That is a sparse finite mixture (Malsiner-Walli, Frühwirth-Schnatter and Grün 2016).
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bayesmix._support import limits
from bayesmix._support.threads import serial_blas
from bayesmix.bayes.gibbs.sampler import Gibbs
from bayesmix.bayes.gibbs.target import why_no_labels
from bayesmix.bayes.relabel import relabel
from bayesmix.bayes.sampling import Draws, refuse_too_many, rows_of
from bayesmix.bayes.settings import Settings
from bayesmix.clustering import census, chances, worth
from bayesmix.clustering.census import Census
from bayesmix.clustering.exploring import EXPLORING_TOL, SCOUTS, STARTS
from bayesmix.em.climb import InMemory
from bayesmix.em.engine import Engine
from bayesmix.em.optimize import Options, from_memberships, optimize
from bayesmix.em.passes import pilot_rows
from bayesmix.em.runs import Run, settle
from bayesmix.estimates.estimate import Estimate
from bayesmix.estimates.optimum import Optimum
from bayesmix.estimates.result import estimate_of
from bayesmix.fit import Fit
from bayesmix.mixture import MAX_ITER, TOL
from bayesmix.posterior import Posterior
from bayesmix.selection.nested import Task, fit_task, reason_or
from bayesmix.selection.ranking import standing

SPARE = 4  # components beyond those that BIC wants
RIVAL_BIC = 20.0  # A fit that is further behind than this has next to no probability.
MOST_ROWS = 20_000  # With more, a row at a time is too slow a way to move a component.


def obstacle(fit: Fit) -> str:
    """Why the number of components cannot vary, if it cannot. What Gibbs cannot sample at all is in `why_no_labels`."""
    optimum = estimate_of(fit)
    if optimum.table.classes:
        return "they are given classes"
    if not optimum.engine.alike.all():
        return "they are not all of one kind"
    return why_no_labels(optimum.engine, optimum.table.whole("sampling").weight)


def too_large(fit: Fit) -> str:
    """Why it would take too long to let them vary, if it would."""
    if fit.n_parameters > limits.GIBBS_PARAMETERS:
        return f"the model has more than {limits.GIBBS_PARAMETERS:,} parameters"
    return f"there are more than {MOST_ROWS:,} rows, counted by weight" * (estimate_of(fit).table.n > MOST_ROWS)


def misled(fit: Fit) -> str:
    """Why spare components would fill for the wrong reason, if they would."""
    optimum = estimate_of(fit)
    copied = worth.uncopied(optimum.table, optimum.engine.densities) < 1
    return "copies of rows would count as evidence for more" * copied


def widened(
    fit: Fit, others: Sequence[Fit], concentration: float, settings: Settings, seed: int
) -> tuple[Posterior, Census]:
    """`others` has the best fit of each size, `fit` among them. The chains run on while the clusters are in doubt.

    If they fill all the components, the posterior is cut short and none can split. They then go on with twice as many.
    """
    optimum, rivals = estimate_of(fit), _rivals(others if len(others) > 1 else _scouted(fit, seed))[: settings.chains]
    table, largest = optimum.table, max(own.n_components for own in (fit, *rivals))
    most = max(min(table.n_distinct, limits.COMPONENTS), largest)
    first = min(max(max(fit.n_components, rivals[0].n_components) + SPARE, largest), most)
    prior, rng = replace(fit.model.prior, weight_concentration=concentration), np.random.default_rng(seed)
    sources: list[Estimate] = [estimate_of(own) for own in rivals]
    with serial_blas():
        for room in (first, last := min(2 * first, most)):
            model = replace(fit.model, n_components=room, prior=prior)
            engine = model._bind(table, "map")
            refuse_too_many(engine, settings)
            starts = [_start(engine, own) for own in sources]
            gibbs = Gibbs(engine, table, rows_of(engine, table), starts, settings, rng)
            thetas, stats = gibbs.run(chances.crowded) if room < last else gibbs.run()
            if room == last or not chances.crowded(stats):
                break
            sources = [Estimate(engine, table, own[-1]) for own in thetas]
        solution = optimize(engine, table, [Run(starts[0].copy())], Options(1, TOL, MAX_ITER, seed))
        mode = Optimum.conventional(engine, table, solution, reorder=False)
        while True:
            memberships = relabel(engine, thetas, mode.theta, pilot_rows(engine, table))
            draws = Draws(thetas, stats, memberships, "gibbs", seed, 0)
            posterior = Posterior(Fit(model, mode, fit.seed), engine, draws)
            found = census.take(estimate_of(posterior), mode, True)
            if not chances.worth_running_on(found, gibbs.reserve):
                return posterior, found
            thetas, stats = gibbs.run_on()


def _scouted(fit: Fit, seed: int) -> list[Fit]:
    """A lone fit, and any much larger ones that BIC prefers to it.

    In a row of clusters that share a variance, no single split gains anything, so the chains would never find them.
    """
    table, options = estimate_of(fit).table, Options(STARTS, EXPLORING_TOL, MAX_ITER, seed)
    found = [fit]
    for size in SCOUTS[:2]:
        if fit.n_components < size <= table.supported_components:
            scout = reason_or(fit_task, Task(replace(fit.model, n_components=size), options, [], []), table, "map")
            if isinstance(scout, Fit) and scout.bic > fit.bic and not (any(standing(scout)) or too_large(scout)):
                found.append(scout)
    return found


def _rivals(fits: Sequence[Fit]) -> list[Fit]:
    """The chains start from fits of different sizes, so that they cannot agree merely by standing still.

    These are BIC's best, those near it, and the next larger one. A chain that started far behind could be caught there,
    and would then count for as much as the others.
    """
    ranked = sorted(fits, key=lambda own: -own.bic)
    best = ranked[0]
    return [own for own in ranked if own.bic > best.bic - RIVAL_BIC or own.n_components == best.n_components + 1]


def _start(engine: Engine, other: Estimate) -> np.ndarray:
    """The engine's parameters that fit another model's memberships, with the spare components all but empty."""
    rows, theirs = pilot_rows(engine, other.table), other.memberships()
    n = other.engine.n_components
    z = np.full((len(theirs), engine.n_slots), 1e-6)
    z[:, :n] += theirs[:, :n]
    z[:, engine.n_components if engine.noise else 0] += theirs[:, n:].sum(axis=1)
    rounds = max(block.settling for block in engine.blocks)
    return settle(InMemory(engine.plan, rows), from_memberships(engine, rows, z), rounds).theta
