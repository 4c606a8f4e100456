"""What each column is, judged by its pattern of values and not by their units.

A column is read in one way by every model that is tried. Each of its values so gets a probability from all of them, or
a density from all of them, and their likelihoods can be ranked.
"""

import re
from collections.abc import Hashable
from enum import Enum
from functools import partial
from typing import NamedTuple

import numpy as np

from bayesmix._support.checks import listing
from bayesmix.data.columns import Columns, numbers
from bayesmix.data.inputs import Part
from bayesmix.data.kinds import categorical_columns
from bayesmix.data.table import Table
from bayesmix.estimates.ties import ATOM

SCALE_POINTS = 11  # The longest rating scale in common use runs from 0 to 10.
PILED = 0.05  # The share of the rows at an end of a column's range that makes it a floor or a ceiling


class Kind(Enum):
    MEASUREMENT = "measurements"
    ROUNDED = "coarsely rounded measurements"
    CENSORED = "measurements that stop at a floor or ceiling"
    AMOUNT = "amounts with many zeros"
    COUNT = "counts"
    ORDINAL = "ordered levels"
    ITEM = "a few levels, which may be ordered"
    NOMINAL = "categories"
    DUMMY = "indicators of categories"


QUANTITIES = (Kind.MEASUREMENT, Kind.CENSORED, Kind.AMOUNT, Kind.COUNT)  # the kinds with many values


class Limits(NamedTuple):
    step: float | None = None
    lower: float | None = None
    upper: float | None = None


class Reading(NamedTuple):
    kinds: dict[Hashable, Kind]
    limits: dict[Hashable, Limits]  # of the rounded and censored columns
    dummies: tuple[Columns, ...]

    def of(self, *kinds: Kind) -> Columns:
        return tuple(column for column, kind in self.kinds.items() if kind in kinds)

    def in_words(self) -> list[str]:
        return [f"{kind.value}: {listing(self.of(kind), 12)}" for kind in Kind if self.of(kind)]


class Tally(NamedTuple):
    """A numeric column's distinct values in order, and the share of the rows that has each."""

    values: np.ndarray
    shares: np.ndarray
    rows: float

    @property
    def few(self) -> bool:
        return len(self.values) <= min(SCALE_POINTS, max(self.rows / 3, 2))

    @property
    def whole(self) -> bool:
        return bool(self.values[0] >= 0 and (self.values == self.values.round()).all())

    def piled(self, end: int) -> bool:
        """Whether many more rows lie on the first (0) or last (-1) value than on the one beside it."""
        share, beside = self.shares[end], self.shares[1 if end == 0 else -2]
        return bool(share >= PILED and share > ATOM * max(beside, 1 / self.rows))


def _tallies(table: Table, columns: Columns) -> dict[Hashable, Tally]:
    """Of the pilot rows. Odd values among the other rows join with no share, since every model must take them too."""
    if not columns:
        return {}
    x, weight = numbers(table.pilot.cells, columns), table.pilot.weight
    few = [len(np.unique(own)) <= SCALE_POINTS + 1 for own in x.T]  # NaN may be one of them.
    by_part = table.map(lambda part: _odd_values(_fitted(part, columns), few))
    x = np.vstack([x, _odd_values(np.vstack([*by_part]), few)])
    weight = np.pad(weight, (0, len(x) - len(weight)))
    return {column: _tally(own, weight) for column, own in zip(columns, x.T, strict=True)}


def _fitted(part: Part, columns: Columns) -> np.ndarray:
    """The numbers in the rows that have weight."""
    x = numbers(part.cells, columns)
    return x if part.weight.all() else x[part.weight > 0]


def _odd_values(x: np.ndarray, few: list[bool]) -> np.ndarray:
    """Rows that hold the lowest of each column of x, the highest, and one that is not whole, or else NaN.

    A column that seems to have `few` values also gets enough of them to show if it has more than a scale.
    """
    fractions = np.where(x == x.round(), np.nan, x)
    lowest, highest = np.fmin.reduce(x, initial=np.nan), np.fmax.reduce(x, initial=np.nan)
    distinct = np.full((SCALE_POINTS + 1, len(few)), np.nan)
    for j in np.flatnonzero(few):
        values = np.unique(x[:, j])[: len(distinct)]
        distinct[: len(values), j] = values
    return np.vstack([lowest, highest, np.fmax.reduce(fractions, initial=np.nan), distinct])


def _tally(x: np.ndarray, weight: np.ndarray) -> Tally:
    seen = ~np.isnan(x)
    values, which = np.unique(x[seen], return_inverse=True)
    weights = np.bincount(which, weight[seen])
    return Tally(values, weights / weights.sum(), weights.sum())


