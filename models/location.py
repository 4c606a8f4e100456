"""The location model, f(s, x) = Σ_g π_g p_gs N(x | μ_gs, Σ_gs), as a mixture and for discriminant analysis.

A location s is a combination of the categorical columns' levels, which are coded from 0; -1 and NaN mark missing cells.
The prior is simpler than bayesmix's: one LKJ covariance for all cells, and independent normal effects.
Run `python models/location.py [draws]`.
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


def locations(codes: np.ndarray) -> np.ndarray:
    """The levels (m, k) of each location, with the last column changing fastest."""
    return np.array(list(np.ndindex(*codes.max(axis=0) + 1)))


def row_loglik(
    codes: np.ndarray,
    x: np.ndarray,
    weight: TensorLike,
    location_probability: TensorLike,
    location_mean: TensorLike,
    covariance: TensorLike,
    labels: np.ndarray | None = None,
) -> TensorVariable:
    """codes is (n, k), x (n, p), weight (G,), the probability (G, m), the mean (G, m, p), covariance (G, m, p, p).

    A covariance that cells share has length 1 on those axes. A row with a label of 0 or more is in that group.
    """
    n, p, mean = *x.shape, pt.as_tensor(location_mean)
    each = (covariance * pt.ones_like(mean[..., None])).reshape((-1, p, p))
    density = normal_logpdf(x, mean.reshape((-1, p)), each).reshape((n, mean.shape[0], -1))
    possible = ((codes[:, None] == locations(codes)) | (codes[:, None] < 0)).all(axis=2)[:, None]
    if labels is not None:
        possible = possible & (pt.eq(labels[:, None], pt.arange(mean.shape[0])) | (labels[:, None] < 0))[..., None]
    joint = pt.log(weight)[:, None] + pt.log(location_probability) + density
    return pt.logsumexp(pt.where(possible, joint, -np.inf), axis=(1, 2))


def build(
    codes: np.ndarray, x: np.ndarray, n_components: int, means: str = "main_effects", labels: np.ndarray | None = None
) -> pm.Model:
    """μ_gs = μ_g + B u_s, where u_s is empty ("common"), the "main_effects" or saturated ("additive").

    With labels, `means` may also be "free": a saturated B for each group, which a mixture could not identify.
    """
    if means == "free" and labels is None:
        raise ValueError("free means are not identifiable without labels")
    p, centre, spread, levels = x.shape[1], np.nanmean(x, axis=0), np.nanstd(x, axis=0), locations(codes)
    main_effects = np.hstack([np.eye(level.max() + 1)[level, 1:] for level in levels.T])
    saturated = np.eye(len(levels))[:, 1:]
    design = {"common": None, "main_effects": main_effects, "additive": saturated, "free": saturated}[means]
    with pm.Model(coords={"component": range(n_components), "location": range(len(levels))}) as model:
        weight = pm.Dirichlet("weight", np.ones(n_components), dims="component")
        cells = pm.Dirichlet("location_probability", np.full(len(levels), 0.5), dims=("component", "location"))
        mean = pm.Normal("baseline", centre, 2.5 * spread, shape=(n_components, p))[:, None] + np.zeros(
            (len(levels), 1)
        )
        if design is not None:
            shape = (n_components if means == "free" else 1, design.shape[1], p)
            mean += design @ pm.Normal("effect", 0, spread, shape=shape)
        deviation = pm.LogNormal.dist(np.log(spread / 2), 1)
        root = pm.LKJCholeskyCov("root", n=p, eta=2, sd_dist=deviation, store_in_trace=False)[0]
        covariance = pm.Deterministic("covariance", root @ root.T)
        pm.Deterministic("location_mean", mean)
        pm.Potential("likelihood", row_loglik(codes, x, weight, cells, mean, covariance[None, None], labels))
    return model


def main(draws: int = 500) -> None:
    rng = np.random.default_rng(0)
    z = rng.choice(2, (150, 1), p=[0.6, 0.4])
    codes = rng.binomial(1, 0.3 + 0.4 * z, (150, 2))
    x = rng.normal(4 * z + codes * [1.0, -1.0])
    with build(codes, x, 2):  # Chains that start alike number the components alike.
        start = {"baseline": np.quantile(x, [0.25, 0.75], axis=0)}
        trace = pm.sample(draws, tune=draws, chains=2, cores=1, initvals=start, random_seed=0)
    print(pm.stats.summary(trace, var_names=["weight", "baseline", "effect"]))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
