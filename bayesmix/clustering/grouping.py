"""An estimate whose components are gathered into clusters, and what that makes of rows."""

from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesmix.blocks.profile import Profile, merged
from bayesmix.data.columns import Columns, counts, is_numeric, level_codes, numbers
from bayesmix.data.inputs import Cells, Part
from bayesmix.em.engine import NOISE, Engine
from bayesmix.estimates.estimate import Estimate

SURE = 0.8
UNSEEN = 0.1  # of a row. A cluster that has less of a column has no average there.


class Totals(NamedTuple):
    """Weighted sums over all rows."""

    sizes: np.ndarray  # (clusters and noise,) by each row's most probable cluster
    doubtful: float  # rows that have no cluster as probable as SURE
    sums: np.ndarray  # (clusters, features), by probability
    seen: np.ndarray  # (clusters, features): the weight of the rows that have the feature's column


class Features(NamedTuple):
    """What clusters are described by: the means of numbers and of counts, and the shares of levels."""

    numeric: Columns
    counted: Columns
    categorical: Columns
    levels: list[tuple[Any, ...]]

    @classmethod
    def of(cls, estimate: Estimate) -> "Features":
        table, kinds = estimate.table, estimate.column_kinds
        encoders = [encoder for block in estimate.engine.blocks for encoder in block.encoders]
        ordered = {column for encoder in encoders if encoder.ordered for column in encoder.columns}
        kinds |= {column: "numeric" for column in ordered if is_numeric(table.dtypes[column])}
        numeric, counted, categorical = (
            tuple(column for column in kinds if kinds[column] == kind) for kind in ("numeric", "count", "categorical")
        )
        return cls(numeric, counted, categorical, [table.levels(column) for column in categorical])

    def totals(self, cells: Cells, members: np.ndarray) -> np.ndarray:
        """`Totals.sums` and `Totals.seen` as (2, clusters, features), for weighted memberships (rows, clusters)."""
        pieces = []
        if self.numeric:
            x = numbers(cells, self.numeric)
            pieces.append([members.T @ np.nan_to_num(x), members.T @ ~np.isnan(x)])
        if self.counted:
            values, lost = counts(cells, self.counted).copy(), counts(cells, self.counted).copy()
            lost.data, values.data = np.isnan(values.data).astype(float), np.nan_to_num(values.data)
            pieces.append([members.T @ values, members.sum(axis=0)[:, None] - members.T @ lost])
        for column, levels in zip(self.categorical, self.levels, strict=True):
            code = level_codes(cells, column, levels)
            seen = ~np.isnan(code)
            sums = np.array([np.bincount(code[seen].astype(int), own, len(levels)) for own in members[seen].T])
            pieces.append([sums, np.broadcast_to(sums.sum(axis=1, keepdims=True), sums.shape)])
        return np.concatenate(pieces, axis=-1)


class Grouping:
    """`owners` has the cluster of each component, and `NOISE` for those that hold noise."""

    def __init__(self, estimate: Estimate, owners: np.ndarray) -> None:
        self.estimate, self.owners, self.n_clusters = estimate, owners, int(owners.max()) + 1
        self.names = pd.Index([*range(self.n_clusters), *[NOISE] * (NOISE in owners)], name="cluster")
        self._belongs = (owners[:, None] == self.names.to_numpy()).astype(np.float64)  # (components, clusters)

    def summed(self, z: np.ndarray) -> np.ndarray:
        """Responsibilities (..., components and noise) as (..., clusters and noise)."""
        return self.estimate.engine.by_class(z) @ self._belongs

    def pilot_members(self) -> np.ndarray:
        """(clusters, pilot rows): whether each cluster is the row's most probable."""
        return self.summed(self.estimate.memberships()).argmax(axis=1) == np.arange(self.n_clusters)[:, None]

    def probabilities(self, data: Any) -> pd.DataFrame:
        return self.estimate.by_draws(data, partial(_probabilities, self.estimate.engine, self._belongs, self.names))

    def labels(self, data: Any) -> pd.Series:
        return self.estimate.by_draws(data, partial(_labels, self.estimate.engine, self._belongs, self.names))

    @cached_property
    def totals(self) -> Totals:
        estimate = self.estimate
        of_part = partial(_totals, estimate.engine, estimate.theta, self._belongs, Features.of(estimate))
        sizes, doubtful, sums, seen = map(sum, zip(*estimate.table.map(of_part), strict=True))
        return Totals(sizes, doubtful, sums[: self.n_clusters], seen[: self.n_clusters])  # type: ignore[arg-type, index]

    @cached_property
    def profiles(self) -> list[Profile]:
        """Averages of the rows, and not the model's parameters, so a cluster may have any number of components."""
        table, features = self.estimate.table, Features.of(self.estimate)
        seen = np.where(self.totals.seen > UNSEEN * table.row_weight, self.totals.seen, np.nan)
        averages = (self.totals.sums / seen)[None]
        means, rates, shares = np.split(averages, np.cumsum([len(features.numeric), len(features.counted)]), axis=-1)
        found = []
        if features.numeric:
            whole = table.moments(features.numeric)
            standard = (means - whole.mean) / np.sqrt(whole.variance)
            found.append(Profile.by_column("mean", features.numeric, means, standard))
        if features.counted:
            found.append(Profile.by_column("rate", features.counted, rates))
        if features.categorical:
            found.append(Profile.by_level(features.categorical, features.levels, shares))
        return merged(found, table.columns)


def _probabilities(
    engine: Engine, belongs: np.ndarray, names: pd.Index, part: Part, _: np.ndarray, z: np.ndarray
) -> pd.DataFrame:
    return pd.DataFrame(np.minimum(engine.by_class(z.mean(axis=0)) @ belongs, 1), part.cells.index, names)


def _labels(
    engine: Engine, belongs: np.ndarray, names: pd.Index, part: Part, _: np.ndarray, z: np.ndarray
) -> pd.Series:
    best = (engine.by_class(z.mean(axis=0)) @ belongs).argmax(axis=1)
    return pd.Series(names[best], part.cells.index, name="cluster")


def _totals(engine: Engine, theta: np.ndarray, belongs: np.ndarray, features: Features, part: Part) -> Totals:
    z = engine.by_class(engine.evaluate(theta, engine.encode(part))[1]) @ belongs
    sizes = np.bincount(z.argmax(axis=1), part.weight, z.shape[1])
    doubtful = float(part.weight @ (z.max(axis=1) < SURE))
    return Totals(sizes, doubtful, *features.totals(part.cells, z * part.weight[:, None]))
