"""Categories with so many levels that they would hide clusters, and which go with no other column.

For each component, BIC charges a column of L levels (L − 1) log n, however useless it is. With 50 states in 200 rows,
that is more than a plain cluster gains.
"""

from collections.abc import Hashable
from functools import cache, partial

import numpy as np
import pandas as pd

from bayesmix.clustering.reading import QUANTITIES, SCALE_POINTS, Kind, Reading
from bayesmix.data.columns import Columns, frame_of, numbers
from bayesmix.data.table import Table

HIDING = 0.1  # nats a row, about what two equal normals gain over one when 3.5 standard deviations apart
BINS = 5  # into which a quantity is cut, to cross it with a category
ERRORS = 3


def too_fine(table: Table, reading: Reading, declared: Columns, keep: Columns) -> dict[Hashable, str]:
    """Those that cost a component more than `HIDING`, each with the reason for leaving it out.

    Pearson's χ² of independent columns has the mean d, its degrees of freedom, and the variance 2d. A column stays if
    χ² − d repays its charge against any one other, or is beyond chance when summed over all of them.
    """
    weight, found = table.pilot.weight, dict[Hashable, str]()
    n, binned = weight.sum(), cache(partial(_binned, table, reading))
    for column in (own for own in reading.of(Kind.NOMINAL) if own not in (*declared, *keep)):
        n_levels = len(table.levels(column))
        charge = (n_levels - 1) * np.log(n)
        if n_levels <= SCALE_POINTS or charge < 2 * n * HIDING or len(table.columns) == 1:
            continue
        tests = [_pearson(binned(column), binned(other), weight) for other in table.columns if other != column]
        statistic, freedom = np.transpose(tests)
        excess = statistic - freedom
        if excess.max() < charge and excess.sum() < ERRORS * np.sqrt(2 * freedom.sum()):
            found[column] = (
                f"its {n_levels:,} levels go with no other column, and so many would hide clusters; "
                "merge them, or name it in categorical= to keep it"
            )
    return found if len(found) < len(table.columns) else {}


def _binned(table: Table, reading: Reading, column: Hashable) -> np.ndarray:
    """Each pilot row's level, or its part of the sorted numbers, counted from 0. Missing cells are one more."""
    values = frame_of(table.pilot.cells)[column]
    if reading.kinds[column] in QUANTITIES:
        values = np.ceil(BINS * pd.Series(numbers(table.pilot.cells, (column,))[:, 0]).rank(pct=True))
    return pd.factorize(values, use_na_sentinel=False)[0]


def _pearson(first: np.ndarray, second: np.ndarray, weight: np.ndarray) -> tuple[float, int]:
    """χ² of two columns' levels (rows,), and its degrees of freedom."""
    counts = np.zeros((first.max() + 1, second.max() + 1))
    np.add.at(counts, (first, second), weight)
    expected = np.outer(counts.sum(axis=1), counts.sum(axis=0)) / weight.sum()
    return ((counts - expected) ** 2 / expected).sum(), first.max() * second.max()
