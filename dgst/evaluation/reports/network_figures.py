"""The pictures of a network: its map, its bottlenecks, and a replay beside the log."""

import textwrap
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.patches import FancyArrowPatch
from scipy.sparse import coo_array
from scipy.sparse.csgraph import shortest_path

from dgst.evaluation.reports.plotting import BASELINE, MODEL, OBSERVED, Picture, drawing, length_axis
from dgst.evaluation.scores.replay import ReplayScore
from dgst.logs.clock import Clock
from dgst.model.routing.routes import OUTSIDE
from dgst.model.routing.routing import Routing
from dgst.model.system.layout import pool_name

_MOST_DRAWN, _MOST_BARS = 12, 15  # stations
_LEAST_FLOW, _MOST_ARROWS = 0.03, 30  # visits for each case
_MOST_COLUMNS = 6
_BUSY = 0.8


def network_map(routing: Routing, ranking: pd.DataFrame, waits: np.ndarray, clock: Clock) -> Picture:
    """Draw the stations with their mean ``waits``, and the flows between them."""
    layout = routing.layout
    pools = {name: pool for pool in ranking.itertuples() for name in pool.stations}
    by_visits = np.argsort(-np.array(routing.usual.visits), kind="stable").tolist()
    telling = {by_visits[0], *(end for *ends, flow in routing.usual.flows if flow >= _LEAST_FLOW for end in ends)}
    telling |= {each for each in by_visits if np.isfinite(pools[layout.stations[each]].servers)}
    drawn = [each for each in by_visits if each in telling][:_MOST_DRAWN]
    flows = [(int(a), int(b), flow) for a, b, flow in routing.usual.flows if {a, b} <= {*drawn, OUTSIDE}]
    places = _places(drawn, flows)
    caption = (
        "Arrows give the visits for each case. A station has its mean wait, and the servers and utilisation of its "
        f"pool, in red from {_BUSY:.0%}. A dashed one has no queue. Flows under {_LEAST_FLOW} are left out"
    )
    hidden = len(layout.stations) - len(drawn)
    picture = Picture("network", caption + f", as are {hidden} rare stations" * bool(hidden) + ".", wide=True)
    rows = max(np.unique([x for x, _ in places.values()], return_counts=True)[1])
    with drawing(picture, height=1.9 + 1.05 * rows) as axes:
        boxes: dict[Any, Any] = {key: _box(axes, places[key], key, OBSERVED, "-", "circle") for key in ("in", "out")}
        for station in drawn:
            pool, name = pools[layout.stations[station]], picture.label(layout.stations[station], 30)
            lines = textwrap.wrap(name, 15)
            if waits.any():
                lines.append(f"wait {clock.length(waits[station])}")
            if has_queue := np.isfinite(pool.servers):
                shared = " shared" * (len(pool.stations) > 1)
                lines.append(f"{pool.servers:.2g}{shared} on duty\n{pool.utilisation:.0%} busy")
            colour = MODEL if has_queue and pool.utilisation >= _BUSY else BASELINE if has_queue else OBSERVED
            boxes[station] = _box(axes, places[station], "\n".join(lines), colour, "-" if has_queue else "--")
        axes.set(xlim=(-0.35, places["out"][0] + 0.35), ylim=(-rows / 2 - 0.55, rows / 2 + 0.45))
        axes.set_axis_off()
        axes.figure.draw_without_rendering()  # so that arrows know where the boxes end
        for before, after, flow in [each for each in flows if each[2] >= _LEAST_FLOW][:_MOST_ARROWS]:
            ends = "in" if before == OUTSIDE else before, "out" if after == OUTSIDE else after
            _arrow(axes, [places[end] for end in ends], [boxes[end] for end in ends], flow)
    return picture


