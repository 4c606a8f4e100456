"""A clustering in plain sentences, which the summary and the report share."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from bayesmix._support.checks import listing
from bayesmix.clustering.checks import RESAMPLES, Misfit
from bayesmix.clustering.gaps import Gap
from bayesmix.clustering.grouping import SURE, Grouping
from bayesmix.estimates.summary import PROFILE_ROWS, number

STABLE, DISSOLVED = 0.75, 0.5  # Hennig's (2007) marks for Jaccard's likeness
MISFITS = 3
FEW_ROWS = 30


def table(grouping: Grouping) -> str:
    """A column for each cluster: its size and profile."""
    rows = [("rows", *map(number, grouping.totals.sizes[: grouping.n_clusters]))]
    for own in grouping.profiles:
        shown = "{:.0%}".format if own.kind == "probability" else number
        for name, values in zip(own.names, own.draws[0].T, strict=True):
            rows.append((name, *("missing" if np.isnan(value) else shown(value) for value in values)))
    frame = pd.DataFrame(rows[:PROFILE_ROWS]).set_index(0).rename_axis(None)
    text = frame.set_axis(grouping.names[: grouping.n_clusters], axis=1).to_string()
    return text + f"\n... and {len(rows) - PROFILE_ROWS:,} more in profiles" * (len(rows) > PROFILE_ROWS)


def separation(grouping: Grouping, narrowest: Gap, clear: bool) -> str:
    if grouping.n_clusters == 1:
        return "The rows are taken as one cluster."
    subject = "The two clusters" if grouping.n_clusters == 2 else "The closest two clusters"
    verdict = (
        "are clearly apart" if clear else "are apart, though not beyond doubt" if narrowest.apart else "run together"
    )
    valley = f"the density between them falls to {narrowest.valley:.0%} of the lower peak"
    if narrowest.valley > 0.9:
        valley = "no valley lies between them" + ", though one is much the tighter" * narrowest.unlike
    totals = grouping.totals
    sure = np.floor(100 * (1 - totals.doubtful / totals.sizes.sum()) + 1e-9)
    placed = f"{sure:.0f}% of the rows have a cluster at least {SURE:.0%} probable."
    chance = " Among so few rows, chance alone often makes such gaps." * bool(totals.sizes.sum() < FEW_ROWS)
    return f"{subject} {verdict}: {valley}. {placed}{chance * (narrowest.apart and not clear)}"


def others(alternatives: pd.DataFrame, n_clusters: int) -> str:
    plausible = [k for k in alternatives.index[alternatives["plausible"]] if k != n_clusters]
    nearest = sorted(sorted(plausible, key=lambda k: abs(k - n_clusters))[:3])
    if not nearest:
        return "No other number of clusters is plausible."
    return f"{' or '.join(map(str, nearest))} cluster{'s' * (nearest != [1])} would be plausible too."


def stability(likeness: np.ndarray) -> str:
    """`likeness` is each cluster's mean Jaccard likeness to its refits."""
    lead = f"In {RESAMPLES} refits of as many clusters to resampled rows,"
    if likeness.min() >= STABLE:
        least = f"{likeness.min():.0%} or more".replace("100% or more", "all")
        return f"{lead} every cluster comes back, on average with {least} of its rows in common."
    shaky = [f"cluster {k} ({own:.0%})" for k, own in enumerate(likeness) if own < STABLE]
    advice = f" Below {DISSOLVED:.0%}, a cluster should not be trusted." * bool(likeness.min() < DISSOLVED)
    return f"{lead} few rows stay in common for {', '.join(shaky)}.{advice}"


def misfits(found: Sequence[Misfit]) -> str:
    if not found:
        return "Rows simulated from the model match the data in each column and each pair of columns."
    clauses = [
        f"{listing(own.columns)} is below {number(own.at)} in {own.data:.0%} of the rows, against {own.model:.0%}"
        if len(own.columns) == 1
        else f"{own.columns[0]!r} and {own.columns[1]!r} correlate at {own.data:.2f}, against {own.model:.2f}"
        for own in found[:MISFITS]
    ]
    more = f"; and {len(found) - MISFITS:,} more" * (len(found) > MISFITS)
    return f"The data differ from rows simulated from the model: {'; '.join(clauses)}{more}."
