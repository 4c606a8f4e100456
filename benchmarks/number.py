"""The number of components by Gibbs against NUTS, and `bm.cluster(x).sample()` on real tables.

Effective draws are the bulk ESS of the number of occupied components, for each CPU second with warm-up. NUTS gets two
chains, since it is slow. Where they do not mix, their ESS is rough.
"""

import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np

import bayesmix as bm
from bayesmix.bayes.arviz import worst
from bayesmix.bayes.partitions import occupied
from bayesmix.estimates.result import estimate_of
from benchmarks.clusters import real_tables
from benchmarks.common import show

MODEL = bm.GaussianMixture(10, prior=bm.Prior(weight_concentration=0.01))


def tables() -> Iterator[tuple[str, Any]]:
    rng = np.random.default_rng(0)
    groups = ((9.7, 0.4, 7), (16.1, 0.1, 2), (19.8, 0.7, 34), (22.9, 1.1, 33), (26.4, 0.7, 3), (33.0, 1.0, 3))
    yield "like the galaxies", np.concatenate([rng.normal(*group) for group in groups])
    yield "iris", bm.datasets.load("iris").select_dtypes(float)
    yield "penguins", bm.datasets.load("penguins").filter(regex="_mm|_g$").dropna()


def cpu_timed(call: Callable[[], Any]) -> tuple[float, Any]:
    start = time.process_time()
    result = call()
    return time.process_time() - start, result


def mixing(posterior: bm.Posterior) -> dict[str, float]:
    sample = estimate_of(posterior)
    counts = sample.draws.stats.get("n_occupied")
    if counts is None:
        counts = occupied(sample.partitions, sample.row_weights).reshape(len(sample.draws.thetas), -1)
    return worst(counts[None].astype(float))


def components() -> None:
    for name, data in tables():
        fit = MODEL.fit(data, seed=0)
        for method in ("gibbs", "nuts"):  # The compiling and the imports
            fit.sample(method, draws=8, tune=1, chains=1, seed=0)
        seconds, first = cpu_timed(partial(fit.sample, "gibbs", draws=500, seed=1))
        second = fit.sample("gibbs", draws=500, seed=2)
        their_seconds, nuts = cpu_timed(partial(fit.sample, "nuts", draws=1_000, tune=300, chains=2, seed=1))
        ours, theirs = mixing(first)["min_ess_bulk"], mixing(nuts)["min_ess_bulk"]
        show(
            [
                {
                    "table": name,
                    "R-hat": max(mixing(first)["max_rhat"], mixing(second)["max_rhat"]),
                    "distance of seeds": first.occupied().sub(second.occupied(), fill_value=0).abs().sum() / 2,
                    "CPU s": seconds,
                    "ESS": ours,
                    "NUTS's CPU s": their_seconds,
                    "its ESS": theirs,
                    "its R-hat": mixing(nuts)["max_rhat"],
                    "ratio": ours / seconds / (theirs / their_seconds),
                    "occupied": first.occupied().round(2).to_dict(),
                }
            ]
        )


def clusters() -> None:
    for name, data, truth in real_tables():
        found = bm.cluster(data, seed=0)
        seconds, sure = cpu_timed(partial(found.sample, seed=0))
        row = {"table": name, "CPU s": seconds, "mixed": not any("not mixed" in note for note in sure.notes)}
        row |= {"clusters": found.n_clusters, "number": sure.number.round(2).to_dict()}
        ours, before = (bm.metrics.adjusted_rand(truth, own.labels) for own in (sure, found))
        show([row | {"ARI": ours, "before": before, "no room": any("held rows" in note for note in sure.notes)}])


def main() -> None:
    components()
    clusters()
