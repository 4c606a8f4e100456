"""Coverage of 90% intervals by NUTS, the approximations beside it, and the bootstrap test under the null."""

from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import numpy as np
from scipy import stats

import bayesmix as bm
from benchmarks.common import show
from tests.cases import FAMILIES, example

DATA_SETS, ROWS = 100, 200


def covered(family: str, seed: int) -> float:
    """The share of the true parameters that lie in their intervals."""
    case = example(family, ROWS, seed)
    fit = case.model.fit(case.data, seed=seed, **case.options or {"init": case.labels})
    table = fit.sample(draws=300, tune=150, chains=1, seed=seed).summary(0.9, var_names=list(case.truth))
    truth = np.concatenate([own.ravel() for own in case.truth.values()])
    return float(((table["lower"] <= truth) & (truth <= table["upper"])).mean())


def p_value(seed: int) -> float:
    data = np.random.default_rng(seed).normal(size=(100, 2))
    null, alternative = (bm.GaussianMixture(n, "EEE").fit(data, estimate="ml", starts=1, seed=0) for n in (1, 2))
    return bm.bootstrap_test(null, alternative, replicates=39, starts=3, n_jobs=1, seed=seed).p_value


def approximations(name: str) -> list[dict[str, Any]]:
    """The worst component mean of each. NUTS runs long, because rare visits to a tail move its spreads."""
    fit, rows = bm.GaussianMixture(3).fit(bm.datasets.load(name).select_dtypes(float), seed=0), []
    exact = fit.sample(draws=25_000, seed=0).summary(var_names=["mean"])
    for method, full_rank in (("laplace", False), ("advi", True), ("advi", False), ("pathfinder", False)):
        rough = fit.sample(method, full_rank=full_rank, seed=0).summary(var_names=["mean"])
        error = (np.abs(rough["mean"] - exact["mean"]) / exact["sd"]).max()
        factor = np.exp(np.abs(np.log(rough["sd"] / exact["sd"])).max())
        rows.append(
            {"data": name, "method": method + ", full rank" * full_rank, "error in sd": error, "factor": factor}
        )
    return rows


def main() -> None:
    rows: list[dict[str, Any]] = []
    with ProcessPoolExecutor(2) as pool:
        for family in (name for name in FAMILIES if name != "blocks"):
            shares = np.array(list(pool.map(partial(covered, family), range(DATA_SETS))))
            rows.append(
                {
                    "model": FAMILIES[family][0].structure,
                    "family": family,
                    "coverage": shares.mean(),
                    "error": stats.sem(shares),
                }
            )
        show(rows)
        show([row for rows in pool.map(approximations, ("iris", "penguins")) for row in rows])
        values = np.array(list(pool.map(p_value, range(200))))
    # The p-values take 40 steps, so each is spread evenly over its step before the test of uniformity.
    uniform = stats.kstest(values - np.random.default_rng(0).random(len(values)) / 40, "uniform").pvalue
    show(
        [
            {f"at most {level}": (values <= level).mean() for level in (0.05, 0.1, 0.25, 0.5, 0.75)}
            | {"Kolmogorov-Smirnov p": uniform}
        ]
    )
