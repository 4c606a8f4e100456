"""Columns that name or date a row, and so say nothing about which rows are alike."""

import re
from collections.abc import Hashable

import numpy as np
import pandas as pd

from bayesmix.data.header import ROW_NAMES

# With fewer rows, a measurement or a category too easily has distinct or consecutive values by chance.
_ENOUGH_ROWS = 10
_ID_WORDS = {"id", "ids", "identifier", "uid", "uuid", "guid", "key", "idx", "rowid", "rownames"}
# These also name measurements ("cell number", "body mass index"), so they count only as the whole name.
_ID_NAMES = re.compile(
    r"#|nr|obs|index|name|(row|case|record|serial|subject|patient|sample|customer|account)(no|nr|num|number|name)?"
    r"|(row|case|record|subject|patient|sample|customer|user|order|student|person)id"
)
_MONTH = r"(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DAY = r"(?:0?[1-9]|[12]\d|3[01])"
_DATE = re.compile(
    rf"(?:\d{{4}}([-/.]){_DAY}\1{_DAY}|{_DAY}([-/.]){_DAY}\2\d{{4}}|{_DAY}/{_DAY}/\d\d|\d\d([-.])\d\d\3\d\d"
    rf"|{_DAY}[-. ]*{_MONTH}[-, ]*\d\d(?:\d\d)?|{_MONTH} {_DAY}(?:st|nd|rd|th)?,? \d{{4}})(?:[T, ]+\d\d?:\d\d.*)?",
    re.IGNORECASE,
)
_TIME = re.compile(r"\d\d?:[0-5]\d(:[0-5]\d(\.\d+)?)?( ?[ap]m)?", re.IGNORECASE)
_FEW_TIMES = 12  # No more than this are slots or shifts, which are categories.


def not_measurements(frame: pd.DataFrame) -> dict[Hashable, str]:
    """The columns that hold row names, identifiers or dates, each with a reason such as "dates"."""
    return {name: reason for name, values in frame.items() if (reason := _reason(str(name), values))}


def _reason(name: str, values: pd.Series) -> str | None:
    if values.dtype == np.float64 and values.size and float(values.iat[0]) % 1 > 0:  # The usual case, settled at once
        return None
    if isinstance(values.dtype, pd.CategoricalDtype):
        values = values.astype(object)
    present = values.dropna()
    if present.empty:
        return None
    kind = pd.api.types.infer_dtype(present)
    if kind in ("datetime64", "datetime", "date", "period") or values.dtype.kind == "M":
        return "dates"
    if kind == "string" and _mostly(_DATE, present):
        return "dates"
    if kind == "time" or (kind == "string" and _mostly(_TIME, present) and present.nunique() > _FEW_TIMES):
        return "times of day"
    if kind == "floating" and np.array_equal(numbers := present.to_numpy(float), numbers.round()):
        kind = "integer"
    if kind not in ("string", "integer") or len(present) < 2:
        return None
    if name in (ROW_NAMES, "", "Unnamed: 0", "...1") and present.is_unique:
        return "row names"
    if kind == "integer" and name.lower() == "date" and present.between(20_000, 30_000_000).all():
        return "dates"  # A spreadsheet's serial numbers, or 20240131.
    named = _is_identifier_name(name)
    if kind == "string":
        distinct = present.nunique() / len(present)
        if distinct == 1 and (named or len(present) >= _ENOUGH_ROWS):
            return "an identifier: every value is different"
        return (
            "an identifier: most of its values occur once or twice" if distinct > 0.5 and len(present) >= 50 else None
        )
    if not present.is_unique:
        return None
    first = present.iloc[0]
    in_order = first in (0, 1) and np.array_equal(present.to_numpy(float), first + np.arange(len(values), dtype=float))
    if in_order and (named or len(values) >= _ENOUGH_ROWS):
        return "an identifier: it numbers the rows"
    return "an identifier: it is named like one, and every value is different" if named else None


def _mostly(pattern: re.Pattern[str], values: pd.Series) -> bool:
    sample = values.iloc[:: max(len(values) // 200, 1)]
    return sum(bool(pattern.fullmatch(value.strip())) for value in sample) >= 0.9 * len(sample)


def _is_identifier_name(name: str) -> bool:
    words = re.findall(r"[^\W_]+|#", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())
    return bool(words) and (words[-1] in _ID_WORDS or words[0] == "id" or bool(_ID_NAMES.fullmatch("".join(words))))
