"""How much of each component lies on each tied value. A search asks this of every fit, so it is compiled."""

import math

import numpy as np

from bayesmix.compiled.jit import inner, jit
from bayesmix.compiled.numerics import dot, zeros


@inner
def _deviance(count: float, expected: float) -> float:
    count, expected = max(count, 1e-100), max(expected, 1e-100)
    return count * math.log(count / expected)


@jit
def resting(
    z: np.ndarray,
    seen: np.ndarray,
    observed: np.ndarray,
    holders: np.ndarray,
    usual: np.ndarray,
    most: np.ndarray,
    by_chance: float,
) -> np.ndarray:
    """(ties, G): whether too much of a component lies on a tie, under responsibilities z (G, rows).

    The other arrays are those of `Ties`. With n_g the weight of component g in the tie's column, and t_g that on the
    tie, too much is t_g > most n_g. It counts only if the log-likelihood ratio against an even spread,
    Σ_g t_g log(t_g / e_g) + (n_g − t_g) log((n_g − t_g) / (n_g − e_g)) with e_g = usual n_g, exceeds `by_chance`.
    """
    found = np.empty((len(usual), len(z)), np.bool_)
    sizes = zeros(len(z))
    on_tie = zeros(len(z))
    place = 0
    for tie in range(len(usual)):
        weight = seen[observed[tie]]
        for g in range(len(z)):
            on_tie[g] = 0.0
            if tie == 0 or observed[tie] != observed[tie - 1]:
                sizes[g] = dot(weight, z[g])
        while place < len(holders) and holders[place, 0] == tie:
            row = holders[place, 1]
            for g in range(len(z)):
                on_tie[g] += weight[row] * z[g, row]
            place += 1
        too_much = False
        for g in range(len(z)):
            too_much |= on_tie[g] > most[tie] * sizes[g]
        surprise = 0.0
        for g in range(len(z) if too_much else 0):
            expected = usual[tie] * sizes[g]
            surprise += _deviance(on_tie[g], expected) + _deviance(sizes[g] - on_tie[g], sizes[g] - expected)
        for g in range(len(z)):
            found[tie, g] = surprise > by_chance and on_tie[g] > most[tie] * sizes[g]
    return found
