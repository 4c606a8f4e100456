"""Finding a row of totals among a file's last records."""

import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from bayesmix.data.cells import is_number

_TOTAL = re.compile(r"(?i)(grand )?(totals?|sum|summe):?")
_FOOTNOTES = 5  # rows of one cell of text, below the totals
_ENOUGH_PARTS = 6  # Fewer may add up to an unlabelled row by chance.


def find_totals(columns: list[pa.Array], mark: str) -> int | None:
    """The last row but for footnotes, if it is labelled as a total and some column adds up to it, or if all do."""
    at = _above_footnotes(columns)
    if at is None:
        return None
    row = [column[at].as_py() for column in columns]
    numeric = [column[: at + 1] for column, cell in zip(columns, row, strict=True) if is_number(cell)]
    if any(map(_TOTAL.fullmatch, row)):
        return at if any(_adds_up(column, mark, 2) for column in numeric) else None
    if len(numeric) < 2:
        return None
    first, last = _numbers(numeric[0][:100], mark)[:-1], _numbers(numeric[0][-1:], mark)
    stands_out = not (np.abs(first) >= np.abs(last)).any()  # This spares most files a second reading of a column.
    return at if stands_out and all(_adds_up(column, mark, _ENOUGH_PARTS) for column in numeric) else None


def _above_footnotes(columns: list[pa.Array]) -> int | None:
    """The last row that has a number or several cells, unless that is the first or too far up."""
    last = len(columns[0]) - 1
    for at in range(last, max(last - 1 - _FOOTNOTES, 0), -1):
        filled = [cell for column in columns if (cell := column[at].as_py())]
        if len(filled) > 1 or any(map(is_number, filled)):
            return at
    return None


def _numbers(column: pa.Array, mark: str) -> np.ndarray:
    plain = pc.replace_substring(pc.replace_substring_regex(column, f"[^-+0-9eE{mark}]", ""), mark, ".")
    return np.asarray(pd.to_numeric(plain.to_pandas(), errors="coerce").to_numpy(float, na_value=np.nan))


def _adds_up(column: pa.Array, mark: str, least: int) -> bool:
    """Whether the last cell is the sum of the others, of which at `least` so many are not zero."""
    values = _numbers(column, mark)
    parts = values[:-1][np.isfinite(values[:-1])]
    return bool(np.count_nonzero(parts) >= least and np.isclose(parts.sum(), values[-1], rtol=1e-4, atol=0))
