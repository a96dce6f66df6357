"""The look of every figure, and axes in human units. Nothing here touches pyplot's global state."""

import io
import math
import unicodedata
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib import font_manager
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator, FuncFormatter, LogLocator, NullLocator

from dgst.logs.clock import DAY, HOUR, MINUTE, Clock

OBSERVED, MODEL, BASELINE = "#3d4654", "#d9541e", "#2a7fb8"
HEIGHT = 3.7  # inches, of one row of axes
_WIDTH, _FULL_WIDTH = 5.4, 11  # two ordinary pictures fit beside each other, or one wide one
_MARGIN = 1.1  # the factor by which a logarithmic axis reaches past its data
_MOST_TICKS = 8
_LABELS_THAT_FIT = {"x": 7.5, "y": 16}
_YEAR = 365.25 * DAY
# Sets of ticks in seconds, from coarse to fine.
_ROUND_LENGTHS = [
    [1e-3, 1, MINUTE, HOUR, 30 * DAY],
    [1e-3, 1e-2, 0.1, 1, 10, MINUTE, 10 * MINUTE, HOUR, DAY, 7 * DAY, 30 * DAY, _YEAR, 10 * _YEAR],
    [
        1,
        3,
        10,
        30,
        *(MINUTE * n for n in (1, 3, 10, 30)),
        *(HOUR * n for n in (1, 3, 8)),
        *(DAY * n for n in (1, 3, 10, 30)),
    ],
    [1, 2, 5, 10, 20, *(MINUTE * n for n in (0.5, 1, 2, 5, 10, 20, 30)), *(HOUR * n for n in (1, 2, 4, 6, 12, 24, 48))],
]
_STYLE = {
    "text.parse_math": False,  # a $ in a label from the log is a dollar
    "text.usetex": False,
    "font.size": 10,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "#e8e8e8",
    "legend.frameon": False,
}


@dataclass
class Picture:
    """A figure of a report. ``name`` is that of its file, and ``drawing`` fills ``png``."""

    name: str
    caption: str
    wide: bool = False
    png: bytes = b""
    spelled: list[str] = field(default_factory=list)

    def label(self, text: str, width: int = 24) -> str:
        """Return ``text`` from a log as a label, or if the font cannot draw it a number that the caption explains."""
        text = "".join(letter if letter.isprintable() else " " for letter in text)
        if _can_draw(text):
            return text if len(text) <= width else text[: width - 1] + "…"
        if text not in self.spelled:
            self.spelled.append(text)
            self.caption += f" [{len(self.spelled)}] is {text}."
        return f"[{self.spelled.index(text) + 1}]"


@contextmanager
def drawing(picture: Picture, columns: int = 1, rows: int = 1, height: float = HEIGHT) -> Iterator[Any]:
    """Yield axes, then render them into ``picture``."""
    with mpl.rc_context(_STYLE), warnings.catch_warnings():  # type: ignore[arg-type]
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        figure = Figure((_FULL_WIDTH if picture.wide else _WIDTH, height * rows), layout="constrained")
        yield figure.subplots(rows, columns)
        buffer = io.BytesIO()
        figure.savefig(buffer, format="png", dpi=120, metadata={"Software": None})
    picture.png = buffer.getvalue()


@contextmanager
def drawing_grid(picture: Picture, count: int, most_columns: int, height: float = HEIGHT) -> Iterator[np.ndarray]:
    """Yield a flat array of axes in rows, as ``drawing`` does. Those after the first ``count`` are blank."""
    columns = min(count, most_columns)
    with drawing(picture, columns, math.ceil(count / columns), height) as grid:
        for axes in np.ravel(grid)[count:]:
            axes.set_axis_off()
        yield np.ravel(grid)


def diagonal(axes: Any, low: float, high: float) -> None:
    """Draw the line on which the points of a Q-Q plot should lie."""
    axes.plot([low, high], [low, high], color=OBSERVED, lw=1)


def length_axis(axes: Any, which: str, clock: Clock, low: float, high: float, title: str = "duration") -> None:
    """Make ``which`` ("x" or "y") a logarithmic axis of lengths of time, with ticks such as 10 min."""
    low, high = low / _MARGIN, high * _MARGIN
    axes.set(**{f"{which}scale": "log", f"{which}lim": (low, high), f"{which}label": title})
    ticks = _round_ticks(clock, low, high, room=np.log(high / low) / _LABELS_THAT_FIT[which])
    axis = getattr(axes, f"{which}axis")
    axis.set_major_locator(FixedLocator(ticks))
    axis.set_minor_locator(NullLocator())
    axis.set_major_formatter(FuncFormatter(lambda value, _: clock.length(value)))
    if not clock.seconds:
        axis.set_label_text(f"{title} (time units)")


def _round_ticks(clock: Clock, low: float, high: float, room: float) -> list[float]:
    """Return the fullest set of round lengths that is not crowded. ``room`` is the least log ratio of neighbours."""
    decades = 10.0 ** np.arange(np.floor(np.log10(low)), np.log10(high) + 1)
    numbers = [decades[::2], decades, np.outer(decades, [1, 3]).ravel(), np.outer(decades, [1, 2, 5]).ravel()]
    choices = []
    for lengths in _ROUND_LENGTHS if clock.seconds else numbers:
        choices.append(_apart([length for length in lengths if low <= length <= high], room))
    ticks = max(choices, key=lambda each: len(each) if len(each) <= _MOST_TICKS else 1 / len(each))
    if len(ticks) < 2:
        return list(np.geomspace(low * _MARGIN, high / _MARGIN, 3))
    return ticks


def _apart(ticks: list[float], room: float) -> list[float]:
    """Return ``ticks`` without those whose label would run into the next one."""
    kept = ticks[-1:]
    for tick in reversed(ticks[:-1]):
        if np.log(kept[0] / tick) >= room:
            kept.insert(0, tick)
    return kept


def time_axis(axes: Any, clock: Clock, times: np.ndarray, most_ticks: int = 10) -> np.ndarray:
    """Label the x axis, and return ``times`` as it wants them."""
    if not clock.dated:
        name, size = clock.unit(np.ptp(times) / 3)
        axes.set_xlabel(f"time ({name})")
        return times / size
    locator = AutoDateLocator(minticks=most_ticks // 3, maxticks=most_ticks)
    axes.xaxis.set_major_locator(locator)
    axes.xaxis.set_major_formatter(ConciseDateFormatter(locator))
    return np.round(clock.wall(times) * 1e3).astype("int64").view("datetime64[ms]")


def plain_numbers(axis: Any) -> None:
    """Label a logarithmic axis with plain numbers. Its own labels are formulas, which this style does not parse."""
    axis.set_major_locator(LogLocator(subs=(1, 3)))
    axis.set_major_formatter("{x:g}")
    axis.set_minor_locator(NullLocator())


def percent(value: float, _: Any = None) -> str:
    return f"{100 * value:g}%"


@cache
def _font_letters() -> frozenset[int]:
    return frozenset(font_manager.get_font(font_manager.findfont(font_manager.FontProperties())).get_charmap())


def _can_draw(text: str) -> bool:
    """Whether the font has every letter, and they run from left to right."""
    is_reversed = any(unicodedata.bidirectional(letter) in ("R", "AL") for letter in text)
    return not is_reversed and _font_letters().issuperset(map(ord, text))
