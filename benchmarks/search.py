"""Maximum-likelihood searches against mclust, and against pgmm's and teigen's recorded times.

Those two are scaled from this run of mclust on wine13, which they took 31 and 3.5 times as long as.
"""

import json
import tempfile
from collections import Counter
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bayesmix as bm
from benchmarks.common import FOLDER, blobs, classified, in_r, r_table, show, timed

MCLUST = """suppressMessages(library(mclust)); x <- read.csv("{path}")
invisible(Mclust(iris[1:4], 2, verbose=FALSE))
run <- function() {{ set.seed(1); system.time(fit <<- Mclust(x, verbose=FALSE))[3] }}
seconds <- run(); if (seconds < 5) seconds <- min(seconds, run(), run()); cat(seconds, fit$bic, as.vector(fit$BIC))"""


def mclust(data: pd.DataFrame) -> tuple[float, float, np.ndarray]:
    """Seconds, the best BIC, and each model's."""
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder) / "data.csv", index=False)
        words = in_r(MCLUST.format(path=path).replace("\n", "; ")).split()
    values = pd.to_numeric(words, errors="coerce")
    return values[0], values[1], values[2:]


def row(
    name: str, data: pd.DataFrame, models: list[Any], seconds: float, bic: float
) -> tuple[dict[str, Any], bm.Search]:
    bm.search(data, models[:2], estimate="ml")
    own, found = timed(partial(bm.search, data, models, estimate="ml", seed=1), 3 if seconds < 5 else 1)
    return {
        "data": name,
        "s": own,
        "peer s": seconds,
        "ratio": seconds / own,
        "BIC": found.best.bic,
        "peer BIC": bic,
    }, found


def recovery(seed: int) -> dict[str, Any]:
    """The default search's mean adjusted Rand index over the real tables that mclust's winners are recorded for."""
    recorded = json.loads((FOLDER / "reference.json").read_text(encoding="utf-8"))
    chosen = [own for own in recorded if (own["kind"], own["family"]) == ("selection", "gaussian_eigen")]
    tables = [classified(own["data"], own["preprocessing"] != "none") for own in chosen]
    found = [bm.metrics.adjusted_rand(truth, bm.search(data, seed=seed).best.labels) for data, truth in tables]
    return {"seed": seed, "mean ARI": np.mean(found), "mclust's": np.mean([own["ari"] for own in chosen])}


def agreement(name: str, data: pd.DataFrame, models: list[Any] | None = None) -> dict[str, Any]:
    """How many of five seeds choose the most often chosen model, and how far apart their winners' BICs are."""
    winners = [bm.search(data, models, seed=seed).best for seed in range(1, 6)]
    counts = Counter(fit.model for fit in winners)
    return {"data": name, "seeds that agree": max(counts.values()), "BIC range": np.ptp([fit.bic for fit in winners])}


def small() -> None:
    """The default search on three tables that come with mclust, none of which any default was chosen on."""
    rows = []
    for name in ("diabetes", "banknote", "thyroid"):
        data = r_table(name, "mclust").iloc[:, 1:]
        # The two take turns, since a shared machine's speed drifts.
        own, peer = np.transpose([(timed(partial(bm.search, data, seed=1))[0], mclust(data)[0]) for _ in range(7)])
        rows.append({"data": name, "s": np.median(own), "mclust s": np.median(peer), "ratio": np.median(peer / own)})
    show(rows)


def racing() -> None:
    data = blobs(200_000, 10, 5, distance=6)[0]
    few = timed(partial(bm.search, data[:2_000], seed=1), 2)[0]
    runs = {race: timed(partial(bm.search, data, seed=1, race=race), 1) for race in (True, False)}
    show(
        [
            {"race": race, "s": s, "times 2,000 rows'": s / few, "winner": own.best.model}
            for race, (s, own) in runs.items()
        ]
    )


def main() -> None:
    small()
    racing()
    tables = {
        name: classified(name, scaled=name.startswith("wine"))[0] for name in ("iris", "crabs", "wine13", "wine27")
    }
    tables["5,000 x 10"] = pd.DataFrame(blobs(5_000, 10, 5, distance=6)[0])
    rows = []
    models = [bm.GaussianMixture(n, model.covariance) for model in bm.GaussianMixture.grid(1) for n in range(1, 10)]
    for name, data in tables.items():
        seconds, best, each = mclust(data)
        result, found = row(name, data, models, seconds, best)
        ours = {fit.model: fit.bic for fit in found.fits}
        gaps = np.array([ours.get(model, np.nan) for model in models]) - each
        rows.append(result | {"models better": int((gaps > 0.5).sum()), "worse": int((gaps < -0.5).sum())})
    show(rows)
    print(f"Geometric mean: {np.exp(np.mean(np.log([own['ratio'] for own in rows]))):.1f}")
    unit, eight = rows[2]["peer s"], ["CCC", "CUC", "CCU", "CUU", "UCC", "UUC", "UCU", "UUU"]
    factors = row(
        "factor grid, wine27",
        tables["wine27"],
        bm.FactorMixture.grid(range(1, 6), covariance=eight),
        31 * unit,
        -11427.61,
    )
    show([factors[0], row("t grid, wine13", tables["wine13"], bm.TMixture.grid(range(1, 5)), 3.5 * unit, -5431.57)[0]])
    show([recovery(seed) for seed in range(1, 6)])
    names = ("bankruptcy", "coffee", "crabs", "iris", "prostate", "voles", "wine13", "wine27")
    factor_grid = agreement(
        "factor grid, wine13", tables["wine13"], bm.FactorMixture.grid(range(1, 6), covariance=eight)
    )
    show([*(agreement(name, classified(name)[0]) for name in names), factor_grid])
