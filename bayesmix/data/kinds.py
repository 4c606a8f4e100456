"""Which columns are measurements, categories or counts, where the user has not said."""

from collections.abc import Hashable

import numpy as np
import pandas as pd

from bayesmix.data.columns import Columns, frame_of, is_numeric, numbers
from bayesmix.data.table import Table

FEW_VALUES = 5


def categorical_columns(table: Table, declared: Columns | None = None) -> Columns:
    """Text, booleans and pandas categoricals, with the `declared` columns or else numbers that look like codes."""
    table.require(declared or (), "categorical")

    def categorical(column: Hashable) -> bool:
        if column in (declared or ()):
            return True
        return declared is None and _codes(table, column) if is_numeric(table.dtypes[column]) else _text(table, column)

    return table.cached(("categorical", declared), lambda: tuple(filter(categorical, table.columns)))


def _codes(table: Table, column: Hashable) -> bool:
    """Whole numbers with a few values that repeat: a normal component would collapse onto one of them."""
    values = numbers(table.pilot.cells, (column,))[:, 0]
    seen = np.unique(values[~np.isnan(values)])
    return 0 < len(seen) <= min(FEW_VALUES, table.n / 3) and bool((seen == np.round(seen)).all())


def _text(table: Table, column: Hashable) -> bool:
    """False for dates, and for numbers held as text: reading those as numbers reports any stray word among them."""
    dtype = table.dtypes[column]
    if isinstance(dtype, pd.CategoricalDtype):
        return True
    if getattr(dtype, "kind", "O") in "mMc":
        return False
    values = pd.Series(frame_of(table.pilot.cells)[column].dropna().unique(), dtype=object)
    parsed = pd.to_numeric(values, errors="coerce").notna().sum()
    return not (parsed > FEW_VALUES and parsed > len(values) / 2)


def looks_like_counts(table: Table) -> bool:
    """A sparse matrix, or whole numbers of which many are zero and some go beyond a rating scale."""
    if table.sparse or not all(map(is_numeric, table.dtypes.values())):
        return table.sparse
    cells = numbers(table.pilot.cells, table.columns)
    values = cells[~np.isnan(cells)]
    whole = values.size > 0 and (values >= 0).all() and (values == np.round(values)).all()
    return bool(whole and (values == 0).mean() > 0.25 and values.max() > FEW_VALUES and not _has_flags(cells))


def _has_flags(values: np.ndarray) -> bool:
    """Yes-or-no columns beside a measurement are a mixed table, however many zeros they hold."""
    return bool(((values == 0) | (values == 1) | np.isnan(values)).all(axis=0).mean() > 0.5)
