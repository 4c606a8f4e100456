"""Saved fits, posteriors and searches: one netCDF-4 file, with no pickle. docs/saving.md defines the format."""

import dataclasses
import json
import zlib
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayesmix._atomic import atomic
from bayesmix.blocks.base import Block
from bayesmix.data.inputs import Source, Sparse, plain
from bayesmix.data.table import Supervision, Table
from bayesmix.em.engine import Engine
from bayesmix.em.optimize import Solution, Tally
from bayesmix.fit import Fit
from bayesmix.mixture import Model
from bayesmix.posterior import Posterior
from bayesmix.prior import Prior
from bayesmix.selection.search import Search

FORMAT = 1
_TIMES = {"Timestamp": pd.Timestamp, "Timedelta": pd.Timedelta}


class _Codec:
    """Values as JSON, with arrays set aside. Decoding builds only plain values, models and blocks."""

    def __init__(self, arrays: dict[str, np.ndarray]) -> None:
        self.arrays = arrays

    def encode(self, value: Any) -> Any:
        if isinstance(value, np.ndarray):
            key = f"array_{len(self.arrays)}"
            self.arrays[key] = value.ravel().astype(np.uint8 if value.dtype == bool else value.dtype)
            return {"array": key, "shape": value.shape, "dtype": value.dtype.name}
        value = value.item() if isinstance(value, np.generic) else value
        if value is None or isinstance(value, (str, int, float)):
            return value
        if isinstance(value, (tuple, list)):
            return [self.encode(item) for item in value]
        if isinstance(value, dict):
            return {"dict": self.encode(list(value.items()))}
        if isinstance(value, (Model, Block, Prior)):
            arguments = {field.name: getattr(value, field.name) for field in dataclasses.fields(value) if field.init}  # type: ignore[arg-type]
            return {"class": type(value).__name__, "arguments": self.encode(arguments)}
        if isinstance(value, pd.Interval):
            return {"interval": self.encode([value.left, value.right, value.closed])}
        if hasattr(value, "isoformat"):
            return {
                "time": type(value).__name__,
                "value": value.isoformat(),
                "zone": str(getattr(value, "tz", None) or ""),
            }
        raise ValueError(
            f"a {type(value).__name__} cannot be saved as a name, label or level: {value!r}; convert it to text"
        )

    def decode(self, value: Any) -> Any:
        if isinstance(value, list):
            return tuple(map(self.decode, value))
        if not isinstance(value, dict):
            return value
        if "array" in value:
            return np.array(self.arrays[value["array"]], value["dtype"]).reshape(value["shape"])
        if "dict" in value:
            return dict(self.decode(value["dict"]))
        if "interval" in value:
            return pd.Interval(*self.decode(value["interval"]))
        if "time" in value:
            time = _TIMES.get(value["time"], pd.Timestamp)(value["value"])
            return time.tz_convert(value["zone"]) if value["zone"] else getattr(time, value["time"], lambda: time)()
        return _defined(value["class"])(**self.decode(value["arguments"]))


class _UndefinedError(ValueError):
    pass


def _defined(name: str) -> Any:
    classes: list[type] = [Model, Block, Prior]
    for known in classes:
        classes += known.__subclasses__()
    matches = [known for known in classes if known.__name__ == name]
    if not matches:
        raise _UndefinedError(f"the file uses the custom block {name}; define or import that class before loading it")
    return min(reversed(matches), key=lambda known: not known.__module__.startswith("bayesmix."))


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
    except (
        TypeError,
        ValueError,
        NotImplementedError,
    ):  # a type that this version of pandas does not know by that name
        return values


def _table(table: Table) -> dict[str, Any]:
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


def _from_table(saved: dict[str, Any]) -> Table:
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


def _fit(fit: Fit) -> dict[str, Any]:
    solution = fit._solution._asdict()
    return {"model": fit.model, "estimate": fit.estimate, "seed": fit.seed, "assignment": fit._assignment, **solution}


def _checked(engine: Engine, thetas: np.ndarray) -> np.ndarray:
    if thetas.shape[-1] != engine.size or thetas.dtype != np.float64:
        raise ValueError("its parameters do not match its model")
    return thetas


def _from_fit(saved: dict[str, Any], table: Table) -> Fit:
    engine = saved["model"]._bind(table, saved["estimate"])
    solution = Solution(
        _checked(engine, saved["theta"]),
        saved["loglik"],
        saved["trace"],
        saved["converged"],
        Tally(*saved["tally"]),
        _checked(engine, saved["rivals"]),
    )
    fit = Fit(saved["model"], table, engine, solution, saved["seed"])
    fit._assignment = saved["assignment"]
    return fit


