"""A mixture of multivariate t distributions, f(x) = Σ_g π_g t(x | μ_g, Σ_g, ν_g). NaN marks a missing cell.

The prior on the scale matrices is simpler than bayesmix's: LKJ and log-normal, with no learned common scale.
Run `python models/student_t.py [draws]`.
"""

import sys

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorLike, TensorVariable


def row_loglik(
    x: np.ndarray, weight: TensorLike, mean: TensorLike, covariance: TensorLike, df: TensorLike
) -> TensorVariable:
    """x is (n, p), weight and df (G,), mean (G, p), and covariance (G, p, p) holds the scale matrices."""
    seen, df = ~np.isnan(x), pt.as_tensor(df)
    if not seen.all():  # A margin is t with the same df. An identity block adds nothing to distance or determinant.
        covariance = pt.where(seen[:, None, :, None] & seen[:, None, None], covariance, np.eye(x.shape[1]))
    root, p = pt.linalg.cholesky(covariance), seen.sum(axis=1, keepdims=True)
    deviation = (np.nan_to_num(x)[:, None] - pt.as_tensor(mean)) * seen[:, None]
    distance = (pt.linalg.solve_triangular(root, deviation, lower=True, b_ndim=1) ** 2).sum(axis=-1)
    constant = pt.gammaln((df + p) / 2) - pt.gammaln(df / 2) - p / 2 * pt.log(np.pi * df)
    log_root = pt.log(pt.diagonal(root, axis1=-2, axis2=-1)).sum(axis=-1)
    return pt.logsumexp(pt.log(weight) + constant - log_root - (df + p) / 2 * pt.log1p(distance / df), axis=1)


def build(x: np.ndarray, n_components: int, *, equal_df: bool = False) -> pm.Model:
    """Structure VVV."""
    p, centre, spread = x.shape[1], np.nanmean(x, axis=0), np.nanstd(x, axis=0)
    with pm.Model(coords={"component": range(n_components), "column": range(p)}) as model:
        weight = pm.Dirichlet("weight", np.ones(n_components), dims="component")
        mean = pm.Normal("mean", centre, 2.5 * spread, dims=("component", "column"))
        deviation = pm.LogNormal.dist(np.log(spread / 2), 1)
        roots = [
            pm.LKJCholeskyCov(f"root_{g}", n=p, eta=2, sd_dist=deviation, store_in_trace=False)[0]
            for g in range(n_components)
        ]
        covariance = pm.Deterministic("covariance", pt.stack([root @ root.T for root in roots]))
        df = pm.Deterministic("df", 2 + pm.Gamma("df_above_2", 2, 0.1, shape=1 if equal_df else n_components))
        pm.Potential("likelihood", row_loglik(x, weight, mean, covariance, df))
    return model


def main(draws: int = 500) -> None:
    rng, mean = np.random.default_rng(0), np.array([[0.0, 0.0], [6.0, 4.0]])
    x = mean[rng.choice(2, 200, p=[0.6, 0.4])] + rng.normal(size=(200, 2)) / np.sqrt(rng.chisquare(4, (200, 1)) / 4)
    with build(x, 2):  # Chains that start alike number the components alike.
        start = {"mean": np.quantile(x, [0.25, 0.75], axis=0)}
        trace = pm.sample(draws, tune=draws, chains=2, cores=1, initvals=start, random_seed=0)
    print(pm.stats.summary(trace, var_names=["weight", "mean", "df"]))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
