"""A mixture of factor analysers, f(x) = Σ_g π_g N(x | μ_g, Λ_g Λ_g' + Ψ_g). NaN marks a missing cell.

Simpler than bayesmix's: the noise is log-normal with no learned common scale, the p × p covariance is formed, and Λ is
free to rotate, so judge `covariance`, not `loadings`.
Run `python models/factor.py [draws]`.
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
    x: np.ndarray, weight: TensorLike, mean: TensorLike, loadings: TensorLike, noise_variance: TensorLike
) -> TensorVariable:
    """x is (n, p), weight (G,), mean and noise_variance (G, p), and loadings (G, p, q)."""
    return pt.logsumexp(pt.log(weight) + normal_logpdf(x, mean, factor_covariance(loadings, noise_variance)), axis=1)


def factor_covariance(loadings: TensorLike, noise_variance: TensorLike) -> TensorVariable:
    loadings, noise = pt.as_tensor(loadings), pt.as_tensor(noise_variance)
    return loadings @ loadings.mT + noise[..., None] * pt.eye(loadings.shape[1])


def build(x: np.ndarray, n_components: int, n_factors: int, covariance: str = "UUUU") -> pm.Model:
    """With Ψ = ω Δ and |Δ| = 1, the letters say whether Λ, Δ and ω are shared, and whether Δ = I (C yes, U no)."""
    p, centre, spread = x.shape[1], np.nanmean(x, axis=0), np.nanstd(x, axis=0)
    n_loadings, n_shapes, n_volumes = (1 if letter == "C" else n_components for letter in covariance[:3])
    with pm.Model(coords={"component": range(n_components), "column": range(p)}) as model:
        weight = pm.Dirichlet("weight", np.ones(n_components), dims="component")
        mean = pm.Normal("mean", centre, 2.5 * spread, dims=("component", "column"))
        loadings = pm.Normal("loadings", 0, spread[:, None], shape=(n_loadings, p, n_factors))
        typical = np.log(spread**2 / 4)
        log_noise = pm.Normal("log_volume", typical.mean(), 1.5, shape=(n_volumes, 1)) + np.zeros(p)
        if covariance[3] == "U":
            log_noise += typical - typical.mean() + pm.ZeroSumNormal("log_shape", 1, shape=(n_shapes, p))
        noise = pm.Deterministic("noise_variance", pt.exp(log_noise))
        pm.Deterministic("covariance", factor_covariance(loadings, noise))
        pm.Potential("likelihood", row_loglik(x, weight, mean, loadings, noise))
    return model


def main(draws: int = 500) -> None:
    rng = np.random.default_rng(0)
    z = rng.choice(2, (200, 1), p=[0.6, 0.4])
    x = 4 * z + rng.normal(size=(200, 1)) * [1, 0.8, -0.6, -1] + rng.normal(0, 0.6, (200, 4))
    with build(x, 2, 1, "CCCU"):  # Chains that start alike number the components alike.
        start = {"mean": np.quantile(x, [0.25, 0.75], axis=0)}
        trace = pm.sample(draws, tune=draws, chains=2, cores=1, initvals=start, random_seed=0)
    print(pm.stats.summary(trace, var_names=["weight", "mean", "noise_variance"]))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
