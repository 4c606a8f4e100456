"""Rows in a Dask collection. Each pass reads the partitions anew, so none has to stay in memory."""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any, TypeVar

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd

from bayesmix.data.inputs import UNKNOWN, Part, Source, case_weights, codes, distinct, in_order, is_dask, names_column

T = TypeVar("T")
_EXTRA = {"labels": "__labels__", "weights": "__weights__"}


class DaskSource(Source):
    lazy = True

    def __init__(self, data: Any, labels: Any = None, weights: Any = None) -> None:
        frame = _as_frame(data)
        self.columns = frame.columns
        for argument, value in (("labels", labels), ("weights", weights)):
            if is_dask(value):
                series = value if hasattr(value, "name") and hasattr(value, "index") else _like(value, frame)
                frame = frame.assign(**{_EXTRA[argument]: series})
            elif value is not None and names_column(value, frame.columns, argument):
                frame, self.columns = frame.rename(columns={value: _EXTRA[argument]}), self.columns.drop(value)
            elif value is not None:
                raise ValueError(f"with Dask data, {argument} must be a column's name or a Dask Series or array")
        self.frame, self.n_parts = frame, frame.npartitions
        self.partitions = frame.to_delayed()
        self.classes = ()
        if labels is not None:
            column = frame[_EXTRA["labels"]]
            self.classes = in_order(distinct(column.drop_duplicates().compute()), column.dtype)
        self.head = _part(frame.partitions[0].map_partitions(pd.DataFrame.head, 1_000).compute(), self.classes).cells

    def _drop(self, columns: list[Any]) -> None:
        self.frame = self.frame.drop(columns=columns)
        self.partitions = self.frame.to_delayed()

    def map(self, function: Callable[[int, Part], T]) -> Iterable[T]:
        task = dask.delayed(partial(_apply, function, self.classes), pure=False)
        return dask.compute(*(task(number, partition) for number, partition in enumerate(self.partitions)))

    def collect(self, function: Callable[[Part], Any]) -> Any:
        meta = function(_part(pd.DataFrame(self.head).iloc[:1], ())).iloc[:0]
        task = partial(_apply, lambda _, part: function(part), self.classes, 0)
        return self.frame.map_partitions(task, meta=meta)


def _as_frame(data: Any) -> Any:
    if hasattr(data, "columns"):
        return data
    if hasattr(data, "to_frame"):
        return data.to_frame()
    array = data[:, None] if data.ndim == 1 else data.rechunk({1: -1})
    return dd.from_dask_array(array, columns=list(range(array.shape[1])))


def _like(array: Any, frame: Any) -> Any:
    """A Dask array as a Series with the frame's partitions."""
    return dd.from_dask_array(array.rechunk((tuple(frame.map_partitions(len).compute()),)), index=frame.index)


def _part(frame: pd.DataFrame, classes: Sequence[Any]) -> Part:
    labels, weights = frame.get(_EXTRA["labels"]), frame.get(_EXTRA["weights"])
    return Part(
        frame.drop(columns=list(_EXTRA.values()), errors="ignore"),
        np.ones(len(frame)) if weights is None else case_weights(weights),
        np.full(len(frame), UNKNOWN) if labels is None else codes(labels, classes),
    )


def _apply(function: Callable[[int, Part], T], classes: Sequence[Any], number: int, frame: pd.DataFrame) -> T:
    return function(number, _part(frame, classes))
