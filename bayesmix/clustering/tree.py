"""A fit's components, joined pair by pair into ever fewer clusters."""

import math
from functools import cache
from itertools import combinations
from typing import NamedTuple

import numpy as np

from bayesmix.clustering.gaps import Gap, gap
from bayesmix.clustering.scene import Scene
from bayesmix.em.engine import NOISE
from bayesmix.estimates.estimate import Estimate

Group = tuple[int, ...]
SCATTERED = 0.05  # A component with a larger share of the rows is never wild.


class Join(NamedTuple):
    first: Group
    second: Group
    gap: Gap


class Tree(NamedTuple):
    """Components that hold only wild rows are no part of it: they are noise."""

    sizes: np.ndarray  # (components and noise,) the share of the rows in each
    leaves: Group
    joins: tuple[Join, ...]  # the closest pair first

    @classmethod
    def of(cls, estimate: Estimate, least: int = 1, scene: Scene | None = None) -> "Tree":
        """If fewer than `least` components would be left, the largest are kept, however wild.

        The draws of a posterior may share one `scene`.
        """
        engine, table = estimate.engine, estimate.table
        members = engine.by_class(estimate.memberships()).T * table.pilot.weight
        sizes, n_components = members.sum(axis=1) / members.sum(), len(members) - bool(engine.noise)
        if n_components == 1:
            return cls(sizes, (0,), ())
        points, completed = scene or Scene.of(estimate)
        if completed is not None:
            members = engine.by_class(engine.evaluate(estimate.theta, completed)[1]).T * completed.weight
        wild = [not table.classes and _wild(points, members, g, table.n) for g in range(n_components)]
        ranking = sorted(range(n_components), key=lambda g: (wild[g], -sizes[g]))
        leaves = tuple(sorted(ranking[: max(wild.count(False), least)]))
        return cls(sizes, leaves, _joins(points, members, leaves))

    @property
    def n_clusters(self) -> int:
        """What remains when groups are joined until all are apart."""
        apart = [join.gap.apart for join in self.joins]
        return len(self.leaves) - [*apart, True].index(True)

    def smallest(self, n_clusters: int) -> float:
        """The share of the rows in the smallest of so many clusters."""
        return float(self.sizes[self.owners(n_clusters) == n_clusters - 1].sum())

    def narrowest(self, n_clusters: int) -> Gap:
        """The gap between the closest two of so many clusters."""
        return self.joins[len(self.leaves) - n_clusters].gap if n_clusters > 1 else Gap(math.nan, math.nan, math.nan)

    def owners(self, n_clusters: int) -> np.ndarray:
        """The cluster of each component, numbered from the largest, and `NOISE` for noise."""
        groups: list[Group] = [(g,) for g in self.leaves]
        for first, second, _ in self.joins[: len(groups) - n_clusters]:
            groups = [group for group in groups if group not in (first, second)] + [first + second]
        groups.sort(key=lambda group: (-self.sizes[list(group)].sum().round(4), min(group)))
        owners = np.full(len(self.sizes), NOISE)
        for number, group in enumerate(groups):
            owners[list(group)] = number
        return owners


def _joins(points: np.ndarray, members: np.ndarray, leaves: Group) -> tuple[Join, ...]:
    """Gaps are measured anew between the joined groups, so a component that lies between two cannot unite them."""

    @cache
    def between(first: Group, second: Group) -> Join:
        return Join(first, second, gap(points, members[list(first)].sum(axis=0), members[list(second)].sum(axis=0)))

    groups: list[Group] = [(g,) for g in leaves]
    joins = []
    while len(groups) > 1:
        pairs = (between(*pair) for pair in combinations(groups, 2))
        closest = max(pairs, key=lambda join: (round(join.gap.closeness, 6), join.gap.overlap))
        groups = [group for group in groups if group not in closest[:2]] + [closest.first + closest.second]
        joins.append(closest)
    return tuple(joins)


def _wild(points: np.ndarray, members: np.ndarray, g: int, n: float) -> bool:
    """Whether component g holds a mere handful of the n rows, or few that are more scattered than all the others."""
    share = members[g].sum() / members.sum()
    handful = min(max(5, 0.4 * math.sqrt(n)), n / 10)
    if share * n < handful:
        return True
    others = members.sum(axis=0) - members[g]
    return bool(share < SCATTERED and _variance(points, members[g]) > _variance(points, others))


def _variance(points: np.ndarray, weight: np.ndarray) -> float:
    """The mean squared distance of the rows from their centre."""
    centre = np.average(points, axis=0, weights=weight)
    return float(np.average(((points - centre) ** 2).sum(axis=1), weights=weight))
