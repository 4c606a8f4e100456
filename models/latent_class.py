"""Latent class analysis, f(x) = Σ_g π_g Π_j p_gj(x_j). Levels are coded from 0, and -1 marks a missing cell.

The prior is bayesmix's default.
Run `python models/latent_class.py [draws]`.
"""

import sys

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor import TensorLike, TensorVariable


def row_loglik(codes: np.ndarray, weight: TensorLike, probability: list[TensorLike]) -> TensorVariable:
    """codes is (n, p) and weight (G,). Each column has its own probability, (G, levels)."""
    joint = pt.log(weight)
    for code, table in zip(codes.T, probability, strict=True):
        joint = joint + pt.where(code[:, None] < 0, 0, pt.log(table).T[code])
    return pt.logsumexp(joint, axis=1)


def build(codes: np.ndarray, n_components: int) -> pm.Model:
    with pm.Model(coords={"component": range(n_components)}) as model:
        weight = pm.Dirichlet("weight", np.ones(n_components), dims="component")
        probability = [
            pm.Dirichlet(f"probability_{j}", np.full((n_components, levels), 0.5))
            for j, levels in enumerate(codes.max(axis=0) + 1)
        ]
        pm.Potential("likelihood", row_loglik(codes, weight, probability))
    return model


def main(draws: int = 500) -> None:
    rng = np.random.default_rng(0)
    codes = rng.binomial(1, np.where(rng.choice(2, (300, 1), p=[0.6, 0.4]), 0.85, 0.15), (300, 5))
    codes[rng.random(codes.shape) < 0.05] = -1
    with build(codes, 2):  # Chains that start alike number the components alike.
        start = {f"probability_{j}": np.array([[0.9, 0.1], [0.1, 0.9]]) for j in range(5)}
        trace = pm.sample(draws, tune=draws, chains=2, cores=1, initvals=start, random_seed=0)
    print(pm.stats.summary(trace, var_names=["weight", "probability_0"]))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
