"""How far two groups of rows are from being one cluster.

Two groups are apart if few rows lie between them. That shows as a valley in the density, or, where one group is much
tighter than the other and so leaves no valley, as hardly any rows that could belong to either.
"""

from typing import NamedTuple

import numpy as np

SMOOTHING = 0.35  # of a group's standard deviation
CLEAR = 0.375  # the valley between two equal normals that are nearly 4 standard deviations apart
# Cutting a flat density in two gives a valley times overlap of 0.1 or more, so it takes less to show a gap.
# Two equal normals reach it at about 3 standard deviations.
TOUCHING = 0.09
UNLIKE = 1.5  # A group so many times tighter than its neighbour stands out against it, and may overlap so much more.


class Gap(NamedTuple):
    valley: float  # the lowest density between the groups, over the lower peak
    overlap: float  # Σ min(z_A, z_B), over the size of the smaller group
    contrast: float  # the larger standard deviation over the smaller, along the line between the groups
    error: float = 0.0  # the valley's standard error

    @property
    def unlike(self) -> bool:
        return self.contrast > UNLIKE

    @property
    def closeness(self) -> float:
        """Below 1 the groups are apart.

        EM cuts a flat density where chance left a dip, so a valley is taken to be one standard error shallower. And it
        counts only so far, since whole numbers have one after each value.
        """
        valley = min(max(self.valley + self.error, CLEAR), 1)
        return valley * self.overlap / (TOUCHING * (UNLIKE if self.unlike else 1))

    @property
    def apart(self) -> bool:
        return self.closeness < 1

    @property
    def clear(self) -> bool:
        """Anyone would see two groups."""
        return self.valley < CLEAR and self.overlap < TOUCHING


def gap(points: np.ndarray, first: np.ndarray, second: np.ndarray) -> Gap:
    """`first` and `second` (rows,) are the weights that the rows have in each group."""
    involved = first + second > 1e-6 * (first + second).max()
    points, members = points[involved], np.array([first[involved], second[involved]]) + 1e-300
    overlap = members.min(axis=0).sum() / members.sum(axis=1).min()
    position = _discriminant(points, members)
    shares = members / members.sum(axis=1, keepdims=True)
    centres = shares @ position
    deviations = np.sqrt((shares * (position - centres[:, None]) ** 2).sum(axis=1))
    deviations += 3e-3 * (centres[1] - centres[0]) + 1e-300  # A group may lie on one point.
    valley, error = _valley(position, members, centres, SMOOTHING * deviations) if centres[1] > centres[0] else (1, 0)
    return Gap(float(valley), float(overlap), float(deviations.max() / deviations.min()), float(error))


def _discriminant(points: np.ndarray, members: np.ndarray) -> np.ndarray:
    """Each row's position along Fisher's direction S⁻¹(m₂ − m₁), for members (2, rows).

    Any two groups could be parted with as many axes p as rows n, so S gets a ridge of (p / n)² of its mean variance.
    """
    n, p = points.shape
    means = members @ points / members.sum(axis=1, keepdims=True)
    scatter = sum(((points - mean).T * own) @ (points - mean) for mean, own in zip(means, members, strict=True))
    ridge = (p / n) ** 2 * np.trace(scatter) / p + 1e-9 * members.sum()
    return points @ np.linalg.solve(scatter + ridge * np.eye(p), means[1] - means[0])


def _valley(position: np.ndarray, members: np.ndarray, centres: np.ndarray, widths: np.ndarray) -> tuple[float, float]:
    """The valley and its standard error, on a grid from one group's centre to the other's.

    The density is a kernel estimate Σ w k over the rows, with the variance Σ w k².
    """
    distance = np.linspace(centres[0], centres[1], 25)[:, None] - position
    kernels = [np.exp(-0.5 * (distance / width) ** 2) / width for width in widths]
    density = kernels[0] @ members[0] + kernels[1] @ members[1] + 1e-300
    peak = np.minimum(np.maximum.accumulate(density), np.maximum.accumulate(density[::-1])[::-1])
    lowest = np.argmin(density / peak)
    variance = kernels[0][lowest] ** 2 @ members[0] + kernels[1][lowest] ** 2 @ members[1]
    return density[lowest] / peak[lowest], np.sqrt(variance) / peak[lowest]
