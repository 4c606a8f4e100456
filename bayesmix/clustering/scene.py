"""The rows on which the gaps between groups are measured.

A row that lacks the cells which tell two groups apart could be in either, yet it does not lie between them. So gaps are
measured on the pilot rows with their missing cells drawn from the model, and a row with no cell at all is not counted.
"""

from typing import NamedTuple

import numpy as np

from bayesmix.data.columns import select
from bayesmix.data.inputs import Part, Sparse
from bayesmix.em.starts import principal_components
from bayesmix.em.sweep import Rows
from bayesmix.estimates.estimate import Estimate


class Scene(NamedTuple):
    points: np.ndarray  # (rows, axes) in a space that no column's units affect
    completed: Rows | None  # the same rows as the engine reads them, if any cell was missing

    @classmethod
    def of(cls, estimate: Estimate) -> "Scene":
        engine, completed = estimate.engine, _completed(estimate)
        part = completed or estimate.table.pilot
        features = [encoder.features(part.cells) for block in engine.blocks for encoder in block.encoders]
        return cls(principal_components(features, part.weight)[0], engine.encode(part) if completed else None)


def _completed(estimate: Estimate) -> Part | None:
    """None if no cell is missing."""
    pilot, rng = estimate.table.pilot, np.random.default_rng(0)
    if isinstance(pilot.cells, Sparse):
        lacking = np.isnan(pilot.cells.matrix.data).any()
        return pilot._replace(cells=pilot.cells._replace(matrix=estimate.filled(pilot, rng))) if lacking else None
    missing = select(pilot.cells, estimate.table.columns).isna().to_numpy()
    if not missing.any():
        return None
    return Part(estimate.filled(pilot, rng), pilot.weight * ~missing.all(axis=1), pilot.label)
