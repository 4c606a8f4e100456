"""The rows on which the models for a large table are chosen, and the wild ones among them."""

import numpy as np

from bayesmix.clustering.reading import QUANTITIES, Kind, Reading
from bayesmix.data.columns import numbers
from bayesmix.data.table import Table
from bayesmix.data.wild import MOST_WILD, with_wild_rows

RUINOUS = 100  # times the others' range. Nearer than that, a component of their own takes care of wild values.


def to_explore(table: Table, reading: Reading, share: float) -> Table:
    """The pilot and then the wildest rows that it missed, with this share of their weights."""
    if table.pilot_is_whole and table.in_memory and share == 1:
        return table
    rows = with_wild_rows(table, reading.of(*QUANTITIES))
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
