"""The rows on which the models for a large table are chosen, and the wild ones among them."""

from functools import partial

import numpy as np

from bayesmix.clustering.reading import Kind, Reading
from bayesmix.data.columns import Columns, numbers
from bayesmix.data.inputs import Part, join
from bayesmix.data.table import Table

MOST_WILD = 5  # enough to call for noise or long tails, and too few to be a cluster
RUINOUS = 100  # times the others' range. Nearer than that, a component of their own takes care of wild values.


def to_explore(table: Table, reading: Reading, share: float) -> Table:
    """The pilot and then the wildest rows that it missed, with this share of their weights.

    A model that was chosen without a wild row has no room for it, and would stretch its components to reach it.
    """
    if table.pilot_is_whole and table.in_memory and share == 1:
        return table
    rows, columns = table.pilot, reading.of(Kind.MEASUREMENT, Kind.CENSORED, Kind.AMOUNT, Kind.COUNT)
    if columns and not (table.pilot_is_whole or table.sparse):
        seen = numbers(rows.cells, columns)
        wildest = partial(_wildest, columns, np.nanmin(seen, axis=0), np.nanmax(seen, axis=0))
        if found := [part for part in table.map(wildest) if len(part.weight)]:
            rows = join([rows, wildest(join(found))])
    return table.of_rows(rows._replace(weight=share * rows.weight))


def too_wild(sample: Table, reading: Reading) -> list[str]:
    """A note on each censored column with a value that swamps the others, since its model has no heavy tails."""
    notes = []
    for column in reading.of(Kind.CENSORED):
        x = numbers(sample.pilot.cells, (column,))
        values = np.unique(x[~np.isnan(x)])
        if len(values) <= 2 * MOST_WILD + 1:
            continue
        low, high = values[MOST_WILD], values[-1 - MOST_WILD]
        beyond, wildest = max((low - values[0], values[0]), (values[-1] - high, values[-1]))
        if beyond > RUINOUS * (high - low):
            notes.append(
                f"the value {wildest:.12g} in column {column!r} lies so far from the others that it can hide the "
                "clusters; correct it, or set it to NaN"
            )
    return notes


def _wildest(columns: Columns, low: np.ndarray, high: np.ndarray, part: Part) -> Part:
    """The rows that lie farthest outside the range (columns,) from low to high, and by more than its width."""
    x = numbers(part.cells, columns)
    widths_out = np.fmax.reduce(np.maximum(low - x, x - high) / (high - low), axis=1)
    wild = np.flatnonzero((widths_out > 1) & (part.weight > 0))
    return part.take(wild[np.argsort(-widths_out[wild], kind="stable")[:MOST_WILD]])
