"""Columns that add nothing to the others, and the reason to give for leaving each out."""

from collections import defaultdict
from collections.abc import Hashable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesmix._support.checks import listing
from bayesmix.blocks.dummies.block import positions
from bayesmix.clustering.reading import Kind, Reading
from bayesmix.data.columns import Columns, frame_of, numbers
from bayesmix.data.table import Table

UNLIKE_ROWS = 20  # With fewer rows outside their commonest level, two columns could agree by chance.
FIRST_PAIRS = 100  # of rows, which rule out most columns before all the rows are compared


def unusable(table: Table) -> dict[Hashable, str]:
    """Columns that say nothing of which rows are alike, each with the reason."""
    if table.sparse:
        return {}
    counts = frame_of(table.pilot.cells)[list(table.columns)].nunique()
    return {column: ("it has no values", "it is constant")[n] + _where(table) for column, n in counts.items() if n < 2}


def _where(table: Table) -> str:
    return "" if table.pilot_is_whole else " in a sample of the rows"


def repeating(table: Table, reading: Reading, declared: Columns, keep: Columns) -> dict[Hashable, str]:
    """Columns that follow from others. Of a recoded pair, a `declared` one goes last, and one to `keep` never."""
    found = _combined(table, reading.of(Kind.MEASUREMENT))
    if piled := reading.of(Kind.AMOUNT, Kind.CENSORED):  # Apart, since their missing cells would leave fewer rows.
        found |= _combined(table, tuple(own for own in reading.of(Kind.MEASUREMENT) + piled if own not in found))
    if not table.sparse:
        codings = [own for own in _codings(table, reading) if own.columns[0] not in found]
        found |= _recoded(table, codings, (*declared, *keep), keep)
        found |= _coarser(table, [own for own in codings if own.columns[0] not in found], (*declared, *keep))
    return found


class Coding(NamedTuple):
    """A column, or a set of indicators, as the level of each pilot row."""

    columns: Columns
    codes: np.ndarray  # (rows,) counted from 0, and -1 where it is missing
    form: int  # one of the next, from the plainest to read

    @property
    def size(self) -> int:
        return int(self.codes.max()) + 1


LABELS, INDICATORS, NUMBERS, MANY_NUMBERS = range(4)


def _codings(table: Table, reading: Reading) -> Iterator[Coding]:
    cells = frame_of(table.pilot.cells)
    for columns in reading.dummies:
        yield Coding(columns, pd.factorize(positions(cells, columns))[0], INDICATORS)
    levelled = set(reading.of(Kind.ITEM, Kind.ORDINAL, Kind.NOMINAL))
    for column in (column for column, kind in reading.kinds.items() if kind != Kind.DUMMY):
        if column in levelled:
            form = NUMBERS if cells[column].dtype.kind in "iuf" else LABELS
        elif _counts_off(numbers(cells, (column,))):
            form = MANY_NUMBERS
        else:
            continue
        yield Coding((column,), pd.factorize(cells[column])[0], form)


def _counts_off(x: np.ndarray) -> bool:
    """Whether the values are whole and nearly consecutive. A product's price says more than which product it is."""
    values = np.unique(x[~np.isnan(x)])
    return bool((values == values.round()).all() and np.ptp(values) < 1.2 * len(values))


def _recoded(table: Table, codings: list[Coding], wanted: Columns, keep: Columns) -> dict[Hashable, str]:
    """Columns whose levels are another's under other names, such as a label beside its code.

    They would agree within every level, and so make a cluster of each. The fullest stays, and then the plainest.
    """

    def precedence(own: Coding) -> tuple[Any, ...]:
        named = [set(own.columns).isdisjoint(columns) for columns in (keep, wanted)]
        return *named, round((own.codes < 0).mean(), 1), own.form, str(own.columns)

    complete = all(own.codes.min() >= 0 for own in codings)  # Then only equal codes can match.
    groups: dict[tuple[int, bytes], list[Coding]] = defaultdict(list)
    for own in sorted(codings, key=precedence):
        groups[own.size, own.codes.tobytes() * complete].append(own)
    found: dict[Hashable, str] = {}
    for (size, _), alike in groups.items():
        if len(alike) < 2 or size > table.pilot.weight.sum() - UNLIKE_ROWS:
            continue
        for original, copy in _matches(alike, table.pilot.weight):
            if original.columns[0] not in found and set(copy.columns).isdisjoint({*keep, *found}):
                found |= dict.fromkeys(copy.columns, f"it repeats {listing(original.columns)}{_where(table)}")
    return found if len(table.columns) - len(found) > 1 else {}


