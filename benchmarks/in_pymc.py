"""Hand-written PyMC models, with `bm.pymc.Mixture` and with `pm.Mixture` as their likelihood, under nutpie.

Each side is a new process whose PyTensor cache is empty, and then another that finds it filled. All start from the
same EM fit. bayesmix's own kernels, which serve every model, are compiled beforehand. ESS is the least bulk ESS of the
weights and means, over chains that run one after another.
The priors are also compiled alone, since no likelihood can save that time.
"""

import tempfile
import time
from typing import Any

import numpy as np

import bayesmix as bm
from benchmarks.common import blobs, in_new_process, show

ROWS, COLUMNS, COMPONENTS = 10_000, 5, 3
SIDES = ("bm.pymc.Mixture", "pm.Mixture", "priors alone")


def written(data: np.ndarray, structure: str, side: str) -> Any:
    """VVV has LKJ priors, and VVI half-normal deviations."""
    import pymc as pm
    import pytensor.tensor as pt

    with pm.Model() as model:
        weight = pm.Dirichlet("weight", np.ones(COMPONENTS))
        mean = pm.Normal("mean", data.mean(axis=0), 2.5 * data.std(axis=0), shape=(COMPONENTS, COLUMNS))
        if structure == "VVV":
            roots = []
            for g in range(COMPONENTS):
                deviation = pm.HalfNormal.dist(data.std(axis=0))
                packed = pm.LKJCholeskyCov(f"root_{g}", n=COLUMNS, eta=2, sd_dist=deviation, compute_corr=False)
                roots.append(pm.expand_packed_triangular(COLUMNS, packed))
            spread = {"covariance": pt.stack([root @ root.T for root in roots])}
        else:
            deviation = pm.HalfNormal("deviation", data.std(axis=0), shape=(COMPONENTS, COLUMNS))
            roots = [pt.diag(deviation[g]) for g in range(COMPONENTS)]
            spread = {"variance": deviation**2}
        if side == "bm.pymc.Mixture":
            bm.pymc.Mixture("rows", bm.GaussianMixture(COMPONENTS, structure), data, weight=weight, mean=mean, **spread)
        elif side == "pm.Mixture":
            components = [pm.MvNormal.dist(mean[g], chol=roots[g]) for g in range(COMPONENTS)]
            pm.Mixture("rows", weight, components, observed=data)
    return model


def starting_point(params: Any, structure: str) -> dict[str, np.ndarray]:
    start = {name: params[name].values for name in ("weight", "mean")}
    roots = np.linalg.cholesky(params["covariance"].values)
    if structure == "VVI":
        return start | {"deviation": np.diagonal(roots, 0, 1, 2)}
    return start | {f"root_{g}": root[np.tril_indices(COLUMNS)] for g, root in enumerate(roots)}


def run(structure: str, side: str, sampled: bool) -> dict[str, float]:
    import nutpie
    import pymc as pm
    from arviz_stats.base import array_stats

    data, family = blobs(ROWS, COLUMNS, COMPONENTS, 3, distance=7)[0], bm.GaussianMixture(COMPONENTS, structure)
    params = family.fit(data, seed=0).params
    with pm.Model() as fixed:
        bm.pymc.Mixture("rows", family, data[:100], **params)
    fixed.logp().eval(mode="FAST_COMPILE")

    options = {"cores": 1, "seed": 1, "progress_bar": False}
    began = time.process_time()
    model, start = written(data, structure, side), starting_point(params, structure)
    compiled = nutpie.compile_pymc_model(model, initial_points=start, jitter_rvs=set())
    # Some code is compiled when it first runs.
    nutpie.sample(compiled, draws=1, tune=1, maxdepth=1, chains=1, **options)
    ready = time.process_time()
    if not sampled:
        return {"CPU s to compile": ready - began}
    posterior = nutpie.sample(compiled, draws=1_000, tune=400, chains=4, **options)["posterior"]
    seconds = time.process_time() - ready
    ess = min(array_stats.ess(posterior[name].values, chain_axis=0, draw_axis=1).min() for name in ("weight", "mean"))
    return {"CPU s to compile": ready - began, "to sample": seconds, "ESS": ess, "ESS per CPU s": ess / seconds}


def main() -> None:
    for structure in ("VVV", "VVI"):
        rows = []
        for side in SIDES:
            with tempfile.TemporaryDirectory() as folder:
                first, again = (
                    in_new_process(
                        "in_pymc", f"run{structure, side, sampled}", PYTENSOR_FLAGS=f"base_compiledir={folder}"
                    )
                    for sampled in (side != "priors alone", False)
                )
            rows.append({"structure": structure, "likelihood": side} | first | {"again": again["CPU s to compile"]})
        show(rows)
