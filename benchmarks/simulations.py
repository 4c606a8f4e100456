"""Misclassification in simulations: location mixtures, constrained discriminant models and sparse counts."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

import bayesmix as bm
from benchmarks.common import show

REPLICATES = 50
COVARIANCE = np.ones((4, 4)) + np.diag([1, 1, 1, 2])
DESIGNS = (  # Willse (1999): the means, the rows in each group, and the published percentages
    ([[0, 0, 1, 1], [0, 0, 6, 6]], 20, [4.55, 1.6, 2.03, 3.4]),
    ([[1, 0, 5, 5], [0, 1, 2, 2]], 100, [21.45, 9.15, 9.92, 14.31]),
)


def misplaced(truth: np.ndarray, labels: pd.Series) -> float:
    return 100 - 100 * np.trace(bm.metrics.confusion(truth, labels)) / len(truth)


def summarised(replicate: Callable[[np.random.Generator], dict[str, float]]) -> list[dict[str, Any]]:
    found = pd.DataFrame(replicate(np.random.default_rng(seed)) for seed in range(REPLICATES))
    return [{"model": name, "% wrong": own.mean(), "error": own.sem()} for name, own in found.items()]


def locations(means: list[list[int]], n: int) -> Callable[[np.random.Generator], dict[str, float]]:
    def replicate(rng: np.random.Generator) -> dict[str, float]:
        truth = np.repeat([0, 1], n)
        x = np.array(means)[truth] + rng.multivariate_normal(np.zeros(4), COVARIANCE, 2 * n)
        data = pd.DataFrame({"a": x[:, 0] > 0, "b": x[:, 1] > 0, "c": x[:, 2], "d": x[:, 3]})
        cases = [(model, data) for model in bm.LocationMixture.grid(2)] + [
            (bm.GaussianMixture(2, "EEE"), data[["c", "d"]])
        ]
        return {
            model.structure: misplaced(truth, model.fit(own, estimate="ml", starts=11, seed=0).labels)
            for model, own in cases
        }

    return replicate


def discriminant(varying: str) -> Callable[[np.random.Generator], dict[str, float]]:
    """Two groups, four locations and four numeric columns; 120 rows to train on, and 2,000 to test."""

    def draw(n: int, rng: np.random.Generator) -> tuple[pd.DataFrame, np.ndarray]:
        group, (a, b) = np.arange(n) % 2, np.array([np.arange(n) // 2 % 2, np.arange(n) // 4 % 2])
        x = rng.normal(size=(n, 4)) * [2, 1, 0.7, 0.4]
        if varying == "volume by group":
            x *= 1 + group[:, None]
        else:
            x[group == 1] = x[group == 1, ::-1]
        x += np.column_stack([0.8 * group, a, b + 0.5 * group, 0 * a])
        return pd.DataFrame(x).assign(a=a == 1, b=b == 1), group

    def replicate(rng: np.random.Generator) -> dict[str, float]:
        (data, group), (new, truth) = draw(120, rng), draw(2_000, rng)
        models = {
            varying: bm.LocationDiscriminant(**{varying.split()[0]: "group"}),
            "all shared": bm.LocationDiscriminant(),
            "all free": bm.LocationDiscriminant(volume="both", shape="both", orientation="both"),
        }
        return {
            name: 100 * (model.fit(data, labels=group, estimate="ml").predict(new) != truth).mean()
            for name, model in models.items()
        }

    return replicate


def counts(rng: np.random.Generator) -> dict[str, float]:
    """Three spectra over 60 channels, about four fifths zeros, on a baseline that varies by row."""
    truth, shared = np.arange(300) % 3, rng.normal(-2, 0.8, 60)
    data = rng.poisson(np.exp((shared + rng.normal(0, 0.8, (3, 60)))[truth] + rng.normal(0, 0.4, (300, 1))))
    models = bm.CountMixture.grid(3, loading=[None, "shared"])
    found = {model.structure: misplaced(truth, model.fit(data, starts=10, seed=0).labels) for model in models}
    roots = 2 * np.sqrt(data[:, np.ptp(data, axis=0) > 0] + 3 / 8)
    baselines = bm.GaussianMixture.grid(3, covariance=["EII", "EEI", "VVI"])
    return found | {
        f"{model.structure} on roots": misplaced(truth, model.fit(roots, starts=10, seed=0).labels)
        for model in baselines
    }


def main() -> None:
    for means, n, published in DESIGNS:
        show(
            [
                {"rows": 2 * n} | row | {"published": own}
                for row, own in zip(summarised(locations(means, n)), published, strict=True)
            ]
        )
    for replicate in (discriminant("volume by group"), discriminant("orientation by group"), counts):
        show(summarised(replicate))
