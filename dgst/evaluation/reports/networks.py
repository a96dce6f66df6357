"""The reports on a network: its map, where a server helps most, and whether a what-if can be trusted."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from dgst.evaluation.reports import network_figures as figures
from dgst.evaluation.reports.page import Check, Page, Section, log_section
from dgst.evaluation.scores.networks import NetworkReplay
from dgst.logs.clock import Clock
from dgst.logs.customers import Customers
from dgst.model.routing.layout import Layout, pool_name
from dgst.networks.futures import NetworkSimulation
from dgst.networks.words import NetworkSystem, network_choices

_MOSTLY_DELAYS = 0.5  # of a stay
_ALIKE_ROUTES, _AS_GOOD = 0.15, 1.01
_NAMED = 4  # stations


def ranking_rows(ranking: pd.DataFrame, clock: Clock) -> list[list[str]]:
    """With a header."""
    rows = [["pool", "servers", "busy", "wait", "one more server gains", "elasticity"]]
    for pool in ranking.itertuples():
        own = ["no queue", "", clock.length(pool.wait), ""]
        if np.isfinite(pool.servers):
            gain = f"{_signed(pool.gain, clock)} ({_signed(pool.gain_low, clock)} to {_signed(pool.gain_high, clock)})"
            own = [f"{pool.servers:.3g}", f"{pool.utilisation:.0%}", clock.length(pool.wait), gain]
        rows.append([pool_name(pool.stations), *own, f"{pool.elasticity:.2f}"])
    return rows


def _signed(length: float, clock: Clock) -> str:
    return "−" * (length < 0) + clock.length(abs(length))


def bottleneck_sentence(ranking: pd.DataFrame, clock: Clock) -> str:
    best = ranking.iloc[0]
    if ranking["servers"].isna().all():
        return "No queue was found at any station, so the log cannot tell where one more server would help."
    if not best["gain_low"] > 0:
        return "One more server would not clearly shorten stays at any pool."
    text = (
        f"One more server helps most at {pool_name(best['stations'])}: stays get {clock.length(best['gain'])} shorter."
    )
    if len(ranking) > 1 and ranking["gain_high"][1] >= best["gain_low"]:
        text += f" That is not clearly more than at {pool_name(ranking['stations'][1])}."
    return text


def opening_sections(ranking: pd.DataFrame, simulation: NetworkSimulation) -> list[Section]:
    """The map and the ranking."""
    loads, layout = simulation.pools.loads, simulation.pools.layout
    clock, (header, *rows) = loads.initial.clock, ranking_rows(ranking, loads.initial.clock)
    text = (
        f"From {loads.paths} simulations of the next {clock.length(loads.end - loads.initial.begin)}, the same for "
        "each pool. The elasticity is the percentage by which stays grow for each percent more work there."
    )
    pictures = [figures.gains(ranking, clock)] if ranking["servers"].notna().any() else []
    return [
        Section("The network", pictures=[figures.network_map(layout, ranking, simulation.waits(), clock)]),
        Section("Where one more server helps", text, header, rows, pictures),
    ]


def station_rows(stations: pd.DataFrame, clock: Clock) -> list[list[str]]:
    """With a header. A replay's table has the real figures too."""
    shown = {"visits": "{:.2f}".format, "wait": clock.length, "duration": clock.length}
    names = [(side + name, show) for name, show in shown.items() for side in ("real_", "") if side + name in stations]
    rows = [[str(station), *(show(row[name]) for name, show in names)] for station, row in stations.iterrows()]
    return [["station", *(name.replace("_", " ") for name, _ in names)], *rows]


def replay_section(replay: NetworkReplay, clock: Clock) -> Section:
    header, *rows = station_rows(replay.stations, clock)
    text = (
        f"The first arrivals of {len(replay.real_stays):,} real cases, sent through the learned network "
        f"{len(replay.stays)} times. Visits are for each case, and waits and durations for each visit."
    )
    pictures = [figures.stays(replay, clock)]
    if replay.has_waits:
        pictures.append(figures.waits(replay, clock))
    return Section("Replayed beside real", text, header, rows, pictures)


