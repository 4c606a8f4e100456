"""The modes that the chains have settled in, each summed up by its clustering and by a normal distribution."""

from collections.abc import Sequence
from copy import copy
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.special import digamma

from bayesmix.bayes.density import Density
from bayesmix.bayes.gibbs.target import Target

LARGE = 0.05  # the least weight of a component that marks a mode; splits and merges see to smaller ones
SAME_MODE = 0.1  # Chains with as many large components are in one mode if under this share of the rows differs.
NUDGE = 1e-4  # for curvatures by finite differences
FLATTEST = 0.02  # the least eigenvalue of a curvature that has ones on its diagonal


class Clusters(NamedTuple):
    """How a mode's k large components, which come first in its thetas, hold the rows."""

    memberships: np.ndarray  # (rows, k)
    reference: np.ndarray  # a theta, which settles the signs of loadings

    def match(self, z: np.ndarray) -> tuple[np.ndarray, float]:
        """Which k columns of responsibilities z (rows, G) stand for these components, and how close they are.

        The closeness is |z|² − |z − memberships|², or -inf if one has no counterpart, as any empty column would do.
        """
        overlap = self.memberships.T @ z
        places, matched = linear_sum_assignment(overlap, maximize=True)
        shared = overlap[places, matched]
        return matched, 2 * shared.sum() - (self.memberships**2).sum() if shared.min() > 1e-8 else -np.inf


class Landmark(NamedTuple):
    """Around a mode, the chart's linear coordinates u (d,) are about centre + root v, for a standard normal v."""

    clusters: Clusters
    centre: np.ndarray  # (d,)
    root: np.ndarray  # (d, d)
    inverse: np.ndarray  # of the root
    log_det: float  # of the root


def responsibilities(target: Target, theta: np.ndarray) -> np.ndarray:
    """(rows, G), without any noise."""
    return target.engine.evaluate(theta, target.rows)[1][:, : target.engine.n_components]


def arranged(
    target: Target, theta: np.ndarray, first: np.ndarray, reference: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """An equivalent theta with these components first, the others in a random order, and the reference's signs."""
    engine = target.engine
    shuffled = rng.permutation(engine.n_components)
    theta = theta[engine.permutation([*first, *(g for g in shuffled if g not in first)])]
    engine.align(theta, reference)
    return theta


def survey(target: Target, chains: Sequence[np.ndarray], rng: np.random.Generator) -> list[Landmark]:
    """A landmark for each mode of the chains' draws (draws, size), or none if all the chains are in one."""
    modes: list[tuple[Clusters, np.ndarray]] = []
    for k, thetas in sorted((_usual(target, own) for own in chains), key=lambda usual: usual[0]):
        clusters, mean = _averaged(target, thetas, k, modes[-1][0] if modes else None, rng)
        if not any(_alike(clusters, other) for other, _ in modes):
            modes.append((clusters, mean))
    return [landmark(target, *mode) for mode in modes] if len(modes) > 1 else []


def _usual(target: Target, thetas: np.ndarray) -> tuple[int, np.ndarray]:
    """The number of large components that a chain has most often, and the draws that have it."""
    counts = np.maximum((np.exp(thetas[:, : target.engine.n_components]) > LARGE).sum(axis=1), 1)
    k = int(np.bincount(counts).argmax())
    return k, thetas[counts == k]


def _averaged(
    target: Target, thetas: np.ndarray, k: int, like: Clusters | None, rng: np.random.Generator
) -> tuple[Clusters, np.ndarray]:
    """The mean memberships and theta of draws with k large components.

    These are ordered to match those of the mode `like`, so that a jump between the two moves each as little as it can.
    """
    last = thetas[-1]
    z = responsibilities(target, last)
    large = np.argsort(-last[: z.shape[1]], kind="stable")[:k]
    if like is not None:
        matched = large[like.match(z[:, large])[0]]
        large = np.array([*matched, *(g for g in large if g not in matched)])
    guide = Clusters(z[:, large], arranged(target, last, large, last if like is None else like.reference, rng))
    memberships, mean = np.zeros(guide.memberships.shape), np.zeros(last.size)
    for theta in thetas:
        z = responsibilities(target, theta)
        large = guide.match(z)[0]
        memberships += z[:, large] / len(thetas)
        mean += arranged(target, theta, large, guide.reference, rng) / len(thetas)
    return guide._replace(memberships=memberships), mean


def _alike(first: Clusters, second: Clusters) -> bool:
    if first.memberships.shape != second.memberships.shape:
        return False
    moved = np.abs(first.memberships - second.memberships[:, first.match(second.memberships)[0]]).sum() / 2
    return bool(moved < SAME_MODE * len(first.memberships))


def landmark(target: Target, clusters: Clusters, mean: np.ndarray) -> Landmark:
    """The normal distribution that has the log posterior's curvature at a chain's mean.

    The spare components, those after the k large ones, are first made alike. They get the log weight ψ(c) − log n that
    an empty one has on average, for n rows and the weights' concentration c.
    """
    engine, chart = target.engine, copy(target.parameters.chart)
    (n, k), c = clusters.memberships.shape, engine.plan.concentration
    spare = np.arange(k, engine.n_components)
    orders = [[*range(k), *np.roll(spare, turn)] for turn in range(max(spare.size, 1))]
    chart.anchor = np.mean([mean[engine.permutation(order)] for order in orders], axis=0)
    chart.anchor[spare] = digamma(c) - np.log(n)
    engine.prepare(chart.anchor)
    density, steps = Density(chart, target.rows), NUDGE * np.eye(chart.size)[chart.is_linear]
    differences = (density.at(-steps)[1] - density.at(steps)[1])[:, chart.is_linear]
    curvature = np.where(np.isfinite(differences), differences, 0) / (2 * NUDGE)
    # An empty component's log weight has next to no curvature at its mean, and a deviation of about 1 / c.
    root = _root((curvature + curvature.T) / 2, min(c, 0.1) ** 2)
    return Landmark(clusters, chart.read(chart.anchor), root, np.linalg.inv(root), np.linalg.slogdet(root)[1])


def _root(curvature: np.ndarray, least: float) -> np.ndarray:
    """L = D (D H D)^(−1/2), where D H D has ones on its diagonal, so that L L' = H⁻¹.

    With a symmetric root each entry of v mostly moves its own parameter, and so means much the same in every mode.
    """
    units = 1 / np.sqrt(np.maximum(np.abs(np.diag(curvature)), least))
    scaled = curvature * np.outer(units, units)
    np.fill_diagonal(scaled, 1.0)
    values, vectors = np.linalg.eigh(scaled)
    return units[:, None] * (vectors / np.sqrt(np.maximum(np.abs(values), FLATTEST)) @ vectors.T)
