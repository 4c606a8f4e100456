"""One EM iteration against scikit-learn and pomegranate, and latent classes against StepMix.

An iteration is one E-step and one M-step over all rows. Its time is the difference between a long and a short run
from the same start, divided by the difference in iterations, which leaves out each side's set-up.
"""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from pomegranate.distributions import Normal
from pomegranate.gmm import GeneralMixtureModel
from sklearn.mixture import GaussianMixture

import bayesmix as bm
from benchmarks.common import FOLDER, blobs, show, timed

ROWS, COMPONENTS = 200_000, 8


def iteration(p: int, peak: float) -> dict[str, Any]:
    data, _ = blobs(ROWS, p, COMPONENTS)
    model = bm.GaussianMixture(COMPONENTS)
    start = model.fit(data[:20_000], estimate="ml", starts=1, max_iter=2, seed=0)
    weight, mean, covariance = (start.params[name].values for name in ("weight", "mean", "covariance"))
    given = {"weights_init": weight, "means_init": mean, "precisions_init": np.linalg.inv(covariance)}

    def ours(passes: int) -> bm.Fit:
        return model.fit(data, estimate="ml", init=start, tol=0, max_iter=passes)

    def theirs(passes: int) -> GaussianMixture:
        return GaussianMixture(
            COMPONENTS, tol=0, reg_covar=0, max_iter=passes, init_params="random_from_data", **given
        ).fit(data)

    def pomegranates(passes: int) -> None:
        parts = [Normal(*map(torch.tensor, own), check_data=False) for own in zip(mean, covariance, strict=True)]
        mixture = GeneralMixtureModel(parts, torch.tensor(weight), check_data=False)
        for _ in range(passes):
            mixture.summarize(torch.from_numpy(data))
            mixture.from_summaries()

    long, peer = (21 if p <= 30 else 6), (6 if p <= 30 else 3)
    ours(1)
    (short_time, _), (long_time, fit) = timed(partial(ours, 1)), timed(partial(ours, long))
    own = (long_time - short_time) / (len(fit.trace) - 2)
    (short_time, _), (long_time, other) = timed(partial(theirs, 1), 2), timed(partial(theirs, peer), 2)
    peers = (long_time - short_time) / (peer - 1)
    others = (timed(partial(pomegranates, peer), 2)[0] - timed(partial(pomegranates, 1), 2)[0]) / (peer - 1)
    # A triangular product and a symmetric one, at two operations for each multiply-add, is what a dense step needs.
    share = ROWS * COMPONENTS * 2 * p * (p + 1) / own / peak
    gain = ours(peer).loglik - other.score(data) * ROWS
    return {
        "p": p,
        "ms": 1e3 * own,
        "scikit-learn ms": 1e3 * peers,
        "ratio": peers / own,
        "pomegranate ms": 1e3 * others,
        "its ratio": others / own,
        "share of matmul": share,
        "loglik gain": gain,
    }


def latent_classes() -> dict[str, Any]:
    from stepmix import StepMix

    data = pd.read_csv(FOLDER / "election.csv")
    codes = data.apply(lambda column: column.astype("category").cat.codes).replace(-1, np.nan)
    own, fit = timed(lambda: bm.LatentClass(3).fit(data, estimate="ml", starts=10, seed=0))
    peer = StepMix(n_components=3, measurement="categorical_nan", n_init=10, random_state=0, verbose=0, progress_bar=0)
    peers, _ = timed(lambda: peer.fit(codes), 1)
    return {
        "s": own,
        "StepMix s": peers,
        "ratio": peers / own,
        "loglik": fit.loglik,
        "StepMix loglik": peer.score(codes) * len(codes),
    }


def main() -> None:
    square = np.ones((2_000, 2_000))
    peak = 2 * 2_000**3 / timed(lambda: square @ square)[0]
    print(f"Matrix multiplication: {peak / 1e9:.0f} GFLOP/s")
    show([iteration(p, peak) for p in (4, 10, 30, 100)])
    show([latent_classes()])