def replay_checks(replay: NetworkReplay, clock: Clock) -> list[Check]:
    """The first says whether a what-if can be trusted."""
    found = replay.metrics()
    checks = [_mean_check("Mean stay in a replay", found["stay"], clock)]
    if replay.has_waits:
        checks.append(_mean_check("A case's waits in a replay", found["wait"], clock))
    trust = _trust_check(replay.model.layout, all(check.is_fine for check in checks), clock)
    spread = found["spread"]
    figure = f"the middle 80% span {clock.length(spread['replayed'])}, against {clock.length(spread['real'])} in truth"
    checks.append(Check("Stays in a replay", spread["agrees"], figure, "Do not rely on the quantiles of stays"))
    figure = f"{found['routes']:.0%} of the runs of three stations differ"
    checks.append(Check("Routes", found["routes"] <= _ALIKE_ROUTES, figure, "Add covariates that decide the route"))
    if found["left_out"]:
        figure = f"{found['left_out']:,} cases visit one that the training log lacks, and are left out of these checks"
        checks.append(Check("Stations", False, figure, "Train on the latest rows too"))
    return [trust, *checks]


def _mean_check(title: str, found: dict[str, Any], clock: Clock) -> Check:
    real, replayed, plain = (clock.length(found[key]) for key in ("real", "replayed", "training_mean"))
    figure = f"{replayed} against {real} in truth; the training log's mean is {plain}"
    return Check(title, found["agrees"], figure, "See which station is off, and whether its servers changed")


def _trust_check(layout: Layout, replays_well: bool, clock: Clock) -> Check:
    usual, delays = layout.usual, NetworkSystem(layout, clock).delays
    waited = {name: usual.visits[at] * usual.wait[at] for at, name in enumerate(layout.stations) if name in delays}
    share = min(sum(waited.values()) / max(usual.stay, 1e-300), 1)
    if not any(usual.wait):
        figure = "cannot be trusted, since the log shows no waits, and so no queues"
        advice = "If cases do wait, export when each service began"
    elif not replays_well:
        figure, advice = "cannot be trusted, since a replay misses what happened", "Take them as rough at best"
    elif share > _MOSTLY_DELAYS:
        named = ", ".join(sorted(waited, key=lambda name: -waited[name])[:_NAMED])
        figure = f"cannot be trusted, since {share:.0%} of a stay is waits that no queue explains, most at {named}"
        advice = "Those do not respond to demand or servers. Use the model for logs and stays like today's"
    else:
        figure, advice = f"can be trusted; {share:.0%} of a stay is waits that no queue explains", ""
    return Check("What-ifs", not advice, figure, advice)


def network_page(
    metrics: dict[str, Any],
    replay: NetworkReplay,
    ranked: tuple[pd.DataFrame, NetworkSimulation],
    whole: Customers,
    warnings: Sequence[str],
) -> Page:
    model, clock = replay.model, whole.clock
    checks = replay_checks(replay, clock)
    if (own := metrics["log_crps"]) is not None:
        other = metrics["resample"]["log_crps"]
        figure = f"log-CRPS {own:.3f}; resampling by station and kind has {other:.3f}"
        checks.append(Check("Each visit's duration", own <= _AS_GOOD * other + 1e-3, figure, "Train on more rows"))
    system = NetworkSystem(model.layout, clock)
    sections = [
        *opening_sections(*ranked),
        replay_section(replay, clock),
        Section(
            "The pools",
            rows=[
                [", ".join(names), system.words(pool)]
                for names, pool in zip(system.pools, model.layout.pools, strict=True)
            ],
        ),
        Section("What a simulation does", header=["", "choice", "evidence"], rows=network_choices(model)),
        log_section(whole),
    ]
    verdict = [bottleneck_sentence(ranked[0], clock), *ranked[1].warnings(), *warnings]
    return Page(f"The network of {whole.reading.source}", verdict, sections, checks, opening=2)
