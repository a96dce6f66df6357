"""The model of a network on a log: each visit's duration, and a replay beside what really happened."""

from collections import Counter
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from dgst.errors import whole_number
from dgst.evaluation.scores.durations import Tally, two_sample_ks
from dgst.logs.customers import CASE, STATION, Customers, labelled
from dgst.logs.visits.journeys import Journeys
from dgst.networks.drawing import NetworkLoads
from dgst.networks.durations import visit_draws
from dgst.networks.fitted import FittedNetwork
from dgst.networks.futures import NetworkSimulation
from dgst.networks.serving import CARRIED, Pools

_BLOCK = 8192
_MOST_CASES, _PATHS = 10_000, 20  # that are replayed
_CLOSE = {"stay": 0.1, "wait": 0.25, "spread": 0.25}  # the relative errors of a replay that still count as right
_NEGLIGIBLE = 0.02  # of the mean stay


def score_visits(model: FittedNetwork, log: Customers, draws: int, seed: int) -> dict[str, Any]:
    """Those of their durations, beside resampling by station and kind."""
    draws, seed = whole_number("draws", draws, 2), whole_number("seed", seed)
    work = model.work_log(model.known(log) or log, "log")[0]
    work = work.take(np.flatnonzero(~work.is_open | (work.limit > 0) | work.is_open.all()))
    own, resampled = (Tally(work, draws, bool(work.is_open.any()), seed) for _ in range(2))
    for rows, block in visit_draws(model, work, draws, seed):
        own.add(rows, block)
    rng, station = np.random.default_rng([seed, 3]), work.rows[STATION].cat.codes.to_numpy()
    for rows in np.array_split(np.arange(len(work)), len(work) // _BLOCK + 1):
        resampled.add(rows, model.layout.usual.resampled(work.take(rows), station[rows], draws, rng))
    return own.scores() | {"resample": resampled.scores()}


@dataclass
class NetworkReplay:
    """Both sides are cut off where the log ends.

    Args:
        visits: Of the replay, as ``dgst.networks.serving.visit_rows`` has them.
        real_stays, stays: Each case's, the latter with the shape (paths, cases).
        real_wait, waits: The mean over the cases of all that each waited, the latter for each path.
        stations: For each, the ``visits`` of a case and the ``wait`` and ``duration`` of one, each also as ``real_``.
        routes: The total variation between the real and the replayed runs of three stations.
        left_out: How many cases visit a station that the model does not know.
    """

    model: FittedNetwork
    simulation: NetworkSimulation
    visits: pd.DataFrame
    real_stays: np.ndarray
    stays: np.ndarray
    real_wait: float
    waits: np.ndarray
    stations: pd.DataFrame
    routes: float
    left_out: int

    @classmethod
    def of(
        cls,
        model: FittedNetwork,
        log: Customers,
        history: Customers | None,
        seed: int,
        paths: int = _PATHS,
        servers: Any = None,
        speed: Any = None,
    ) -> "NetworkReplay":
        everyone, log = log, model.known(log) or log  # with no case left, the error lists the known stations
        journeys = model.journeys(log, "log")[0]
        simulation = NetworkSimulation(Pools.of(NetworkLoads.of_log(model, log, history, paths, seed), servers, speed))
        visits, real, cases = simulation.whole(), journeys.visits, len(journeys.firsts)
        ours = visits[~visits[CARRIED]].assign(**{STATION: lambda rows: labelled(rows[STATION])})
        number = (ours["path"].diff().ne(0) | ours[CASE].cat.codes.diff().ne(0)).cumsum().to_numpy() - 1
        start = ours["arrival"] + ours["wait"]
        ends = (start + ours["duration"]).groupby(number).max().to_numpy().reshape(paths, cases)
        ours = ours.assign(case=number)[start <= log.until]
        theirs = real.rows.assign(case=journeys.case, duration=real.duration, **{STATION: labelled(real.rows[STATION])})
        theirs = theirs[real.start <= log.until]
        sides = _by_station(ours, cases * paths), _by_station(theirs, cases).add_prefix("real_")
        return cls(
            model=model,
            simulation=simulation,
            visits=visits,
            real_stays=journeys.stays(),
            stays=np.minimum(ends, log.until) - journeys.cases.arrival,
            real_wait=float(theirs["wait"].sum() / cases),
            waits=np.bincount(ours["path"], ours["wait"], paths) / cases,
            stations=pd.concat(sides, axis=1).reindex(model.layout.stations).fillna({"visits": 0, "real_visits": 0}),
            routes=float(_runs(ours).sub(_runs(theirs), fill_value=0).abs().sum() / 2),
            left_out=len(Journeys(everyone).firsts) - cases,
        )

    @property
    def has_waits(self) -> bool:
        return bool(self.real_wait or self.waits.any())

    def metrics(self) -> dict[str, Any]:
        usual = self.model.layout.usual
        spreads = (np.ptp(np.quantile(each, [0.1, 0.9], axis=-1), axis=0) for each in (self.real_stays, self.stays))
        found = {
            "stay": self._beside("stay", self.real_stays.mean(), self.stays.mean(1)),
            "wait": self._beside("wait", self.real_wait, self.waits),
            "spread": self._beside("spread", *spreads),
        }
        found["stay"]["training_mean"] = usual.stay
        found["wait"]["training_mean"] = float(np.dot(usual.visits, usual.wait))
        quantiles = (float(np.quantile(each, 0.9)) for each in (self.real_stays, self.stays))
        found["stay_q90"] = dict(zip(("real", "replayed"), quantiles, strict=True))
        stations = self.stations.astype(object).where(self.stations.notna(), None).to_dict("index")
        return found | {
            "stay_ks": two_sample_ks(self.real_stays, self.stays),
            "routes": self.routes,
            "left_out": self.left_out,
            "stations": stations,
        }

    def _beside(self, name: str, real: Any, paths: Any) -> dict[str, Any]:
        """A real figure beside that of each path."""
        low, high = np.quantile(paths, [0.05, 0.95]).tolist()
        is_close = abs(paths.mean() - real) <= max(_CLOSE[name] * real, _NEGLIGIBLE * self.real_stays.mean())
        agrees = bool(is_close or low <= real <= high)
        return {"real": float(real), "replayed": float(paths.mean()), "band_90": [low, high], "agrees": agrees}


def first_cases(log: Customers) -> Customers:
    """As many as a report replays, with all their visits."""
    journeys = Journeys(log)
    if len(journeys.firsts) <= _MOST_CASES:
        return log
    first = log.split(1 - _MOST_CASES / len(journeys.firsts))[0]
    return replace(first, cut=log.cut)


def _by_station(visits: pd.DataFrame, cases: int) -> pd.DataFrame:
    by_station = visits.groupby(np.asarray(visits[STATION]))
    return by_station[["wait", "duration"]].mean().assign(visits=by_station.size() / cases)


def _runs(visits: pd.DataFrame) -> pd.Series:
    """The share of each run of three stations, counting where cases come from and go to."""
    counts: Counter[tuple[str, ...]] = Counter()
    cuts = np.flatnonzero(np.diff(visits["case"])) + 1
    for route, times in Counter(map(tuple, np.split(np.asarray(visits[STATION]), cuts))).items():
        padded = ("", "", *route, "", "")
        for run in zip(padded, padded[1:], padded[2:], strict=False):
            counts[run] += times
    return pd.Series(counts) / counts.total()
