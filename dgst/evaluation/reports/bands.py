"""The part of a report that holds a replay against the truth by band of simulated service level."""

from typing import NamedTuple

import pandas as pd

from dgst.evaluation.reports.page import Section
from dgst.evaluation.scores.bands import EDGES, band_of, by_band

USUAL_LEVEL = 0.8
_FEWEST = 200  # customers in a band, for it to show anything
_CLOSE, _ROUGH = 0.05, 0.1


class Trust(NamedTuple):
    """Whether a what-if can be trusted, or None if that could not be checked, and the same in words."""

    is_trusted: bool | None
    words: str


def _name(band: int) -> str:
    return f"{100 * EDGES[band]:g} to {EDGES[band + 1]:.0%}"


def band_verdict(periods: pd.DataFrame, level: float, is_held_out: bool) -> Trust:
    """Whether to trust a what-if or a plan that aims at ``level``."""
    band, bands = int(band_of(level)), by_band(periods)
    if band not in bands.index or bands["customers"][band] < _FEWEST:
        found = f"Too few periods have a simulated level of {_name(band)}, where a plan aims"
        return Trust(None, f"{found}, so a what-if there is unchecked.")
    real, simulated = bands.loc[band, ["real", "expected"]]
    found = (
        f"In the periods with a simulated level of {_name(band)}, it is {simulated:.0%} against {real:.0%} in truth."
    )
    if abs(simulated - real) > _ROUGH:
        return Trust(False, f"{found} That is far off, so do not trust a what-if or a plan that aims there.")
    if not is_held_out:
        return Trust(False, f"{found} The system was fitted to these days, so that is no check of a what-if.")
    if abs(simulated - real) > _CLOSE:
        return Trust(False, f"{found} Take a what-if on demand or servers as a rough guide.")
    close = "That is close, so a what-if on demand or servers can be trusted, near the loads that the log shows."
    return Trust(True, f"{found} {close}")


def band_section(periods: pd.DataFrame) -> Section:
    own, erlang = (by_band(periods, column) for column in ("simulated", "erlang_c"))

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
    rows = [[_name(band), *cells(own, band), *cells(erlang, band)] for band in own.index.union(erlang.index)]
    return Section("By service level", text, header, rows)
