"""A Gaussian mixture, f(x) = Σ_g π_g N(x | μ_g, Σ_g), with the labels summed out. NaN marks a missing cell.

The prior is simpler than bayesmix's: LKJ correlations and log-normal deviations, with no learned common scale.
Run `python models/gaussian.py [draws]`.
"""

import sys

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorLike, TensorVariable


def row_loglik(
    x: np.ndarray, weight: TensorLike, mean: TensorLike, covariance: TensorLike, noise_weight: TensorLike | None = None
) -> TensorVariable:
    """x is (n, p), weight (G,), mean (G, p) and covariance (G, p, p). Noise is uniform over the box round x."""
    seen = ~np.isnan(x)
    if not seen.all():  # A missing cell becomes an independent standard normal at zero, whose density is taken back.
        covariance = pt.where(seen[:, None, :, None] & seen[:, None, None], covariance, np.eye(x.shape[1]))
    deviation = (np.nan_to_num(x)[:, None] - pt.as_tensor(mean)) * seen[:, None]
    density = pm.logp(pm.MvNormal.dist(np.zeros(x.shape[1]), covariance), deviation)
    joint = pt.log(weight) + density + (~seen).sum(axis=1, keepdims=True) * np.log(2 * np.pi) / 2
    if noise_weight is not None:
        log_volume = seen @ np.log(np.nanmax(x, axis=0) - np.nanmin(x, axis=0))
        joint = pt.concatenate([joint, pt.log(noise_weight) - log_volume[:, None]], axis=1)
    return pt.logsumexp(joint, axis=1)


def build(x: np.ndarray, n_components: int, *, shared: bool = False) -> pm.Model:
    """Structure VVV, or EEE if the covariance is `shared`."""
    p, centre, spread = x.shape[1], np.nanmean(x, axis=0), np.nanstd(x, axis=0)
    with pm.Model(coords={"component": range(n_components), "column": range(p)}) as model:
        weight = pm.Dirichlet("weight", np.ones(n_components), dims="component")
        mean = pm.Normal("mean", centre, 2.5 * spread, dims=("component", "column"))
        deviation = pm.LogNormal.dist(np.log(spread / 2), 1)
        roots = [
            pm.LKJCholeskyCov(f"root_{g}", n=p, eta=2, sd_dist=deviation, store_in_trace=False)[0]
            for g in range(1 if shared else n_components)
        ]
        covariance = pm.Deterministic("covariance", pt.stack([root @ root.T for root in roots]))
        pm.Potential("likelihood", row_loglik(x, weight, mean, covariance))
    return model


def main(draws: int = 500) -> None:
    rng, mean = np.random.default_rng(0), np.array([[0.0, 0.0], [5.0, 3.0]])
    x = mean[rng.choice(2, 200, p=[0.6, 0.4])] + rng.multivariate_normal([0, 0], [[1, 0.5], [0.5, 1]], 200)
    with build(x, 2):  # Chains that start alike number the components alike.
        start = {"mean": np.quantile(x, [0.25, 0.75], axis=0)}
        trace = pm.sample(draws, tune=draws, chains=2, cores=1, initvals=start, random_seed=0)
    print(pm.stats.summary(trace, var_names=["weight", "mean"]))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