def _places(drawn: list[int], flows: list[tuple[int, int, float]]) -> dict[Any, tuple[float, float]]:
    """Place each station one column after the one that sends it most, of those that cases reach earlier."""
    size = max(drawn) + 2
    before, after, flow = (np.array(each) for each in zip(*flows, strict=True))
    distance = shortest_path(
        coo_array((1 / flow, (before % size, after % size)), (size, size)).tocsr(), indices=size - 1
    )
    column = {OUTSIDE: 0}
    for station in sorted(drawn, key=lambda each: distance[each]):
        senders = [(flow, column[a]) for a, b, flow in flows if b == station and a in column]
        column[station] = 1 + max((place for flow, place in senders if flow >= max(senders)[0] / 2), default=0)
    last = max(column.values())
    squeezed = {each: 1 + (column[each] - 1) * min(last, _MOST_COLUMNS) // last for each in drawn}
    places: dict[Any, tuple[float, float]] = {"in": (0.2, 0), "out": (max(squeezed.values()) + 0.8, 0)}
    for x in set(squeezed.values()):
        in_column = [each for each in drawn if squeezed[each] == x]
        places |= {each: (x, (len(in_column) - 1) / 2 - row) for row, each in enumerate(in_column)}
    return places


def _box(axes: Any, place: tuple[float, float], text: str, colour: str, line: str, shape: str = "round,pad=0.5") -> Any:
    style = {"boxstyle": shape, "fc": "white", "ec": colour, "ls": line, "lw": 1.6}
    return axes.text(*place, text, ha="center", va="center", size=8.5, bbox=style, zorder=3).get_bbox_patch()


def _arrow(axes: Any, places: list[tuple[float, float]], boxes: list[Any], flow: float) -> None:
    """Draw a flow. One that skips a column or goes back is bent. A return to the same station is a mark below it."""
    start, end = np.array(places)
    label = {"size": 8, "ha": "center", "va": "center", "zorder": 2.5, "bbox": {"fc": "white", "ec": "none", "pad": 1}}
    if (start == end).all():
        axes.annotate(f"↺ {flow:.2f}", start, (0, -33), textcoords="offset points", color=OBSERVED, **label)
        return
    bend = 0.0 if 0 < end[0] - start[0] < 1.5 else 0.5 / max(abs(end[0] - start[0]), 1) ** 0.6
    arrow = FancyArrowPatch(start, end, patchA=boxes[0], patchB=boxes[1], connectionstyle=f"arc3,rad={bend}")
    arrow.set(arrowstyle="-|>", mutation_scale=13, linewidth=0.6 + 2 * min(flow, 1), color="#8a93a0")
    axes.add_patch(arrow)
    first, last = axes.transData.transform([start, end])
    middle = (first + last) / 2 + bend / 2 * (last - first)[::-1] * [1, -1]
    if start[1] == end[1] and not bend:  # between the boxes' edges, or a stub of the line would look like a minus
        middle[0] = (boxes[0].get_window_extent().x1 + boxes[1].get_window_extent().x0) / 2
    axes.text(*axes.transData.inverted().transform(middle), f"{flow:.2f}", color=OBSERVED, **label)


def gains(ranking: pd.DataFrame, clock: Clock) -> Picture:
    picture = Picture("bottlenecks", "The fall in a case's mean stay with one more server, and its 95% interval.")
    table = ranking[ranking["servers"].notna()][:_MOST_BARS][::-1]
    unit, size = clock.unit(table["gain"].abs().max())
    with drawing(picture, height=1.2 + 0.35 * len(table)) as axes:
        margins = (table["gain_high"] - table["gain"]) / size
        axes.barh(range(len(table)), table["gain"] / size, xerr=margins, color=MODEL, ecolor=OBSERVED)
        axes.set_yticks(range(len(table)), [picture.label(pool_name(each), 30) for each in table["stations"]])
        axes.set_xlabel(f"fall in the mean stay ({unit})")
    return picture


def stays(replay: ReplayScore, clock: Clock) -> Picture:
    picture = Picture("stays", "The share of cases that stayed at most so long.")
    levels = np.linspace(0.005, 0.995, 100)
    real = np.quantile(replay.real.stays, levels)
    replayed = np.quantile(replay.simulated.stays, [0.025, 0.975])
    high = max(real[-1], replayed[1], 1e-8)
    low = max(min(real[2], replayed[0]), high / 1e4, 1e-9)
    with drawing(picture) as axes:
        paths = axes.plot(np.quantile(replay.simulated.stays, levels, axis=1), levels, color=MODEL, lw=0.7, alpha=0.4)
        paths[0].set_label("replayed")
        axes.plot(real, levels, color=OBSERVED, lw=2, label="real")
        length_axis(axes, "x", clock, low, high, "stay")
        axes.set_ylabel("share of cases")
        axes.legend()
    return picture


def waits(replay: ReplayScore, clock: Clock) -> Picture:
    picture = Picture("waits", "The mean wait of a visit, at the stations where most time is waited.")
    table = replay.stations.fillna(0)
    table = table.loc[table.index.isin((table["real_wait"] * table["real_visits"]).nlargest(_MOST_BARS).index)][::-1]
    unit, size = clock.unit(table["real_wait"].max())
    with drawing(picture, height=max(1.2 + 0.35 * len(table), 3.7)) as axes:
        for shift, name, colour, label in ((0.2, "real_wait", OBSERVED, "real"), (-0.2, "wait", MODEL, "replayed")):
            axes.barh(np.arange(len(table)) + shift, table[name] / size, 0.4, color=colour, label=label)
        axes.set_yticks(range(len(table)), [picture.label(name, 30) for name in table.index])
        axes.set_xlabel(f"mean wait of a visit ({unit})")
        axes.legend()
    return picture
