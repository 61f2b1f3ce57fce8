"""The look that all plots share, and the one place where users' text is made inert."""

from __future__ import annotations

import io
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

# Okabe and Ito's colours, which readers with any common colour blindness can tell apart.
BLUE, RED, SKY, ORANGE, GREEN, PINK = (
    "#0072B2", "#D55E00", "#56B4E9", "#E69F00", "#009E73", "#CC79A7",
)  # fmt: skip
DARK, GREY, PALE = "#222222", "#999999", "#EEEEEE"
_COLOURS, _DASHES = (BLUE, RED, GREEN, ORANGE, PINK, SKY), ("-", "--", "-.", ":")
MOST_LINES = 12
ACCEPTED: dict[str, Any] = {"color": BLUE, "marker": "o", "markersize": 3, "linestyle": "none"}
FLAGGED: dict[str, Any] = {"color": RED, "marker": "x", "markersize": 4.5, "linestyle": "none"}
GUIDE: dict[str, Any] = {"color": DARK, "linestyle": "--", "linewidth": 1}


class Sheet(Figure):
    """A figure that shows itself in a notebook without pyplot."""

    def _repr_png_(self) -> bytes:
        picture = io.BytesIO()
        self.savefig(picture, format="png")
        return picture.getvalue()


def png(figure: Figure, dpi: int) -> bytes:
    """Drawn just once, where `savefig` would also draw it to lay it out."""
    canvas = FigureCanvasAgg(figure)
    figure.set_dpi(dpi)
    if engine := figure.get_layout_engine():
        engine.execute(figure)
    figure.set_layout_engine("none")
    canvas.print_png(picture := io.BytesIO(), pil_kwargs={"compress_level": 3})
    return picture.getvalue()


def sheet(width: float = 7.0, height: float = 4.4) -> Figure:
    return Sheet(figsize=(width, height), layout="constrained")


def number(value: float, _: object = None) -> str:
    """A short number for an axis or a note."""
    if 1e6 <= abs(value) < 1e15:
        power = int(np.log10(abs(value)) // 3)
        return f"{value / 1000**power:.6g}{'MBT'[power - 2]}"
    return f"{value:,.6g}"


def short(name: object, limit: int = 24) -> str:
    """A user's name on one line, cut in the middle if it is long."""
    text = "".join(letter if letter.isprintable() else " " for letter in str(name))
    return text if len(text) <= limit else f"{text[: limit - 9]}…{text[-8:]}"


def plain(axis: Axis, ticks: int = 6, *, integer: bool = False) -> None:
    """Few ticks, written as ordinary numbers on any scale. Call it after drawing."""
    scale, (low, high) = axis.get_scale(), axis.get_view_interval()
    if scale == "linear" or (low > 0 and high < 4 * low):
        axis.set_major_locator(MaxNLocator(ticks, integer=integer, steps=[1, 2, 5, 10]))
    elif scale == "log":
        steps = (1, 2, 5) if high < low * 10 ** (ticks / 3) else (1,)
        axis.set_major_locator(LogLocator(subs=steps, numticks=ticks + 1))
    else:
        powers = 10.0 ** np.arange(-12, 31)
        rounds = np.append(0, np.outer([1, -1], powers[::-1]))
        if np.count_nonzero((rounds >= low) & (rounds <= high)) <= ticks / 2:
            rounds = np.outer([1, 5, 2], rounds).ravel()
        rounds = rounds[(rounds >= low) & (rounds <= high)]
        place = axis.get_transform().transform
        gap, chosen = np.ptp(place(np.array([low, high]))) / (ticks + 1), np.empty(0)
        for tick in rounds:
            if (np.abs(place(chosen) - place(np.array([tick]))) >= gap).all():
                chosen = np.append(chosen, tick)
        axis.set_ticks(np.sort(chosen))
    axis.set_major_formatter(FuncFormatter(number))
    axis.set_minor_locator(NullLocator())


def title(axes: Axes, words: str) -> None:
    """At a set height, which saves measuring all the labels."""
    axes.set_title(words, loc="left", fontsize=11, y=1)


def label(axes: Axes, words: str, x: str, y: str, *, whole_x: bool = False) -> None:
    """Name a panel whose axes are both numeric."""
    title(axes, words)
    axes.set(xlabel=x, ylabel=y)
    axes.spines[["top", "right"]].set_visible(False)
    plain(axes.xaxis, integer=whole_x)
    plain(axes.yaxis)


def line(position: int) -> dict[str, Any]:
    """The look of one of several lines, which differ in dashes as well as in colour."""
    return {"color": _COLOURS[position % 6], "linestyle": _DASHES[position % 4], "linewidth": 1.5}


def population(position: int) -> dict[str, Any]:
    """The look of one population's accepted rows. No colour is near that of the outliers."""
    colours = (BLUE, GREEN, PINK, SKY, GREY)
    return ACCEPTED | {"color": colours[position % 5], "marker": "os^D"[position % 4]}


def legend(axes: Axes, lines: Sequence[Any], names: Sequence[object]) -> None:
    """A legend of users' names beside a panel. matplotlib would hide one that starts with _."""
    box = axes.legend(
        lines, ["name"] * len(lines), frameon=False, loc="upper left", bbox_to_anchor=(1, 1)
    )
    for text, name in zip(box.get_texts(), names, strict=True):
        text.set(text=short(name), fontsize=9)


def note(message: str) -> Figure:
    """A figure for when there is nothing to draw."""
    figure = sheet(height=1.2)
    figure.text(0.5, 0.5, message, ha="center", va="center")
    return figure


def inert(figure: Figure) -> Figure:
    """Have all text drawn letter for letter, never as mathtext or TeX."""
    for text in figure.findobj(Text):
        text.set(parse_math=False, usetex=False)
    return figure
