"""A table as plain values and arrays, and back with its index and types."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from bayesmix.data.inputs import Source, Sparse, plain
from bayesmix.data.table import Supervision, Table


def _column(values: pd.Series | pd.Index) -> dict[str, Any]:
    """Numbers as they are; anything else as codes into its distinct values."""
    dtype = values.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        return {
            "codes": np.asarray(values.array.codes),
            "categories": _column(dtype.categories),
            "ordered": bool(dtype.ordered),
        }
    if isinstance(dtype, np.dtype) and dtype.kind in "iufb":
        return {"values": np.asarray(values, np.float32 if dtype == np.float16 else dtype)}
    codes, distinct = pd.factorize(values)
    name = "string" if str(dtype).startswith("string[") else str(dtype)
    return {"codes": codes, "distinct": [plain(value) for value in distinct], "dtype": name}


def _from_column(saved: dict[str, Any]) -> pd.Series:
    if "values" in saved:
        return pd.Series(saved["values"])
    if "categories" in saved:
        return pd.Series(
            pd.Categorical.from_codes(saved["codes"], pd.Index(_from_column(saved["categories"])), saved["ordered"])
        )
    values = pd.Series(np.fromiter([*saved["distinct"], None], object)[saved["codes"]], dtype=object)
    try:
        return values.astype(saved["dtype"]).mask(saved["codes"] < 0)
    except (TypeError, ValueError, NotImplementedError):  # This version of pandas has no type by that name.
        return values


def pack_table(table: Table) -> dict[str, Any]:
    saved: dict[str, Any] = {
        "classes": table.classes,
        "supervision": dataclasses.astuple(table.supervision),
        "summaries": table.summaries,
    }
    saved |= {"columns": table.columns, "sparse": table.sparse, "rows": table.in_memory}
    if not table.in_memory:
        return saved | {"cells": [_column(pd.Series([], dtype=dtype)) for dtype in table.dtypes.values()]}
    source = table.source
    cells, index = source.cells, source.cells.index
    levels = [_column(index.get_level_values(k)) for k in range(index.nlevels)]
    saved |= {"weight": source.weight, "label": source.label, "index": levels, "index_names": list(index.names)}
    if isinstance(cells, Sparse):
        return saved | {"cells": (cells.matrix.data, cells.matrix.indices, cells.matrix.indptr)}
    if all(dtype == np.float64 for dtype in cells.dtypes):
        return saved | {"cells": cells.to_numpy()}
    return saved | {"cells": [_column(values) for _, values in cells.items()]}


def unpack_table(saved: dict[str, Any]) -> Table:
    columns, source = pd.Index(list(saved["columns"]), tupleize_cols=False), None
    if saved["sparse"]:
        from scipy import sparse

        cells = sparse.csr_array(saved["cells"], shape=(len(saved["cells"][2]) - 1, len(columns)))
        cells.check_format()
    elif isinstance(saved["cells"], np.ndarray):
        cells = pd.DataFrame(saved["cells"], columns=columns)
    else:
        cells = pd.DataFrame(dict(enumerate(map(_from_column, saved["cells"])))).set_axis(columns, axis=1)
    if saved["rows"]:
        levels, names = [_from_column(level) for level in saved["index"]], saved["index_names"]
        index = (
            pd.MultiIndex.from_arrays(levels, names=names) if len(levels) > 1 else pd.Index(levels[0], name=names[0])
        )
        source = Source(cells if saved["sparse"] else cells.set_axis(index))
        source.weight, source.label, source.classes = saved["weight"], saved["label"], saved["classes"]
    dtypes = dict.fromkeys(columns, np.dtype(np.int64)) if saved["sparse"] else cells.dtypes.to_dict()
    table = Table(source, dtypes, saved["classes"], Supervision(*saved["supervision"]), saved["sparse"])
    table.summaries = saved["summaries"]
    return table
