"""The comparison of a replay with what really happened, and with what the history alone would have said."""

from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from dgst.evaluation.scores.bands import EDGES, by_band, service_levels
from dgst.evaluation.scores.durations import two_sample_ks
from dgst.evaluation.scores.outcomes import Outcomes, is_in_time
from dgst.logs.clock import DAY, HOUR
from dgst.logs.customers import CASE, Customers
from dgst.logs.visits.journeys import Journeys
from dgst.model.fitted import Fitted
from dgst.model.routing.cases import entries_of, known_cases, require_visits
from dgst.model.system.learning import learn_system
from dgst.model.system.periods import within_of
from dgst.simulation.result import Simulation, simulate
from dgst.simulation.scenario import Scenario
from dgst.utils.occupancy import mean_in_system

_STRETCHES = 24  # in place of the hours of the day, where the log has no two days
_FEWEST_IN_ROW = 5  # customers on a path; the mean of fewer would only distract
_REPLAYED = 400_000  # visits over all paths, in a report
_FEWEST_PATHS, _MOST_PATHS = 4, 20
_LATEST_SHARE = 0.25  # of a history, to check a model on
_CLOSE = {"stay": 0.1, "wait": 0.25, "spread": 0.25}  # the relative errors of a replay that still count as right
_NEGLIGIBLE = 0.02  # of the mean stay


