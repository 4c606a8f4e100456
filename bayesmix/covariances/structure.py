"""Covariance structures by name, as maps from cells to shared parameters.

A cell is a component, or in location models a pair of a component (group) and a location.
"""

from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from bayesmix._support.checks import one_of
from bayesmix.covariances.variances import IDENTITY, ROTATION, TRIANGLE

EIGEN = ("EII", "VII", "EEI", "VEI", "EVI", "VVI", "EEE", "VEE", "EVE", "VVE", "EEV", "VEV", "EVV", "VVV")
CHOLESKY = ("EE", "VE", "EV", "VV")
FACTOR = ("CCCC", "CCUC", "CCCU", "CCUU", "CUCU", "CUUU", "UCCC", "UCUC", "UCCU", "UCUU", "UUCU", "UUUU")
SHORT_FACTOR = {"CCC": "CCCC", "CUC": "CCUC", "CCU": "CCCU", "CUU": "CUUU"}
SHORT_FACTOR |= {"U" + short[1:]: "U" + name[1:] for short, name in SHORT_FACTOR.items()}

_TIES = {"I": "identity", "E": "none", "C": "none", "V": "group", "U": "group"}
_BY_GROUP, _BY_LOCATION = ("group", "both", "additive"), ("location", "both", "additive")


class Ties(NamedTuple):
    scales: tuple[int, int]  # distinct covariances: (groups or 1, locations or 1)
    bases: tuple[int, int]  # distinct triangles or rotations, likewise
    scale_of: np.ndarray  # (groups, locations)
    basis_of: np.ndarray  # (scales,)
    volume_of: np.ndarray  # (terms, scales)
    shape_of: np.ndarray  # (terms, scales)


@dataclass(frozen=True)
class Structure:
    """What the volume, shape and orientation vary by: "none", "group", "location", "both" or "additive"."""

    volume: str
    shape: str  # or "identity"
    orientation: str  # or "identity"
    ordered: bool = False  # The orientation is a unit triangle in column order, as for time courses.
    bands: int | None = None

    @classmethod
    def eigen(cls, name: str) -> "Structure":
        return _EIGEN[one_of("covariance", name, _EIGEN)]

    @classmethod
    def cholesky(cls, name: str, bands: int | None, isotropic: bool) -> "Structure":
        triangle, variances = (_TIES[letter] for letter in one_of("covariance", name, CHOLESKY))
        return cls(variances, "identity" if isotropic else variances, triangle, True, bands)

    @classmethod
    def factor_noise(cls, name: str) -> "Structure":
        return cls(_TIES[name[2]], "identity" if name[3] == "C" else _TIES[name[1]], "identity")

    def kind(self, p: int) -> int:
        """A shape and an orientation that are tied alike span every matrix of unit determinant, as triangles do."""
        if self.orientation == "identity" or p == 1 or self.bands == 0:
            return IDENTITY
        return TRIANGLE if self.ordered or self.shape == self.orientation else ROTATION

    def n_bands(self, p: int) -> int:
        """How many sub-diagonals of R are free."""
        return 0 if self.kind(p) == IDENTITY else p - 1 if self.bands is None else min(self.bands, p - 1)

    def equivariant(self, p: int) -> bool:
        """Whether rescaling a column maps the structure onto itself."""
        return self.shape != "identity" and self.kind(p) != ROTATION

    def ties(self, groups: int, locations: int = 1) -> Ties:
        return _ties(self, groups, locations)

    def n_parameters(self, p: int, groups: int, locations: int = 1) -> int:
        """Each distinct volume counts 1, each shape p − 1, and each orientation the entries in its bands."""
        sets = {"identity": 0, "none": 1, "group": groups, "location": locations, "both": groups * locations}
        sets["additive"] = groups + locations - 1
        bands = self.n_bands(p)
        axes = bands * p - bands * (bands + 1) // 2
        return sets[self.volume] + sets[self.shape] * (p - 1) + sets[self.orientation] * axes

    def variance_directions(self, p: int, groups: int, locations: int = 1) -> Any:
        """A sparse matrix whose columns span the changes of the log variances that keep the ties."""
        from scipy import sparse

        ties = self.ties(groups, locations)
        if self.volume == self.shape:
            return sparse.kron(indicators(ties.volume_of), sparse.eye_array(p))
        zero_sum = (
            sparse.vstack([sparse.eye_array(p - 1, format="csr"), -np.ones((1, p - 1))]) if p > 1 else np.ones((1, 0))
        )
        volumes = sparse.kron(indicators(ties.volume_of), sparse.coo_array(np.ones((p, 1))))
        return (
            sparse.hstack([volumes, sparse.kron(indicators(ties.shape_of), zero_sum)])
            if len(ties.shape_of)
            else volumes
        )


_EIGEN = {name: Structure(*(_TIES[letter] for letter in name.ljust(3, "I"))) for name in (*EIGEN, "E", "V")}  # type: ignore[arg-type]


def indicators(owners: np.ndarray) -> np.ndarray:
    """Linearly independent 0/1 columns for the sets of each term, of which there are one or two."""
    return np.hstack([np.eye(owner.max() + 1)[owner][:, min(term, 1) :] for term, owner in enumerate(owners)])


@cache
def _ties(structure: Structure, groups: int, locations: int) -> Ties:
    """Number the distinct covariances, and map each to its axes, volume and shape."""

    def extent(*ties: str) -> tuple[int, int]:
        return groups if set(ties) & set(_BY_GROUP) else 1, locations if set(ties) & set(_BY_LOCATION) else 1

    def owner(distinct: tuple[int, int], within: tuple[int, int]) -> np.ndarray:
        return np.broadcast_to(np.arange(distinct[0] * distinct[1]).reshape(distinct), within).copy()

    def terms(tie: str) -> np.ndarray:
        parts = {"identity": (), "additive": ("group", "location")}.get(tie, (tie,))
        return np.array([owner(extent(part), scales) for part in parts], np.int64).reshape(-1, scales[0] * scales[1])

    scales = extent(structure.volume, structure.shape, structure.orientation)
    bases = extent(structure.orientation)
    scale_of = owner(scales, (groups, locations))
    basis_of = owner(bases, scales).ravel()
    return Ties(scales, bases, scale_of, basis_of, terms(structure.volume), terms(structure.shape))
