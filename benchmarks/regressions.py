"""Regression mixtures against flexmix, and covariates against StepMix: CPU time for as many starts, and the optimum."""

import subprocess
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import bayesmix as bm
from benchmarks.common import FOLDER, in_r, show

STARTS = 10
FLEXMIX = """
suppressMessages(library(flexmix)); d <- read.csv("{path}"); set.seed(0)
run <- function(n) stepFlexmix({call}, data=d, k={k}, nrep=n, verbose=FALSE)
invisible(run(1)); spent <- system.time(fit <- run({starts}))
cat(spent[["user.self"]] + spent[["sys.self"]], sprintf("%.4f", logLik(fit)))
"""


class Problem(NamedTuple):
    name: str
    data: pd.DataFrame
    model: bm.RegressionMixture
    call: str  # flexmix's formula and model


def cpu_time(call: Callable[[], Any], repeats: int) -> tuple[float, Any]:
    """The least of several runs, over all threads, and the result."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        result = call()
        times.append(time.process_time() - start)
    return min(times), result


def simulated(n: int) -> pd.DataFrame:
    """Three components and four predictors, with a normal response `y` and a Poisson one, `count`."""
    rng = np.random.default_rng(0)
    x, coefficients = rng.normal(size=(n, 4)), rng.normal(0, 0.5, (3, 5))[rng.integers(3, size=n)]
    eta = 1 + coefficients[:, 0] + (x * coefficients[:, 1:]).sum(axis=1)
    return pd.DataFrame(x, columns=list("abcd")).assign(y=rng.normal(eta, 0.4), count=rng.poisson(np.exp(eta)))


def problems() -> list[Problem]:
    npreg, deaths, seizures = (
        pd.read_csv(FOLDER / "extensions" / f"{name}.csv") for name in ("npreg", "betablocker", "seizure")
    )
    seizures = seizures.assign(day=np.log(seizures["Day"]), hours=np.log(seizures["Hours"]))
    mixture, large, four = bm.RegressionMixture, simulated(10_000), list("abcd")
    by_centre = {"distribution": "binomial", "trials": "Total", "group": "Center"}
    by_day = {"predictors": ["Treatment", "day", ("Treatment", "day")], "offset": "hours"}
    return [
        Problem("npreg, normal", npreg, mixture(2, response="yn", predictors=["x", ("x", "x")]), "yn ~ x + I(x^2)"),
        Problem(
            "betablocker, binomial by centre",
            deaths,
            mixture(3, response="Deaths", predictors=[], shared=["Treatment"], **by_centre),
            'cbind(Deaths, Total - Deaths) ~ 1 | Center, model=FLXMRglmfix(family="binomial", fixed=~Treatment)',
        ),
        Problem(
            "seizure, Poisson",
            seizures,
            mixture(2, response="Seizures", distribution="poisson", **by_day),
            'Seizures ~ Treatment * day, model=FLXMRglm(family="poisson", offset=d$hours)',
        ),
        Problem("10,000 rows, normal", large, mixture(3, response="y", predictors=four), "y ~ a + b + c + d"),
        Problem(
            "10,000 rows, Poisson",
            large,
            mixture(3, response="count", predictors=four, distribution="poisson"),
            'count ~ a + b + c + d, model=FLXMRglm(family="poisson")',
        ),
    ]


def against_flexmix(problem: Problem) -> dict[str, Any]:
    own, fit = cpu_time(lambda: problem.model.fit(problem.data, estimate="ml", starts=STARTS, seed=0), 3)
    row = {"problem": problem.name, "CPU s": own, "loglik": fit.loglik}
    with tempfile.TemporaryDirectory() as folder:
        problem.data.to_csv(path := Path(folder) / "data.csv", index=False)
        script = FLEXMIX.format(path=path.as_posix(), call=problem.call, k=fit.n_components, starts=STARTS)
        try:
            words = in_r("; ".join(script.strip().splitlines())).split()
        except (OSError, subprocess.CalledProcessError):
            return row | {"peer": "flexmix did not run"}
    peers, loglik = map(float, words[-2:])
    return row | {"peer": "flexmix", "its CPU s": peers, "ratio": peers / own, "its loglik": loglik}


def against_stepmix() -> dict[str, Any]:
    """Three classes of the election survey's complete rows, with party as a covariate."""
    from stepmix import StepMix

    data = pd.read_csv(FOLDER / "extensions" / "election_covariates.csv")
    items = list(data.columns[:12])
    data = data[[*items, "PARTY"]].dropna()
    model = bm.LatentClass(3)
    own, fit = cpu_time(lambda: model.fit(data, covariates=["PARTY"], estimate="ml", starts=STARTS, seed=0), 3)
    peer = StepMix(
        n_components=3,
        measurement="categorical",
        structural="covariate",
        structural_params={"method": "newton-raphson", "lr": 1, "max_iter": 1, "intercept": True},
        n_init=STARTS,
        random_state=0,
        verbose=0,
        progress_bar=0,
    )
    codes, party = data[items].astype(int) - 1, data[["PARTY"]]
    peers, _ = cpu_time(lambda: peer.fit(codes, party), 1)
    row = {"problem": "election on party", "CPU s": own, "loglik": fit.loglik, "peer": "StepMix"}
    return row | {"its CPU s": peers, "ratio": peers / own, "its loglik": peer.score(codes, party) * len(codes)}


def main() -> None:
    show([*map(against_flexmix, problems()), against_stepmix()])
