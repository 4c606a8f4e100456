"""The few rows of a large table that lie far outside its pilot.

A model that was chosen without such a row has no room for it, and would stretch its components to reach it.
"""

from functools import partial

import numpy as np

from bayesmix.data.columns import Columns, numbers
from bayesmix.data.inputs import Part, join
from bayesmix.data.table import Table

MOST_WILD = 5  # enough to call for noise or long tails, and too few to be a cluster


def with_wild_rows(table: Table, columns: Columns | None = None) -> Part:
    """The pilot, and then the wildest rows that it missed in these columns, or in all the numeric ones.

    Seeking them takes a pass. It is not done in a sparse matrix, nor among subjects with several rows.
    """
    columns = table.numeric_columns if columns is None else columns
    if not columns or table.pilot_is_whole or table.sparse or table.roles.group is not None:
        return table.pilot

    def seek() -> Part:
        seen = numbers(table.pilot.cells, columns)
        wildest = partial(_wildest, columns, np.fmin.reduce(seen), np.fmax.reduce(seen))
        found = [part for part in table.map(wildest) if len(part.weight)]
        return join([table.pilot, wildest(join(found))]) if found else table.pilot

    return table.cached(("wild", columns), seek)


def _wildest(columns: Columns, low: np.ndarray, high: np.ndarray, part: Part) -> Part:
    """The rows that lie farthest outside the range (columns,) from low to high, and by more than its width."""
    x, width = numbers(part.cells, columns), np.where(high > low, high - low, np.nan)
    widths_out = np.fmax.reduce(np.maximum(low - x, x - high) / width, axis=1)
    wild = np.flatnonzero((widths_out > 1) & (part.weight > 0))
    return part.take(wild[np.argsort(-widths_out[wild], kind="stable")[:MOST_WILD]])
