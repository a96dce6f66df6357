"""The parts of reports that are about several stations: the map, the ranking of pools, and tables by station."""

import numpy as np
import pandas as pd

from dgst.evaluation.reports import network_figures as figures
from dgst.evaluation.reports.page import Section
from dgst.logs.clock import Clock
from dgst.model.system.layout import pool_name
from dgst.planning.bottlenecks import Ranking


def ranking_rows(ranking: pd.DataFrame, clock: Clock) -> list[list[str]]:
    """Return the ranking as text, with a header."""
    rows = [["pool", "servers", "busy", "wait", "one more server gains", "elasticity"]]
    for pool in ranking.itertuples():
        cells = ["no queue", "", clock.length(pool.wait), ""]
        if np.isfinite(pool.servers):
            gain = f"{_signed(pool.gain, clock)} ({_signed(pool.gain_low, clock)} to {_signed(pool.gain_high, clock)})"
            cells = [f"{pool.servers:.3g}", f"{pool.utilisation:.0%}", clock.length(pool.wait), gain]
        rows.append([pool_name(pool.stations), *cells, f"{pool.elasticity:.2f}"])
    return rows


def _signed(length: float, clock: Clock) -> str:
    return "−" * (length < 0) + clock.length(abs(length))


def bottleneck_sentence(ranked: Ranking) -> str:
    ranking, clock = ranked.table, ranked.scenario.initial.clock
    best = ranking.iloc[0]
    if not ranked.totals.cases:
        return "Nobody arrives within the horizon, so one more server would gain nothing."
    if ranking["servers"].isna().all():
        return "No queue was found at any station, so the log cannot tell where one more server would help."
    if not best["gain_low"] > 0:
        return "One more server would not clearly shorten stays at any pool."
    gain = clock.length(best["gain"])
    if len(ranking) == 1:
        return f"With one more server, stays get {gain} shorter."
    text = f"One more server helps most at {pool_name(best['stations'])}: stays get {gain} shorter."
    if ranking["gain_high"][1] >= best["gain_low"]:
        text += f" That is not clearly more than at {pool_name(ranking['stations'][1])}."
    return text


def ranking_sections(ranking: Ranking) -> list[Section]:
    """Return the map of a network, and the ranking of the pools."""
    scenario, table, clock = ranking.scenario, ranking.table, ranking.scenario.initial.clock
    header, *rows = ranking_rows(table, clock)
    text = (
        f"From {ranking.totals.paths} simulations of the next {clock.length(scenario.length)}, the same for each pool. "
        "The elasticity is the percentage by which stays grow for each percent more work there."
    )
    pictures = [figures.gains(table, clock)] if table["servers"].notna().any() else []
    sections = [Section("Where one more server helps", text, header, rows, pictures)]
    if (routing := scenario.model.routing) is not None:
        waits = ranking.totals.by_station(scenario)["wait"].to_numpy()
        sections.insert(0, Section("The network", pictures=[figures.network_map(routing, table, waits, clock)]))
    return sections


def station_rows(stations: pd.DataFrame, clock: Clock) -> list[list[str]]:
    """Return a table by station as text, with a header. A replay's table has the real figures too."""
    shown = {"visits": "{:.2f}".format, "wait": clock.length, "duration": clock.length}
    names = [(side + name, show) for name, show in shown.items() for side in ("real_", "") if side + name in stations]
    rows = [[str(station), *(show(row[name]) for name, show in names)] for station, row in stations.iterrows()]
    return [["station", *(name.replace("_", " ") for name, _ in names)], *rows]
