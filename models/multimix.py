"""Multimix: categorical, normal and location blocks that are independent within a component.

A location block is one categorical column and numeric columns whose mean depends on its level. So a normal block is
one with a single level, and a categorical column one with no numeric columns. Levels are coded from 0; -1 and NaN mark
missing cells. The covariances' prior is simpler than bayesmix's: LKJ and log-normal, with no learned common scale.
Run `python models/multimix.py [draws]`.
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


Block = tuple[np.ndarray | None, np.ndarray | None]  # levels (n,) and numbers (n, p); either may be absent


def row_loglik(blocks: list[Block], weight: TensorLike, parameters: list[dict[str, TensorLike]]) -> TensorVariable:
    """Levels take a probability (G, levels). Numbers take a mean (G, levels or 1, p) and a covariance (G, p, p)."""
    joint = pt.log(weight)
    for (code, x), own in zip(blocks, parameters, strict=True):
        cells = pt.zeros((1, 1, 1))  # (n, G, levels)
        if code is not None:
            levels = np.arange(code.max() + 1)
            possible = (code[:, None] == levels) | (code[:, None] < 0)
            cells = pt.where(possible[:, None], pt.log(own["probability"]), -np.inf)
        if x is not None:
            means = [own["mean"][:, level] for level in ([0] if code is None else levels)]
            cells = cells + pt.stack([normal_logpdf(x, mean, own["covariance"]) for mean in means], axis=-1)
        joint = joint + pt.logsumexp(cells, axis=-1)
    return pt.logsumexp(joint, axis=1)


def covariance_prior(name: str, spread: np.ndarray, n_components: int) -> TensorVariable:
    if len(spread) == 1:
        return pm.LogNormal(name, np.log(spread**2 / 4), 2, shape=(n_components, 1, 1))
    deviation = pm.LogNormal.dist(np.log(spread / 2), 1)
    roots = [
        pm.LKJCholeskyCov(f"{name}_root_{g}", n=len(spread), eta=2, sd_dist=deviation, store_in_trace=False)[0]
        for g in range(n_components)
    ]
    return pm.Deterministic(name, pt.stack([root @ root.T for root in roots]))


def build(blocks: list[Block], n_components: int) -> pm.Model:
    with pm.Model(coords={"component": range(n_components)}) as model:
        weight = pm.Dirichlet("weight", np.ones(n_components), dims="component")
        parameters = []
        for b, (code, x) in enumerate(blocks):
            own, shape = {}, (n_components, 1 if code is None else code.max() + 1)
            if code is not None:
                own["probability"] = pm.Dirichlet(f"probability_{b}", np.full(shape, 0.5))
            if x is not None:
                centre, spread = np.nanmean(x, axis=0), np.nanstd(x, axis=0)
                own["mean"] = pm.Normal(f"mean_{b}", centre, 2.5 * spread, shape=(*shape, x.shape[1]))
                own["covariance"] = covariance_prior(f"covariance_{b}", spread, n_components)
            parameters.append(own)
        pm.Potential("likelihood", row_loglik(blocks, weight, parameters))
    return model


def main(draws: int = 500) -> None:
    rng = np.random.default_rng(0)
    z = rng.choice(2, 200, p=[0.6, 0.4])
    x, (first, second) = rng.normal(4 * z[:, None], 1, (200, 2)), rng.binomial(1, 0.3 + 0.4 * z, (2, 200))
    blocks = [(None, x), (first, rng.normal(z + 2 * first)[:, None]), (second, None)]
    with build(blocks, 2):  # Chains that start alike number the components alike.
        start = {"mean_0": np.quantile(x, [0.25, 0.75], axis=0)[:, None]}
        trace = pm.sample(draws, tune=draws, chains=2, cores=1, initvals=start, random_seed=0)
    print(pm.stats.summary(trace, var_names=["weight", "mean_0", "mean_1", "probability_2"]))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