def read(table: Table, categorical: Columns = ()) -> Reading:
    """The columns named in `categorical` are categories without an order, whatever they hold."""
    if table.sparse:
        return Reading(dict.fromkeys(table.columns, Kind.COUNT), {}, ())
    levels = categorical_columns(table, categorical)
    tallies = _tallies(table, tuple(column for column in table.columns if column not in levels))
    kinds = {column: _of_levels(table, column, column in categorical) for column in levels}
    counted = _counted(tallies)
    kinds |= {column: Kind.COUNT if column in counted else _of_numbers(tally) for column, tally in tallies.items()}
    flags = [column for column, tally in tallies.items() if tally.values.tolist() == [0, 1]]
    flags += [column for column in levels if table.dtypes[column].kind == "b" and column not in categorical]
    dummies = _dummy_sets(table, tuple(flags))
    kinds |= {column: Kind.DUMMY for columns in dummies for column in columns}
    if len(kinds) < 3:  # Free thresholds on so few columns would fit any groups with one component.
        kinds |= {column: Kind.ROUNDED for column, tally in tallies.items() if tally.few and _step(tally)}
    limits = {
        column: _limits(tallies[column], kind)
        for column, kind in kinds.items()
        if kind in (Kind.ROUNDED, Kind.CENSORED)
    }
    return Reading({column: kinds[column] for column in table.columns}, limits, dummies)


def _of_levels(table: Table, column: Hashable, declared: bool) -> Kind:
    if declared:
        return Kind.NOMINAL
    if getattr(table.dtypes[column], "ordered", False):
        return Kind.ORDINAL
    return Kind.ITEM if len(table.levels(column)) == 2 else Kind.NOMINAL


def _of_numbers(tally: Tally) -> Kind:
    if tally.few:
        return Kind.ITEM
    if tally.piled(0) and tally.values[0] == 0 and not tally.piled(-1):
        return Kind.AMOUNT
    if tally.piled(0) or tally.piled(-1):
        return Kind.CENSORED
    # Whole numbers that fall away from a common zero are too coarse for a density.
    return Kind.COUNT if tally.whole and tally.values[0] == 0 and tally.shares[0] >= 2 * PILED else Kind.MEASUREMENT


def _counted(tallies: dict[Hashable, Tally]) -> list[Hashable]:
    """In a table of counts, every column but the flags: all are whole, half start at 0 or 1, and some are no scale."""
    others = {column: tally for column, tally in tallies.items() if len(tally.values) > 2}
    if not all(tally.whole for tally in others.values()) or all(tally.few for tally in others.values()):
        return []
    small = [tally.values[0] <= 1 and not tally.piled(-1) for tally in others.values() if not tally.few]
    return list(others) if np.mean(small) >= 0.5 else []


def _step(tally: Tally) -> float | None:
    """The spacing of a column with more than five values that lie on a grid."""
    gaps = np.diff(tally.values)
    steps = gaps / gaps.min()
    return float(gaps.min()) if len(tally.values) > 5 and np.allclose(steps, steps.round(), atol=1e-6) else None


def _limits(tally: Tally, kind: Kind) -> Limits:
    low, high = float(tally.values[0]), float(tally.values[-1])
    if kind == Kind.ROUNDED:
        return Limits(_step(tally), low, high)
    return Limits(None, low if tally.piled(0) else None, high if tally.piled(-1) else None)


def _dummy_sets(table: Table, flags: Columns) -> tuple[Columns, ...]:
    """Sets of flags that are never set together: more surely than by chance, or under names with one stem."""
    if len(flags) < 2:
        return ()
    weight = table.pilot.weight
    is_set = dict(zip(flags, numbers(table.pilot.cells, flags).T == 1, strict=True))
    together = np.sum([*table.map(partial(_times_together, flags))], axis=0)
    place = {column: k for k, column in enumerate(flags)}
    sets: list[list[Hashable]] = []
    for column in sorted(flags, key=lambda column: (-(weight @ is_set[column]), str(column))):
        fitting = []
        for members in sets:
            if together[place[column], [place[member] for member in members]].any():
                continue
            covered = np.any([is_set[member] for member in members], axis=0)
            expected = (weight @ covered) * (weight @ is_set[column]) / weight.sum()
            named = _stem(column) is not None and _stem(column) == _stem(members[0])
            if expected >= 5 or named:
                fitting.append((named, expected, members))
        if fitting:
            max(fitting, key=lambda found: found[:2])[2].append(column)
        else:
            sets.append([column])
    return tuple(tuple(column for column in flags if column in members) for members in sets if len(members) > 1)


def _times_together(flags: Columns, part: Part) -> np.ndarray:
    """(flags, flags): the rows in which both are set."""
    is_set = (_fitted(part, flags) == 1).astype(np.float32)
    return is_set.T @ is_set


def _stem(column: Hashable) -> str | None:
    """ "colour" for "colour_red", but nothing for numbered items such as "item_7"."""
    found = re.fullmatch(r"(.+)[_=.:]\D[^_=.:]*", str(column))
    return found and found.group(1)
