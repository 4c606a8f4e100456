"""What all plots share: making axes, the palette, and text that is shown as it was typed."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

INK, PALE, ACCENT, GREY = "#1f4e79", "#d5dde5", "#c8551b", "#777777"
# Okabe and Ito's colours, then three of Paul Tol's. Markers cycle at another length, so 70 pairs are distinct.
COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#332288", "#999933", "#882255", "#000000")
MARKERS = "os^DvPh"
LEGEND_ENTRIES = 20

_offscreen = ContextVar("offscreen", default=False)


@contextmanager
def offscreen() -> Iterator[None]:
    """Inside, new figures are unknown to pyplot: no backend is chosen, no window opens and nothing needs closing."""
    token = _offscreen.set(True)
    try:
        yield
    finally:
        _offscreen.reset(token)


def grid(axes: Any, shape: tuple[int, int], width: float, height: float, **layout: Any) -> np.ndarray:
    """The given axes in this shape, or those of a new figure of this size."""
    if axes is not None:
        given, needed = np.array(axes, object), shape[0] * shape[1]
        if given.size != needed or not all(isinstance(ax, Axes) for ax in given.flat):
            raise ValueError(f"axes must hold {needed} matplotlib Axes, as plt.subplots{shape} gives")
        return given.reshape(shape)
    if _offscreen.get():
        figure = Figure((width, height), layout="constrained")
    else:
        import matplotlib.pyplot as plt

        figure = plt.figure(figsize=(width, height), layout="constrained")
    made = figure.subplots(*shape, squeeze=False, **layout)
    for ax in made.flat:
        ax.spines[["top", "right"]].set_visible(False)
    return made


def single(ax: Axes | None, width: float = 7.0, height: float = 4.4) -> Axes:
    if ax is not None and not isinstance(ax, Axes):
        raise ValueError(f"ax must be a matplotlib Axes, not a {type(ax).__name__}")
    return grid(ax, (1, 1), width, height).item()


def look(position: int) -> dict[str, Any]:
    return {"color": COLOURS[position % len(COLOURS)], "marker": MARKERS[position % len(MARKERS)]}


def short(name: Any, width: int = 32, *, tail: int = 10) -> str:
    """One printable line. A long name keeps a `tail`, because names often differ only at the end."""
    text = "".join(character if character.isprintable() else " " for character in str(name))
    return text if len(text) <= width else f"{text[: width - tail - 1]}…{text[len(text) - tail :]}"


def label(ax: Axes, x: Any = None, y: Any = None) -> None:
    for axis, text in ((ax.xaxis, x), (ax.yaxis, y)):
        if text is not None:
            axis.set_label_text(short(text, 64), parse_math=False)


def ticks(axis: Axis, names: Iterable[Any], at: Any = None, **style: Any) -> None:
    texts = [short(name) for name in names]
    axis.set_ticks(range(len(texts)) if at is None else at, texts, parse_math=False, fontsize="small", **style)


def caption(ax: Axes, *remarks: str) -> None:
    """Say, above the axes, how to read them and what they leave out."""
    text = "\n".join(filter(None, remarks))
    ax.set_title(text, loc="left", fontsize="small", color="0.35", parse_math=False)


def legend(ax: Axes, names: Sequence[Any], looks: Sequence[dict[str, Any]], title: str = "", **place: Any) -> None:
    texts = [short(name, 40) for name in names[:LEGEND_ENTRIES]]
    handles = [Line2D([], [], **{"linestyle": "none", **own}) for own in looks[:LEGEND_ENTRIES]]
    if len(names) > len(texts):
        texts, handles = [*texts, f"and {len(names) - len(texts)} more"], [*handles, Line2D([], [], linestyle="none")]
    place = place or {"loc": "upper left", "bbox_to_anchor": (1, 1)}
    # The texts go in afterwards, because a legend drops those that start with an underscore.
    made = ax.legend(
        handles, ["-"] * len(texts), title=title, frameon=False, fontsize="small", title_fontsize="small", **place
    )
    for entry, text in zip(made.get_texts(), texts, strict=True):
        entry.set(text=text, parse_math=False)