@dataclass(frozen=True)
class ReplayScore:
    """A simulation of a log's own arrivals with generated work, beside the log.

    If either side has unfinished cases, both are cut off where the log ends, so that they are measured alike.

    Args:
        within: The wait that counts as short.
        is_held_out: Whether the system was fitted to other days than these.
        left_out: How many cases visit a station that the model does not know.
    """

    simulation: Simulation
    log: Customers
    history: Customers | None
    within: float
    is_held_out: bool
    left_out: int = 0

    @classmethod
    def of(
        cls,
        model: Fitted,
        log: Customers,
        history: Customers | None,
        paths: int,
        seed: int,
        *,
        within: Any = None,
        servers: Any = None,
        speed: Any = None,
    ) -> "ReplayScore":
        """Replay ``log``. The arguments are those of ``dgst replay``."""
        model.require_durations()
        if model.is_network:
            require_visits(log, "log")
        within = within_of(within, model.mean_work, log.clock.seconds)
        known = known_cases(model, log) or log  # with no case left, the error lists the known stations
        left_out = 0 if known is log else len(Journeys(log).firsts) - len(Journeys(known).firsts)
        simulation = simulate(Scenario.replay(model, known, history, servers=servers, speed=speed), paths, seed)
        return cls(
            simulation, known, history, within, not model.memory.overlaps_training(entries_of(model, known)), left_out
        )

    @classmethod
    def for_report(
        cls, model: Fitted, log: Customers, history: Customers | None, seed: int, within: Any = None
    ) -> "ReplayScore":
        """Replay ``log``, or the beginning of a long one, on as many paths as take little time."""
        log = beginning(log, _REPLAYED // _FEWEST_PATHS)
        paths = int(np.clip(_REPLAYED // len(log), _FEWEST_PATHS, _MOST_PATHS))
        return cls.of(model, log, history, paths, seed, within=within)

    @property
    def model(self) -> Fitted:
        return self.simulation.scenario.model

    @cached_property
    def real_uncut(self) -> Outcomes:
        return Outcomes.of_log(self.log)

    @cached_property
    def simulated_uncut(self) -> Outcomes:
        return Outcomes.of_rows(self.simulation.new, self.simulation.paths)

    @cached_property
    def end(self) -> float:
        """The time at which ``real`` and ``simulated`` are cut off, or ``inf`` if every case has finished."""
        sides = (self.real_uncut, self.simulated_uncut)
        return self.log.until if any(np.isinf(side.cases["departure"]).any() for side in sides) else np.inf

    @cached_property
    def real(self) -> Outcomes:
        return self.real_uncut.until(self.end)

    @cached_property
    def simulated(self) -> Outcomes:
        return self.simulated_uncut.until(self.end)

    @property
    def has_waits(self) -> bool:
        if self.model.is_network:
            return bool(self.real.visits["wait"].any() or self.simulated.visits["wait"].any())
        return "wait" in self.log.rows

    @cached_property
    def is_by_hour(self) -> bool:
        """Whether ``over_time`` goes by the hour of the day, and not by stretches of time."""
        return self.log.clock.dated and self.simulation.scenario.length >= 2 * DAY and self.log.arrival_tick <= HOUR

    @cached_property
    def edges(self) -> np.ndarray:
        """The times that divide the replay into hours, or into equal stretches."""
        begin, end = self.simulation.scenario.begin, self.simulation.scenario.end
        if not self.is_by_hour:
            return np.linspace(begin, end, _STRETCHES + 1)
        first = begin - self.log.clock.wall(np.array([begin]))[0] % HOUR
        return np.append(np.arange(first, end, HOUR), end).clip(begin)

    @cached_property
    def over_time(self) -> dict[str, pd.DataFrame]:
        """The ``real`` and the ``simulated`` table, with a row for each hour or stretch and a last one for all.

        The columns are a visit's ``wait``, ``service_level`` and ``abandoned``, a case's ``stay``, and the cases
        ``present``.
        """
        hours = (self.log.clock.wall(self.edges[:-1]) % DAY // HOUR).astype(int)
        labels = hours if self.is_by_hour else np.arange(_STRETCHES)
        sides = {"real": self.real, "simulated": self.simulated}
        return {name: _table(side, self.edges, labels, self.within) for name, side in sides.items()}

    @cached_property
    def overall(self) -> dict[str, pd.Series]:
        """The last rows of ``over_time``, and the same for the ``history`` if there is one."""
        rows = {name: table.iloc[-1] for name, table in self.over_time.items()}
        history = self.history
        if history is not None and history.has_durations and np.ptp(history.arrival) > 0:
            past = Outcomes.of_log(history).until(history.until)
            rows["history"] = _table(past, history.arrival[[0, -1]], np.zeros(1, int), self.within).iloc[-1]
        return rows

    @cached_property
    def periods(self) -> pd.DataFrame | None:
        """The table of ``service_levels``, where a learned queue is held against real waits."""
        if self.model.system.from_stays or self.log.is_open.all() or not ("wait" in self.log.rows or self.log.interval):
            return None
        return service_levels(self.simulation.scenario, self.simulated_uncut, self.within)

    @cached_property
    def stations(self) -> pd.DataFrame:
        """Each station's ``visits`` for a case, and their mean ``wait`` and ``duration``, also as ``real_``."""
        names = self.simulation.scenario.layout.stations
        sides = _by_station(self.simulated, names[0]), _by_station(self.real, names[0]).add_prefix("real_")
        return pd.concat(sides, axis=1).reindex(names).fillna({"visits": 0, "real_visits": 0})

    def metrics(self) -> dict[str, Any]:
        """Return what ``metrics.json`` holds, with the same keys for a station and for a network."""
        metrics: dict[str, Any] = {"within": self.within}
        metrics |= {name: row.to_dict() for name, row in self.overall.items()}
        if self.periods is not None:
            bands = by_band(self.periods).rename(columns={"expected": "simulated"})
            metrics["bands"] = bands.assign(up_to=np.array(EDGES)[bands.index + 1]).to_dict("records")
        real, simulated = self.real.stays, self.simulated.stays
        return {
            **metrics,
            **self.means,
            "stay_q90": {"real": float(np.quantile(real, 0.9)), "replayed": float(np.quantile(simulated, 0.9))},
            "stay_ks": two_sample_ks(real, simulated),
            "routes": self.route_distance,
            "left_out": self.left_out,
            "stations": self.stations.astype(object).where(self.stations.notna(), None).to_dict("index"),
            "system": "network" if self.model.is_network else self.model.system.kind,
        }

    @cached_property
    def means(self) -> dict[str, dict[str, Any]]:
        """The real and the replayed value of each of ``_path_measures``, and whether the two agree."""
        real = {name: float(values[0]) for name, values in _path_measures(self.real).items()}
        means: dict[str, dict[str, Any]] = {}
        for name, by_path in _path_measures(self.simulated).items():
            replayed = float(by_path.mean())
            low, high = np.quantile(by_path, [0.05, 0.95]).tolist()
            tolerance = max(_CLOSE[name] * real[name], _NEGLIGIBLE * real["stay"])
            agrees = abs(replayed - real[name]) <= tolerance or low <= real[name] <= high
            means[name] = {"real": real[name], "replayed": replayed, "band_90": [low, high], "agrees": agrees}
        if (routing := self.model.routing) is not None:
            means["stay"]["training_mean"] = routing.usual.stay
            means["wait"]["training_mean"] = float(np.dot(routing.usual.visits, routing.usual.wait))
        return means

    @cached_property
    def route_distance(self) -> float:
        """The total variation between the real and the replayed runs of three stations."""
        if not self.model.is_network:
            return 0.0
        return float(_runs(self.simulated).sub(_runs(self.real), fill_value=0).abs().sum() / 2)


def beginning(log: Customers, visits: int) -> Customers:
    """Return the first cases of ``log``, who make about so many visits."""
    if len(log) <= visits or log.arrival[visits] == log.arrival[0]:
        return log
    if log.is_network:
        return replace(log.split(1 - visits / len(log))[0], cut=log.cut)
    return log.between(-np.inf, log.arrival[visits])


def latest_replay(model: Fitted, log: Customers, within: float, seed: int) -> tuple[ReplayScore, bool]:
    """Replay the end of ``log``. Also return whether a station's system had to be fitted again without those days."""
    history, latest = log.split(_LATEST_SHARE)
    has_queue = not model.is_network and not model.system.from_stays and ("wait" in log.rows or log.service is not None)
    if not (has_queue and model.memory.overlaps_training(latest)):
        return ReplayScore.for_report(model, latest, history, seed, within), False
    earlier = replace(model, system=learn_system(history, "fifo", model.features.never, seed))
    return replace(ReplayScore.for_report(earlier, latest, history, seed, within), is_held_out=True), True


def _path_measures(side: Outcomes) -> dict[str, np.ndarray]:
    """Return for each path a case's mean ``stay`` and ``wait``, and the ``spread`` of the middle 80% of stays."""
    stays = side.stays
    waits = np.bincount(side.visits["path"], side.visits["wait"], side.paths) / stays.shape[1]
    return {"stay": stays.mean(1), "wait": waits, "spread": np.ptp(np.quantile(stays, [0.1, 0.9], 1), 0)}


def _table(side: Outcomes, edges: np.ndarray, labels: np.ndarray, within: float) -> pd.DataFrame:
    """Return one side's table of ``over_time``. ``labels`` has the row of each bin between the ``edges``."""

    def by_row(values: pd.DataFrame, times: Any) -> pd.DataFrame:
        row = labels[np.searchsorted(edges[1:-1], times, "right")]
        means = values.groupby(row).mean().reindex(range(labels.max() + 1))
        means[np.bincount(row, minlength=len(means)) < _FEWEST_IN_ROW * side.paths] = np.nan
        means.loc[len(means)] = values.mean()
        return means

    visits = side.visits
    arrival, departure = side.cases[["arrival", "departure"]].to_numpy().T
    of_visits = visits[["wait", "abandoned"]].assign(service_level=is_in_time(visits, within))
    table = by_row(of_visits, visits["arrival"]).join(by_row(pd.DataFrame({"stay": departure - arrival}), arrival))
    area = mean_in_system(arrival, departure, edges) * np.diff(edges) / side.paths
    present = np.bincount(labels, area) / np.maximum(np.bincount(labels, np.diff(edges)), 1e-300)
    table["present"] = np.append(present, area.sum() / np.ptp(edges))
    return table[["wait", "stay", "service_level", "abandoned", "present"]].astype(float)


def _by_station(side: Outcomes, only: str) -> pd.DataFrame:
    by_station = side.visits[["wait", "duration"]].replace(np.inf, np.nan).groupby(side.station(only))
    return by_station.mean().assign(visits=by_station.size() / len(side.cases))


def _runs(side: Outcomes) -> pd.Series:
    """Return the share of each run of three stations, counting where cases come from and go to."""
    case = side.visits.groupby(["path", CASE], sort=False, observed=True).ngroup().to_numpy()
    order = np.argsort(case, kind="stable")
    routes = Counter(map(tuple, np.split(side.station("")[order], np.flatnonzero(np.diff(case[order])) + 1)))
    counts: Counter[tuple[str, ...]] = Counter()
    for route, times in routes.items():
        padded = ("", "", *route, "", "")
        for run in zip(padded, padded[1:], padded[2:], strict=False):
            counts[run] += times
    return pd.Series(counts) / counts.total()
