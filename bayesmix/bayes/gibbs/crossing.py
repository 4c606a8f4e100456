"""Jumps between modes that the chains have found, with the labels summed out (after Green 2003).

A large component may take its rows from several others, and change what they all share, so that no split could make it.
A jump moves every parameter at once, to the place about another mode that it has about its own:
u′ = centre′ + root′ root⁻¹ (u − centre). What the modes' shapes have in common then cancels, however far from normal.
"""

import math
from collections.abc import Sequence

import numpy as np

from bayesmix.bayes.gibbs.landmarks import Landmark, arranged
from bayesmix.bayes.gibbs.target import Target

NOWHERE = -1
MOST_COORDINATES = 400  # With more, the small errors of a normal distribution add up, and no jump is accepted.


def can_cross(target: Target) -> bool:
    """A jump reorders the components, so they must be of one kind and without classes.

    It is linear, and so cannot give a new component a rotation of its own, or turn several factors.
    """
    chart, engine = target.parameters.chart, target.engine
    turning = len(target.whole.layout.own.rotations) or chart.measure("power").any()
    exchangeable = engine.alike.all() and (engine.owner < 0).all()
    return bool(exchangeable and not turning and engine.n_components > 1 and chart.size <= MOST_COORDINATES)


class Crossing:
    """Each theta belongs to the landmark whose memberships are nearest to its own."""

    def __init__(self, target: Target, landmarks: Sequence[Landmark]) -> None:
        self.target, self.landmarks, self.chart = target, landmarks, target.parameters.chart
        self.tilt = self.chart.measure("tilt")

    def jump(self, theta: np.ndarray, rng: np.random.Generator) -> np.ndarray | None:
        """A theta in another mode, or None if Metropolis and Hastings's rule refuses it.

        The ratio is that of the densities at either end, each with its landmark's `_correction`.
        """
        height, z = self._evaluate(theta)
        here, large = self._locate(z)
        if here == NOWHERE:
            return None
        there = (here + int(rng.integers(1, len(self.landmarks)))) % len(self.landmarks)
        start, end = self.landmarks[here], self.landmarks[there]
        theta = arranged(self.target, theta, large, start.clusters.reference, rng)
        u = self.chart.read(theta)
        moved = end.centre + end.root @ (start.inverse @ (u - start.centre))
        new = theta + self.chart.writing @ (moved - u)
        new_height, z = self._evaluate(new)
        log_ratio = new_height + self._correction(end) - height - self._correction(start)
        return new if -rng.exponential() < log_ratio < np.inf and self._can_return(new, z, there) else None

    def _evaluate(self, theta: np.ndarray) -> tuple[float, np.ndarray]:
        """The log density in the chart, and the responsibilities (rows, G). Normalises theta in place."""
        engine = self.target.engine
        log_prior = engine.prepare(theta)[0]
        if not math.isfinite(log_prior):
            return -np.inf, np.empty((0, 0))
        logliks, z = engine.evaluate(theta, self.target.rows)
        return logliks.sum() + log_prior + self.tilt @ theta, z[:, : engine.n_components]

    def _locate(self, z: np.ndarray) -> tuple[int, np.ndarray]:
        """The nearest landmark, and the components that stand for its large ones."""
        matches = [own.clusters.match(z) for own in self.landmarks]
        nearest = int(np.argmax([closeness for _, closeness in matches]))
        large, closeness = matches[nearest]
        return nearest if closeness > -np.inf else NOWHERE, large

    def _correction(self, landmark: Landmark) -> float:
        """log |root| for the map's Jacobian, and log 1/(G − k)! for the random order of the G − k spare components."""
        spare = self.target.engine.n_components - landmark.clusters.memberships.shape[1]
        return landmark.log_det - math.lgamma(spare + 1)

    def _can_return(self, new: np.ndarray, z: np.ndarray, there: int) -> bool:
        """Whether a jump from `new` would start at the landmark `there`, with the same order and signs."""
        nearest, large = self._locate(z)
        aligned = new.copy()
        self.target.engine.align(aligned, self.landmarks[there].clusters.reference)
        return nearest == there and np.array_equal(large, np.arange(large.size)) and np.array_equal(aligned, new)
