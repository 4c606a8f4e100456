"""Which columns are measurements, categories or counts, where the user has not said."""

import math
from collections.abc import Hashable
from fractions import Fraction
from typing import Any

import numpy as np
import pandas as pd

from bayesmix.data.columns import Columns, frame_of, is_numeric, numbers
from bayesmix.data.table import Table

FEW_VALUES = 5
LONGEST_TALLY = 100  # With more rows than this, their number alone is enough for any default.
LARGEST_COUNT = 10**7


def categorical_columns(table: Table, declared: Columns | None = None) -> Columns:
    """Text, booleans and pandas categoricals, with the `declared` columns or else numbers that look like codes."""
    table.require(declared or (), "categorical")

    def categorical(column: Hashable) -> bool:
        if declared is not None and (column in declared or is_numeric(table.dtypes[column])):
            return column in declared
        return table.summary("categorical", (column,), lambda: _seems_categorical(table, column))

    return table.cached(("categorical", declared), lambda: tuple(filter(categorical, table.columns)))


def _seems_categorical(table: Table, column: Hashable) -> bool:
    values = frame_of(table.pilot.cells)[column]
    return are_categories(values, table.dtypes[column], n_observations(table))


def are_categories(values: pd.Series, dtype: Any, n: float) -> bool:
    """Whether a column of this type, with these values among n observations, holds categories."""
    if isinstance(dtype, pd.CategoricalDtype):
        return True
    if getattr(dtype, "kind", "O") in "mMc":
        return False
    seen = pd.Series(values.dropna().unique(), dtype=object)
    if is_numeric(dtype):
        # Whole numbers with a few values that repeat: a normal component would collapse onto one of them.
        return 0 < len(seen) <= min(FEW_VALUES, n / 3) and all(float(value).is_integer() for value in seen)
    # Numbers held as text are numbers, and reading them so reports any stray word among them.
    parsed = pd.to_numeric(seen, errors="coerce").notna().sum()
    return not (parsed > FEW_VALUES and parsed > len(seen) / 2)


def n_observations(table: Table) -> int:
    """How many observations the rows stand for, whatever the scale of their weights.

    A short table may be one of frequencies, given as counts or as shares. It then stands for the smallest whole
    counts that have its weights' proportions. In a survey, each row is one observation.
    """
    if table.weight_kind == "sampling" or table.n_rows > LONGEST_TALLY:
        return table.n_rows
    return table.cached("observations", lambda: max(table.n_rows, _smallest_total(table.pilot.weight)))


def _smallest_total(weight: np.ndarray) -> int:
    """The sum of the smallest whole numbers in these proportions, or 0 if the weights are not like counts."""
    ratios = weight / weight.max()
    fractions = [Fraction(ratio).limit_denominator(LARGEST_COUNT) for ratio in ratios]
    largest = math.lcm(*(fraction.denominator for fraction in fractions))
    if largest > LARGEST_COUNT or not np.allclose(np.array(fractions, float), ratios, rtol=1e-14, atol=0):
        return 0
    return int(largest * sum(fractions))


def looks_like_counts(table: Table) -> bool:
    """A sparse matrix, or whole numbers of which many are zero and some go beyond a rating scale."""
    if table.sparse or not all(is_numeric(table.dtypes[column]) for column in table.columns):
        return table.sparse
    cells = numbers(table.pilot.cells, table.columns)
    values = cells[~np.isnan(cells)]
    whole = values.size > 0 and (values >= 0).all() and (values == np.round(values)).all()
    return bool(whole and (values == 0).mean() > 0.25 and values.max() > FEW_VALUES and not _has_flags(cells))


def _has_flags(values: np.ndarray) -> bool:
    """Yes-or-no columns beside a measurement are a mixed table, however many zeros they hold."""
    return bool(((values == 0) | (values == 1) | np.isnan(values)).all(axis=0).mean() > 0.5)
