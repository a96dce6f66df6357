"""The part of a report that holds a replay against the truth by band of simulated service level."""

from typing import NamedTuple

import pandas as pd

from dgst.evaluation.reports.page import Section
from dgst.evaluation.scores.bands import EDGES, band_of, by_band

USUAL_LEVEL = 0.8
_FEWEST = 200  # customers in a band, for it to show anything
LEVEL_MISSES = (0.05, 0.1)  # the `limits` of `trust_after` for the share served in time


class Trust(NamedTuple):
    """A verdict on whether a what-if can be trusted, which is None if unchecked, and the same in words."""

    is_trusted: bool | None
    words: str


def _name(band: int) -> str:
    return f"{100 * EDGES[band]:g} to {EDGES[band + 1]:.0%}"


def trust_after(miss: float, limits: tuple[float, float], is_held_out: bool) -> Trust:
    """Judge a replay's ``miss``. Up to the first of the ``limits`` it is close, and up to the second a rough guide."""
    if not miss <= limits[1]:
        return Trust(False, "That is far off, so do not trust a what-if or a plan.")
    if not is_held_out:
        return Trust(False, "The system was fitted to these days, so that is no check of a what-if.")
    if miss > limits[0]:
        return Trust(False, "Take a what-if on demand or servers as a rough guide.")
    close = "That is close, so a what-if on demand or servers can be trusted, near the loads that the log shows."
    return Trust(True, close)


def band_verdict(periods: pd.DataFrame, level: float, is_held_out: bool) -> Trust:
    """Judge whether to trust a what-if or a plan that aims at ``level``."""
    band, bands = int(band_of(level)), by_band(periods)
    if band not in bands.index or bands["customers"][band] < _FEWEST:
        finding = f"Too few periods have a simulated level of {_name(band)}, where a plan aims"
        return Trust(None, f"{finding}, so a what-if there is unchecked.")
    real, simulated = bands.loc[band, ["real", "expected"]]
    finding = (
        f"In the periods with a simulated level of {_name(band)}, it is {simulated:.0%} against {real:.0%} in truth."
    )
    is_trusted, words = trust_after(abs(simulated - real), LEVEL_MISSES, is_held_out)
    return Trust(is_trusted, f"{finding} {words}")


def band_section(periods: pd.DataFrame) -> Section:
    learned, erlang = (by_band(periods, column) for column in ("simulated", "erlang_c"))

    def cells(bands: pd.DataFrame, band: int) -> list[str]:
        if band not in bands.index:
            return ["", "", "0"]
        real, expected, customers = bands.loc[band]
        return [f"{expected:.0%}", f"{real:.0%}", f"{customers:,.0f}"]

    errors = [
        ((periods[column] - periods["real"]).abs() @ periods["customers"]) / periods["customers"].sum()
        for column in ("simulated", "erlang_c")
    ]
    text = (
        "Periods are sorted by the level that is expected of them. Erlang C has the one pause that fitted the training "
        f"log best. A period's level is missed by {100 * errors[0]:.1f} points on average, and by Erlang C by "
        f"{100 * errors[1]:.1f}."
    )
    header = ["level", "simulated", "real", "customers", "Erlang C", "real", "customers"]
    rows = [[_name(band), *cells(learned, band), *cells(erlang, band)] for band in learned.index.union(erlang.index)]
    return Section("By service level", text, header, rows)
