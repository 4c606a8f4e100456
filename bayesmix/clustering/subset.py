"""The rows on which the models for a large table are chosen."""

from functools import partial

import numpy as np

from bayesmix.clustering.reading import Kind, Reading
from bayesmix.data.columns import Columns, numbers
from bayesmix.data.inputs import Part, join
from bayesmix.data.table import Table

MOST_WILD = 5  # enough to call for noise or long tails, and too few to be a cluster


def to_explore(table: Table, reading: Reading, share: float) -> Table:
    """The pilot and then the wildest rows that it missed, with this share of their weights.

    A model that was chosen without a wild row has no room for it, and would stretch its components to reach it.
    """
    if table.pilot_is_whole and table.in_memory and share == 1:
        return table
    rows, columns = table.pilot, reading.of(Kind.MEASUREMENT, Kind.COUNT)
    if columns and not (table.pilot_is_whole or table.sparse):
        seen = numbers(rows.cells, columns)
        wildest = partial(_wildest, columns, np.nanmin(seen, axis=0), np.nanmax(seen, axis=0))
        if found := [part for part in table.map(wildest) if len(part.weight)]:
            rows = join([rows, wildest(join(found))])
    return table.of_rows(rows._replace(weight=share * rows.weight))


def _wildest(columns: Columns, low: np.ndarray, high: np.ndarray, part: Part) -> Part:
    """The rows that lie farthest outside the range (columns,) from low to high, and by more than its width."""
    x = numbers(part.cells, columns)
    widths_out = np.fmax.reduce(np.maximum(low - x, x - high) / (high - low), axis=1)
    wild = np.flatnonzero((widths_out > 1) & (part.weight > 0))
    return part.take(wild[np.argsort(-widths_out[wild], kind="stable")[:MOST_WILD]])
