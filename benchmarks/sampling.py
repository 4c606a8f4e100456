"""NUTS against a textbook `pm.Mixture` of `MvNormal` under nutpie, from the same EM fit.

Each run is a new process, on data that no cache has seen. The clock starts after EM, so it counts imports, compiling,
warm-up and sampling. Both sides run four chains, and ESS is the least bulk ESS of the weights and means.
"""

import tempfile
import time
from collections.abc import Callable
from typing import Any

import numpy as np

import bayesmix as bm
from benchmarks.common import blobs, in_new_process, show

TUNE = 300
Sampler = Callable[[int], Any]  # from a number of draws in each chain to the posterior group


def ours(data: np.ndarray, fit: bm.Fit) -> Sampler:
    fit.sample(draws=1, tune=1, chains=1)  # The imports and the compiling, which a discarded round must not hide
    return lambda draws: fit.sample(draws=draws, tune=TUNE, seed=1).idata["posterior"]


def textbook(data: np.ndarray, fit: bm.Fit) -> Sampler:
    import nutpie
    import pymc as pm

    weight, mean, covariance = (fit.params[name].values for name in ("weight", "mean", "covariance"))
    (n, p), start = mean.shape, {"weight": weight, "mean": mean}
    with pm.Model() as model:
        means, components = pm.Normal("mean", data.mean(axis=0), 2.5 * data.std(axis=0), shape=(n, p)), []
        for g in range(n):
            root, _, _ = pm.LKJCholeskyCov(f"root_{g}", n=p, eta=2, sd_dist=pm.HalfNormal.dist(data.std(axis=0)))
            components.append(pm.MvNormal.dist(means[g], chol=root))
            start[f"root_{g}"] = np.linalg.cholesky(covariance[g])[np.tril_indices(p)]
        pm.Mixture("rows", pm.Dirichlet("weight", np.ones(n)), components, observed=data)
    compiled = nutpie.compile_pymc_model(model, initial_points=start, jitter_rvs=set())
    options = {"tune": TUNE, "chains": 4, "seed": 1, "progress_bar": False}
    return lambda draws: nutpie.sample(compiled, draws=draws, **options)["posterior"]


def run(side: Callable[[np.ndarray, bm.Fit], Sampler], n: int, p: int, seed: int, draws: int) -> dict[str, float]:
    """Doubles the draws until ESS reaches 400. The time is the last round's, and that of getting ready to sample."""
    data = blobs(n, p, 3, seed, distance=7)[0]
    fit = bm.GaussianMixture(3).fit(data, seed=0)
    start = time.perf_counter()
    sample = side(data, fit)
    ready = time.perf_counter() - start
    while True:
        start = time.perf_counter()
        cpu, posterior = time.process_time(), sample(draws)
        seconds, cpu = time.perf_counter() - start, time.process_time() - cpu
        from arviz_stats.base import array_stats

        ess = min(
            array_stats.ess(posterior[name].values, chain_axis=0, draw_axis=1).min() for name in ("weight", "mean")
        )
        if ess >= 400 or draws >= 4_000:
            return {"seconds": ready + seconds, "ess": ess, "per_cpu_second": ess / cpu}
        draws *= 2


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        caches = {"NUMBA_CACHE_DIR": f"{folder}/numba", "PYTENSOR_FLAGS": f"base_compiledir={folder}/pytensor"}
        for name, arguments, measure in (
            ("seconds to ESS 400, empty caches", "150, 4, 1, 125", "seconds"),
            ("the same, compiled before", "150, 4, 2, 125", "seconds"),
            ("ESS per CPU second, n = 10,000", "10_000, 5, 3, 250", "per_cpu_second"),
        ):
            own, peer = (
                in_new_process("sampling", f"run({side}, {arguments})", **caches) for side in ("ours", "textbook")
            )
            ratio = (own[measure] / peer[measure]) ** (-1 if measure == "seconds" else 1)
            row = {"measure": name, "ours": own[measure], "textbook": peer[measure], "ratio": ratio}
            show([row | {"ESS": own["ess"], "its ESS": peer["ess"]}])
