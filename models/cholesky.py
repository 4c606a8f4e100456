"""A mixture for repeated measurements: T_g Σ_g T_g' = D_g, so each time is regressed on the earlier ones.

Columns are in time order, and NaN marks a missing cell. The prior is simpler than bayesmix's: independent normal
coefficients and log-normal innovation variances, with no learned common scale.
Run `python models/cholesky.py [draws]`.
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


def row_loglik(x: np.ndarray, weight: TensorLike, mean: TensorLike, covariance: TensorLike) -> TensorVariable:
    """x is (n, p), weight (G,), mean (G, p) and covariance (G, p, p)."""
    return pt.logsumexp(pt.log(weight) + normal_logpdf(x, mean, covariance), axis=1)


def build(
    x: np.ndarray,
    n_components: int,
    covariance: str = "VV",
    *,
    bands: int | None = None,
    isotropic: bool = False,
    mean_basis: np.ndarray | None = None,
) -> pm.Model:
    """The letters say whether T, then D, are Equal or Variable. `mean_basis` is (times, functions)."""
    p, centre, spread = x.shape[1], np.nanmean(x, axis=0), np.nanstd(x, axis=0).mean()
    n_triangles, n_diagonals = (1 if letter == "E" else n_components for letter in covariance)
    later, earlier = np.nonzero(np.tri(p, k=-1) - np.tri(p, k=-1 - (p if bands is None else bands)))
    basis = np.eye(p) if mean_basis is None else np.linalg.qr(mean_basis)[0]
    with pm.Model(coords={"component": range(n_components), "time": range(p)}) as model:
        weight = pm.Dirichlet("weight", np.ones(n_components), dims="component")
        curve = pm.Normal("curve", centre @ basis, 2.5 * spread, shape=(n_components, basis.shape[1]))
        mean = pm.Deterministic("mean", curve @ basis.T, dims=("component", "time"))
        coefficient = pm.Normal("coefficient", 0, 1, shape=(n_triangles, len(later)))
        innovation = pm.LogNormal("innovation", np.log(spread**2 / 4), 2, shape=(n_diagonals, 1 if isotropic else p))
        triangle = np.eye(p) - pt.zeros((n_triangles, p, p))[:, later, earlier].set(coefficient)
        root = pt.linalg.inv(triangle) * pt.sqrt(innovation)[:, None]
        pm.Potential("likelihood", row_loglik(x, weight, mean, pm.Deterministic("covariance", root @ root.mT)))
    return model


def main(draws: int = 500) -> None:
    rng, times = np.random.default_rng(0), np.array([0, 1, 2, 4])
    z = rng.choice(2, (150, 1), p=[0.6, 0.4])
    x = z * (4 + times) + rng.normal(size=(150, 4)).cumsum(axis=1)
    basis = np.vander(times, 2)
    with build(x, 2, "EE", bands=1, mean_basis=basis):  # Chains that start alike number the components alike.
        start = {"curve": np.quantile(x, [0.25, 0.75], axis=0) @ np.linalg.qr(basis)[0]}
        trace = pm.sample(draws, tune=draws, chains=2, cores=1, initvals=start, random_seed=0)
    print(pm.stats.summary(trace, var_names=["weight", "mean", "coefficient"]))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
