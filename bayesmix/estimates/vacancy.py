"""Draws in which some components hold no row. Their parameters come from the prior, and describe nothing."""

from typing import Any

import numpy as np
import pandas as pd

from bayesmix.blocks.profile import Profile
from bayesmix.estimates.estimate import central_interval

NOBODY = -1


def owners(parameter: Any) -> np.ndarray:
    """The component that each entry of a DataArray (chain, draw, ...) describes. A weight counts also when it is 0."""
    entries = int(np.prod(parameter.shape[2:]))
    if parameter.dims[2:3] != ("component",) or parameter.name == "weight":
        return np.full(entries, NOBODY)
    return np.arange(parameter.shape[2]).repeat(entries // parameter.shape[2])


def restricted(
    table: pd.DataFrame, draws: np.ndarray, owner: np.ndarray, occupancy: np.ndarray, level: float
) -> pd.DataFrame:
    """A summary of draws (entries, chains, draws), with each entry over the draws in which its owner is occupied.

    What is left of a chain has gaps, so it has no R-hat or ESS.
    """
    table = table.assign(occupied=np.where(owner == NOBODY, 1, occupancy.mean(axis=0)[owner]))
    for g in np.flatnonzero(~occupancy.all(axis=0)):
        own = draws[owner == g].reshape(-1, len(occupancy))[:, occupancy[:, g]]
        table.loc[owner == g, table.columns[:-1]] = np.nan
        if own.size:
            described = [own.mean(axis=1), own.std(axis=1), *central_interval(own, level, 1)]
            table.loc[owner == g, ["mean", "sd", "lower", "upper"]] = np.column_stack(described)
    return table


def refilled(draws: np.ndarray, occupancy: np.ndarray) -> np.ndarray:
    """Of draws (draws, G, ...), each component's occupied ones, repeated to fill all. Without any, it keeps its own."""
    everywhere = np.arange(len(occupancy))
    sources = [np.resize(everywhere[own] if own.any() else everywhere, len(own)) for own in occupancy.T]
    return draws[np.column_stack(sources), np.arange(occupancy.shape[1])]


def filled(profile: Profile, occupancy: np.ndarray) -> Profile:
    standard = None if profile.standard is None else refilled(profile.standard, occupancy)
    return profile._replace(draws=refilled(profile.draws, occupancy), standard=standard)
