"""Cluster-weighted factor analysers: f(x, y) = Σ_g π_g N(y | β_0g + β_g'x, σ²_g) N(x | μ_g, Λ_g Λ_g' + Ψ_g).

NaN marks a missing cell. The prior is simpler than bayesmix's: log-normal variances with no learned common scale.
Run `python models/cluster_weighted.py [draws]`.
"""

import sys

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorLike, TensorVariable


def normal_logpdf(x: np.ndarray, mean: TensorLike, covariance: TensorLike) -> TensorVariable:
    """The log density (n, G) of each row's observed cells."""
    seen = ~np.isnan(x)
    if not seen.all():  # A missing cell becomes an independent standard normal at zero, whose density is taken back.
        covariance = pt.where(seen[:, None, :, None] & seen[:, None, None], covariance, np.eye(x.shape[1]))
    deviation = (np.nan_to_num(x)[:, None] - pt.as_tensor(mean)) * seen[:, None]
    density = pm.logp(pm.MvNormal.dist(np.zeros(x.shape[1]), covariance), deviation)
    return density + (~seen).sum(axis=1, keepdims=True) * np.log(2 * np.pi) / 2


def row_loglik(
    x: np.ndarray,
    y: np.ndarray,
    weight: TensorLike,
    mean: TensorLike,
    loadings: TensorLike,
    noise_variance: TensorLike,
    intercept: TensorLike,
    slope: TensorLike,
    residual_variance: TensorLike,
) -> TensorVariable:
    """x is (n, p) and y (n,). mean, noise_variance and slope are (G, p), loadings (G, p, q), and the others (G,)."""
    p, (mean, loadings, slope) = x.shape[1], map(pt.as_tensor, (mean, loadings, slope))
    covariance = loadings @ loadings.mT + pt.as_tensor(noise_variance)[..., None] * np.eye(p)
    # (x, y) is a linear map of x plus a residual in y, so it is jointly normal and any cell can be integrated out.
    last = np.eye(p + 1)[p]
    extend = np.eye(p + 1, p) + last[:, None] * slope[:, None]
    residual = pt.as_tensor(residual_variance)[:, None, None] * np.outer(last, last)
    joint_mean = (extend * mean[:, None]).sum(axis=-1) + pt.as_tensor(intercept)[:, None] * last
    density = normal_logpdf(np.column_stack([x, y]), joint_mean, extend @ covariance @ extend.mT + residual)
    return pt.logsumexp(pt.log(weight) + density, axis=1)


def build(x: np.ndarray, y: np.ndarray, n_components: int, n_factors: int, constraints: str = "UUUU") -> pm.Model:
    """The letters say whether σ², Λ and Ψ are shared, and whether Ψ is isotropic (C yes, U no)."""
    p, centre, spread = x.shape[1], np.nanmean(x, axis=0), np.nanstd(x, axis=0)
    n_residuals, n_loadings, n_noises = (1 if letter == "C" else n_components for letter in constraints[:3])
    typical = np.log((spread if constraints[3] == "U" else spread.mean(keepdims=True)) ** 2 / 4)
    with pm.Model(coords={"component": range(n_components), "column": range(p)}) as model:
        weight = pm.Dirichlet("weight", np.ones(n_components), dims="component")
        mean = pm.Normal("mean", centre, 2.5 * spread, dims=("component", "column"))
        loadings = pm.Normal("loadings", 0, spread[:, None], shape=(n_loadings, p, n_factors))
        noise = pm.LogNormal("noise_variance", typical, 2, shape=(n_noises, len(typical)))
        slope = pm.Normal("slope", 0, 2.5 * np.nanstd(y) / spread, dims=("component", "column"))
        level = pm.Normal("response_mean", np.nanmean(y), 2.5 * np.nanstd(y), dims="component")
        intercept = pm.Deterministic("intercept", level - (slope * mean).sum(axis=1), dims="component")
        residual = pm.LogNormal("residual_variance", np.log(np.nanvar(y) / 4), 2, shape=n_residuals)
        pm.Potential("likelihood", row_loglik(x, y, weight, mean, loadings, noise, intercept, slope, residual))
    return model


def main(draws: int = 500) -> None:
    rng = np.random.default_rng(0)
    z = rng.choice(2, 200, p=[0.6, 0.4])
    x = 4 * z[:, None] + rng.normal(size=(200, 1)) * [1, 0.8, -0.6] + rng.normal(0, 0.6, (200, 3))
    y = rng.normal(np.where(z, 4 - x[:, 0], x[:, 1]), 0.5)
    with build(x, y, 2, 1, "CCCC"):  # Chains that start alike number the components alike.
        start = {"mean": np.quantile(x, [0.25, 0.75], axis=0)}
        trace = pm.sample(draws, tune=draws, chains=2, cores=1, initvals=start, random_seed=0)
    print(pm.stats.summary(trace, var_names=["weight", "intercept", "slope"]))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
