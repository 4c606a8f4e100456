"""Columns that add nothing to the others, and the reason to give for leaving each out."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from bayesmix._support.checks import listing
from bayesmix.data.columns import Columns, frame_of, numbers
from bayesmix.data.table import Table

UNLIKE_ROWS = 20  # With fewer rows outside their commonest level, two columns could agree by chance.


def unusable(table: Table) -> dict[Hashable, str]:
    """Columns that say nothing of which rows are alike, each with the reason."""
    if table.sparse:
        return {}
    counts = frame_of(table.pilot.cells)[list(table.columns)].nunique()
    return {column: ("it has no values", "it is constant")[n] + _where(table) for column, n in counts.items() if n < 2}


def _where(table: Table) -> str:
    return "" if table.pilot_is_whole else " in a sample of the rows"


def recoded(table: Table, columns: Columns) -> dict[Hashable, str]:
    """Columns whose levels are another's under other names, such as a label beside its code.

    They would agree within every level, and so make a cluster of each.
    """
    first: dict[bytes, Hashable] = {}
    found: dict[Hashable, str] = {}
    for column in sorted(columns, key=str):
        codes = pd.factorize(frame_of(table.pilot.cells)[column])[0]
        sizes = np.bincount(codes[codes >= 0])
        original = first.setdefault(codes.tobytes(), column)
        if original != column and sizes.sum() - sizes.max() >= UNLIKE_ROWS:
            found[column] = f"it repeats {original!r}{_where(table)}"
    return found if len(table.columns) - len(found) > 1 else {}


def redundant(table: Table, measurements: Columns) -> dict[Hashable, str]:
    """Measurements that are exact combinations of others, such as a total. No full covariance exists with them."""
    found: dict[Hashable, str] = {}
    if len(measurements) < 2:
        return found
    missing = dict(zip(measurements, np.isnan(numbers(table.pilot.cells, measurements)).sum(axis=0), strict=True))
    kept = sorted(measurements, key=lambda column: (missing[column], str(column)))  # Of those alike, the last goes.
    x = pd.DataFrame(numbers(table.pilot.cells, tuple(kept))).dropna().to_numpy()
    while 1 < len(kept) < len(x) / 2 and np.ptp(x, axis=0).all():
        spread, axes = np.linalg.eigh(np.corrcoef(x, rowvar=False))
        if spread[0] > 1e-10:
            break
        *others, last = np.flatnonzero(np.abs(axes[:, 0]) > 1e-4)
        found[kept[last]] = f"it is an exact combination of {listing(kept[j] for j in others)}{_where(table)}"
        x = np.delete(x, last, axis=1)
        del kept[last]
    return found
