"""Fractional supervision: the mean ARI on unlabelled rows, for each way to choose the label weight."""

import numpy as np
import pandas as pd

import bayesmix as bm
from bayesmix.selection.label_weight import SIGNS, best_weight
from benchmarks.common import classified, show

SPLITS = 50


def scores(data: pd.DataFrame, truth: pd.Series, models: list[bm.Model], share: float, seed: int) -> dict[str, float]:
    known = truth.groupby(truth).sample(frac=share, random_state=seed)
    hidden = truth.drop(known.index)
    found = bm.select_label_weight(data, models, labels=known, estimate="ml", starts=1, seed=seed)
    ari = {weight: bm.metrics.adjusted_rand(hidden, fit.labels[hidden.index]) for weight, fit in found.fits.items()}
    fixed = {f"at {weight}": ari.get(weight, np.nan) for weight in (0, 0.5, 1)}
    return {name: ari[best_weight(found.table, name)] for name in SIGNS} | fixed | {"best": max(ari.values())}


def heavy_tails(distance: int, seed: int) -> tuple[pd.DataFrame, pd.Series]:
    rng = np.random.default_rng([distance, seed])
    first = rng.multivariate_normal([0, 0], [[1, 0.7], [0.7, 1]], 200) / np.sqrt(rng.chisquare(3, (200, 1)) / 3)
    second = [0, distance] + rng.normal(size=(200, 2)) / np.sqrt(rng.chisquare(70, (200, 1)) / 70)
    return pd.DataFrame(np.vstack([first, second])), pd.Series(np.repeat([0, 1], 200))


def main() -> None:
    rows = []
    for name in ("iris", "crabs", "wine13", "bankruptcy"):
        data, truth = classified(name)
        models = bm.GaussianMixture.grid(truth.nunique())
        rows.append(
            {"80% labelled": name}
            | dict(pd.DataFrame(scores(data, truth, models, 0.8, seed) for seed in range(SPLITS)).mean())
        )
    show(rows)
    rows = []
    for distance in range(1, 6):
        found = {"t": [], "Gaussian": []}
        for seed in range(90):  # ten at each share labelled from 10% to 90%
            data, truth = heavy_tails(distance, seed)
            known = truth.groupby(truth).sample(frac=(seed % 9 + 1) / 10, random_state=seed)
            for name, model in (("t", bm.TMixture(2)), ("Gaussian", bm.GaussianMixture(2))):
                labels = model.fit(data, labels=known, estimate="ml", starts=2, seed=seed).labels
                found[name].append(bm.metrics.adjusted_rand(truth.drop(known.index), labels.drop(known.index)))
        gain = np.subtract(*found.values())
        rows.append(
            {"distance": distance}
            | {name: np.mean(own) for name, own in found.items()}
            | {"error of gap": gain.std() / np.sqrt(len(gain))}
        )
    show(rows)