def _checksum(header: bytes, arrays: dict[str, np.ndarray]) -> int:
    checksum = zlib.crc32(header)
    for key in sorted(arrays):
        checksum = zlib.crc32(np.ascontiguousarray(arrays[key]).data, checksum)
    return checksum


def save(result: Fit | Posterior | Search, path: str | PathLike[str]) -> None:
    import xarray as xr

    from bayesmix import __version__

    groups, content = {}, dict[str, Any]()
    if isinstance(result, Search):
        fit = result.best
        results = [
            _fit(own) if isinstance(own, Fit) else {"model": model, "reason": own}
            for model, own in result._results.items()
        ]
        content = {
            "kind": "search",
            "results": results,
            "criterion": result.criterion,
            "notes": result.notes,
            "errors": result._errors,
        }
    elif isinstance(result, Posterior):
        fit, groups = result.fit, result._groups()
        content = {"kind": "posterior", "fit": _fit(fit), "draws": result._draws._asdict()}
    else:
        fit, groups = result, {"params": result.params}
        content = {"kind": "fit", "fit": _fit(fit)}
    arrays: dict[str, np.ndarray] = {}
    header = json.dumps(_Codec(arrays).encode(content | {"table": _table(fit._table)})).encode()
    attributes = {"format": FORMAT, "version": __version__, "crc32": _checksum(header, arrays)}
    # Arrays of one type lie end to end in one variable: HDF5 is slow with the thousands that a search has.
    packed = {"header": np.frombuffer(header, np.uint8), "sizes": np.array([array.size for array in arrays.values()])}
    kinds = sorted({array.dtype.name for array in arrays.values()})
    packed["kinds"] = np.array([kinds.index(array.dtype.name) for array in arrays.values()])
    packed |= {
        f"values_{k}": np.concatenate([array for array in arrays.values() if array.dtype.name == kind])
        for k, kind in enumerate(kinds)
    }
    groups["bayesmix"] = xr.Dataset(
        {name: (f"{name}_entry", values) for name, values in packed.items()}, attrs=attributes
    )
    with atomic(path) as temporary:
        xr.DataTree.from_dict(groups).to_netcdf(temporary, engine="h5netcdf")


def _read(path: Path) -> tuple[int, Any]:
    """The format's number and, if this version knows that format, the content."""
    import xarray as xr

    with xr.open_dataset(path, group="bayesmix", engine="h5netcdf", decode_cf=False) as group:
        if group.attrs["format"] > FORMAT:
            return int(group.attrs["format"]), None
        header, sizes, kinds = (
            group["header"].to_numpy().tobytes(),
            group["sizes"].to_numpy(),
            group["kinds"].to_numpy(),
        )
        pieces = {k: iter(np.split(group[f"values_{k}"].to_numpy(), sizes[kinds == k].cumsum())) for k in set(kinds)}
        arrays = {f"array_{number}": next(pieces[k]) for number, k in enumerate(kinds)}
        if _checksum(header, arrays) != group.attrs["crc32"]:
            raise ValueError("its checksum is wrong")
    return FORMAT, _Codec(arrays).decode(json.loads(header))


def _result(content: dict[str, Any]) -> Fit | Posterior | Search:
    table = _from_table(content["table"])
    if content["kind"] == "search":
        results = {
            own["model"]: own["reason"] if "reason" in own else _from_fit(own, table) for own in content["results"]
        }
        return Search(results, content["criterion"], content["notes"], content["errors"])
    fit = _from_fit(content["fit"], table)
    if content["kind"] == "fit":
        return fit
    from bayesmix.bayes.sampling import Draws

    engine, draws = fit.model._bind(table, "map"), Draws(**content["draws"])
    _checked(engine, draws.thetas)
    return Posterior(fit, engine, draws)


def load(path: str | PathLike[str]) -> Any:
    """Read a `Fit`, `Posterior` or `Search` that `save` wrote. Nothing in the file is run."""
    path = Path(path)
    path.open("rb").close()  # A file that is missing or locked gets the usual error.
    try:
        number, content = _read(path)
        if content is not None:
            return _result(content)
    except _UndefinedError:
        raise
    except (OSError, KeyError, IndexError, TypeError, ValueError, RuntimeError) as error:
        raise ValueError(f"{path} is truncated or damaged, or is not a file that bayesmix saved") from error
    raise ValueError(f"{path} has format {number}, from a newer bayesmix; this one reads up to {FORMAT}, so upgrade it")
