"""The probabilities of the numbers of clusters, what can be said of them, and the reasons to doubt them."""

import numpy as np
import pandas as pd

from bayesmix.clustering.census import FACTORS, Census
from bayesmix.estimates.estimate import Estimate
from bayesmix.estimates.result import estimate_of
from bayesmix.estimates.summary import counted
from bayesmix.posterior import Posterior

ERROR = 0.05  # the most that a probability's Monte Carlo error, or the share of the rows that a chain moves, may be
AIM = 0.04  # for both, while the chains may still run on
FEWEST_REWEIGHTED = 25  # effective draws, below which they say too little about another prior
MOST_ON_COPIES = 0.1  # of the rows
CROWDED = 0.1  # If all components hold rows in more of the draws than this, there may be too few.


def of_numbers(found: Census, weights: np.ndarray | None = None) -> pd.Series:
    totals = np.bincount(found.numbers.ravel(), weights)
    seen = np.flatnonzero(totals)
    return pd.Series(totals[seen] / totals.sum(), pd.Index(seen, name="n_clusters"))


def in_words(number: pd.Series) -> str:
    shown = number[number >= 0.005].sort_values(ascending=False, kind="stable")
    return ", ".join(f"{_percent(chance)} for {counted(k, 'cluster')}" for k, chance in shown.items())


def _percent(chance: float) -> str:
    return f"{chance:.0%}" if chance < 0.995 else "over 99%"


def usage(posterior: Posterior) -> str:
    occupied = estimate_of(posterior).draws.stats["n_occupied"]
    ends = dict.fromkeys(f"{end:.0f}" for end in np.quantile(occupied, [0.05, 0.95], method="nearest"))
    return f"Of {posterior.fit.n_components} components, {' to '.join(ends)} usually held rows."


def sensitivity(found: Census, posterior: Posterior) -> str:
    number, concentration = of_numbers(found), posterior.fit.model.prior.weight_concentration
    likeliest, clauses = number.idxmax(), []
    for factor, weights in zip(FACTORS, found.reweighted, strict=True):
        chance = of_numbers(found, weights).get(likeliest, 0.0)
        enough = 1 / (weights @ weights) >= FEWEST_REWEIGHTED
        verdict = f"it is {_percent(chance)}" if enough else "it would take a run of its own to say"
        clauses.append(f"at {concentration * factor:g} {verdict}")
    return (
        f"The probability of {counted(likeliest, 'cluster')} is {_percent(number[likeliest])} under the prior's "
        f"weight_concentration of {concentration:g}; {', and '.join(clauses)}. A higher one favours more "
        "components. The components' shape and their other priors were not varied."
    )


def error(found: Census) -> float:
    """The largest Monte Carlo error of the probabilities, √(p (1 − p) / effective draws). NaN with too few draws."""
    from bayesmix.bayes.arviz import mixing

    hits = (found.numbers == np.unique(found.numbers)[:, None, None]).astype(np.float64)
    if len(hits) == 1 and hits.shape[2] >= 8:
        return 0.0
    return float(np.sqrt(hits.var(axis=(1, 2)) / mixing(hits, tails=False)[1]).max())


def worth_running_on(found: Census, reserve: float) -> bool:
    """Whether the draws are too rough, and chains `reserve` times as long could mend that.

    The aim is stricter than the warning, or the chains would stop whenever chance first took them below its limit.
    Errors fall as the root of the length.
    """
    roughness = np.max([error(found), found.discord])
    return bool(reserve > 1 and AIM < roughness < ERROR * np.sqrt(reserve))


def _share_full(stats: dict[str, np.ndarray]) -> float:
    """Of the draws, those in which every component holds rows."""
    return float(np.mean(stats["n_empty"] == 0))


def crowded(stats: dict[str, np.ndarray]) -> bool:
    return _share_full(stats) > CROWDED


def _on_copies(draw: Estimate) -> float:
    """The share of the rows that are repeats in a component of one or two different rows, where no density is bound."""
    weight, z = draw.table.pilot.weight, draw.memberships()[:, : draw.engine.n_components]
    narrow = z[:, z.sum(axis=0) < 2.5].sum(axis=1)
    return float(np.maximum(weight - 1, 0) @ narrow / weight.sum()) if draw.engine.densities else 0.0


def doubts(found: Census, posterior: Posterior) -> list[str]:
    """Of draws whose components varied. Chains may cover one cluster by different components, and still agree on it."""
    notes, faults, uncertain = [], [], error(found)
    if np.isnan(uncertain):
        faults.append("there are too few draws to compare them")
    elif uncertain > ERROR:
        faults.append(f"the probabilities in `number` may be off by {min(2 * uncertain, 1):.2f}")
    if found.discord > ERROR:
        faults.append(f"one of them places {found.discord:.0%} of the rows otherwise than all do together")
    if faults:
        notes.append(
            f"the chains have not mixed well: {', and '.join(faults)}. Try more draws, or method='nuts' for the doubt "
            "that remains given the fit's components"
        )
    sample = estimate_of(posterior)
    if (copies := np.mean([_on_copies(sample.at(last)) for last in sample.draws.thetas[:, -1]])) > MOST_ON_COPIES:
        notes.append(
            f"components have shrunk onto repeats of single rows, which hold {copies:.0%} of the table, so `number` "
            "means little; use method='nuts', which keeps the fit's components"
        )
    elif (full := _share_full(sample.draws.stats)) > CROWDED:
        notes.append(
            f"all {posterior.fit.n_components} components held rows in {full:.0%} of the draws, so there may be more "
            "clusters than they can show; fit a model with more, and sample its clusters()"
        )
    return notes