def _matches(alike: list[Coding], weight: np.ndarray) -> Iterator[tuple[Coding, Coding]]:
    """Of codings with as many levels, each earlier one and the later ones that match it one to one.

    They are compared on the rows that have both, which must be most of the later one's.
    """
    codes = np.column_stack([own.codes for own in alike])
    n, size = len(codes), codes.max() + 1
    seen = weight @ (codes >= 0)
    flags = (codes[:, :, None] == np.arange(size)).reshape(n, -1).astype(np.float32)  # (rows, codings × levels)
    for k, original in enumerate(alike[:-1]):
        weighted = flags[:, k * size : (k + 1) * size].T * weight.astype(np.float32)
        counts = (weighted @ flags[:, (k + 1) * size :]).reshape(size, -1, size)  # (its levels, later ones, theirs)
        one_to_one = ((counts > 0).sum(axis=0).max(axis=1) < 2) & ((counts > 0).sum(axis=2).max(axis=0) < 2)
        both = counts.sum(axis=(0, 2))
        telling = both - counts.max(axis=(0, 2)) - (size - 1)  # Each level's first row matches whatever it holds.
        for j in np.flatnonzero(one_to_one & (telling >= UNLIKE_ROWS) & (both > seen[k + 1 :] / 2)):
            if min(original.form, alike[k + 1 + j].form) < MANY_NUMBERS:
                yield original, alike[k + 1 + j]


def _coarser(table: Table, codings: list[Coding], wanted: Columns) -> dict[Hashable, str]:
    """Columns that only merge the levels of another, as a region does its cities. Each would be made a cluster."""
    levelled = sorted((own for own in codings if own.form < MANY_NUMBERS), key=lambda own: -own.size)
    free = [own for own in levelled if set(own.columns).isdisjoint(wanted)]
    codes, sizes = np.array([own.codes for own in free]).T, np.array([own.size for own in free])
    found: dict[Hashable, str] = {}
    for fine in (own for own in levelled if free and own.form == LABELS and own.columns[0] not in found):
        for k in np.flatnonzero((sizes < fine.size) & _agreeing(codes, fine.codes)):
            if free[k].columns[0] not in found and _merges(free[k].codes, fine.codes, table.pilot.weight):
                found |= dict.fromkeys(free[k].columns, f"it follows from {listing(fine.columns)}{_where(table)}")
    return found if len(table.columns) - len(found) > 1 else {}


def _agreeing(codes: np.ndarray, fine: np.ndarray) -> np.ndarray:
    """A quick first test of codes (rows, columns): that they agree in some pairs of rows with the same fine level."""
    order = np.argsort(fine, kind="stable")
    pairs = np.flatnonzero((fine[order[1:]] == fine[order[:-1]]) & (fine[order[1:]] >= 0))[:FIRST_PAIRS]
    first, second = codes[order[pairs]], codes[order[pairs + 1]]
    return ((first == second) | (first < 0) | (second < 0)).all(axis=0)


def _merges(coarse: np.ndarray, fine: np.ndarray, weight: np.ndarray) -> bool:
    """Whether each fine level has one coarse level, beyond chance. Most rows that have the coarse must have both."""
    both = (coarse >= 0) & (fine >= 0)
    owner = np.full(fine.max() + 1, -1)
    owner[fine[both]] = coarse[both]
    if (owner[fine[both]] != coarse[both]).any() or weight @ both <= weight @ (coarse >= 0) / 2:
        return False
    commonest = np.bincount(coarse[both], weight[both]).argmax()
    firsts = np.count_nonzero((owner >= 0) & (owner != commonest))  # A level's first row matches whatever it holds.
    return bool(weight @ (both & (coarse != commonest)) - firsts >= UNLIKE_ROWS)


def _combined(table: Table, measurements: Columns) -> dict[Hashable, str]:
    """Measurements that are exact combinations of others, such as a total. No full covariance exists with them."""
    found: dict[Hashable, str] = {}
    if len(measurements) < 2:
        return found
    x = numbers(table.pilot.cells, measurements)
    missing = np.isnan(x)
    # Of those alike, the last goes.
    order = sorted(range(len(measurements)), key=lambda j: (missing[:, j].sum(), str(measurements[j])))
    kept, x = [measurements[j] for j in order], x[~missing.any(axis=1)][:, order]
    while 1 < len(kept) < len(x) / 2 and np.ptp(x, axis=0).all():
        spread, axes = np.linalg.eigh(np.corrcoef(x, rowvar=False))
        if spread[0] > 1e-10:
            break
        *others, last = np.flatnonzero(np.abs(axes[:, 0]) > 1e-4)
        if len(np.unique(x[:, [*others, last]], axis=0)) <= 2 * (len(others) + 1):  # Rare amounts may agree by chance.
            break
        found[kept[last]] = f"it is an exact combination of {listing(kept[j] for j in others)}{_where(table)}"
        x = np.delete(x, last, axis=1)
        del kept[last]
    return found
