"""Times that need no server: the way between two visits, and any wait that no queue explains."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from dgst.logs.clock import Clock
from dgst.logs.customers import FOREVER, Customers
from dgst.model.routing.routes import Steps
from dgst.nn.features.departures import find_departure_pace
from dgst.nn.features.profile import Profile

_POINTS = 200  # that stand for a distribution
_FEWEST = 20  # values, for a pair to get a distribution of its own
_MOST_PACED, _FEWEST_PACED = 30_000, 200  # delays that a clock is learned from
_ANY = -2


@dataclass
class Distributions:
    """One for each station, and a finer one for each common pair of a station and some class, numbered from -1.

    Args:
        pairs: The station and the class of each.
        points: For each, the means of equally likely parts of its values, in order.
    """

    pairs: list[list[int]]
    points: list[list[float]]

    @classmethod
    def fit(cls, station: np.ndarray, kind: np.ndarray, values: np.ndarray) -> "Distributions":
        found = {(int(own), _ANY): part for own, part in pd.Series(values).groupby(station)}
        for (own, other), part in pd.Series(values).groupby([station, kind]):
            if _FEWEST <= len(part) < len(found[own, _ANY]):
                found[int(own), int(other)] = part
        return cls([list(pair) for pair in found], [_points(part.to_numpy()) for part in found.values()])

    @cached_property
    def _arrays(self) -> tuple[pd.Index, np.ndarray, np.ndarray]:
        """The last distribution, for a station with none, is always zero."""
        points = [*self.points, [0.0]]
        pairs = np.array(self.pairs, int).reshape(-1, 2)
        return pd.Index(_key(*pairs.T)), np.cumsum([0, *map(len, points)]), np.concatenate(points)

    def places(self, station: np.ndarray, kind: np.ndarray) -> np.ndarray:
        keys = self._arrays[0]
        own, usual = (keys.get_indexer(_key(station, each)) for each in (kind, _ANY))
        return np.where(own >= 0, own, usual % (len(keys) + 1))

    def quantiles(self, places: np.ndarray, level: np.ndarray) -> np.ndarray:
        _, starts, points = self._arrays
        first, last = starts[places], starts[places + 1] - 1
        along = np.clip(first + level * (last - first + 1) - 0.5, first, last)
        return np.interp(along, np.arange(len(points)), points)


def _key(station: np.ndarray, kind: np.ndarray | int) -> np.ndarray:
    return station.astype(np.int64) * 2**20 + kind


def _points(values: np.ndarray) -> list[float]:
    """Means keep the mean of a long tail, which quantiles would miss."""
    count = min(len(values), _POINTS) if np.ptp(values) else 1
    sums = np.interp(np.linspace(0, len(values), count + 1), range(len(values) + 1), np.cumsum([0, *np.sort(values)]))
    return [float(f"{each:.7g}") for each in np.diff(sums) * count / len(values)]


@dataclass
class Delays:
    """
    Args:
        lengths: By a visit's station and the one before it.
        pace: If delays end by the clock, as in an office: that of the operational time which ``lengths`` count in.
        persistence: The correlation between the normal scores of a case's successive delays.
    """

    lengths: Distributions
    pace: list[float] | None
    persistence: float

    @classmethod
    def fit(cls, steps: Steps, begins: np.ndarray, lengths: np.ndarray, clock: Clock) -> "Delays":
        """From those ``lengths`` that are finite."""
        known = np.isfinite(lengths)
        (case, station, before, _), begins, lengths = (each[known] for each in steps), begins[known], lengths[known]
        pace = _pace(begins[lengths > 0], lengths[lengths > 0], clock)
        if pace is not None:
            lengths = Profile(np.array(pace)).operational(clock.wall(begins), lengths) * (lengths > 0)
        distributions = Distributions.fit(station, before, lengths)
        alike = pd.Series(lengths).groupby(distributions.places(station, before))
        scores = ndtri(((alike.rank() - 0.5) / alike.transform("size")).to_numpy())
        products = (scores[1:] * scores[:-1])[np.diff(case) == 0]
        is_clear = len(products) and products.mean() > 2 / np.sqrt(len(products))
        return cls(distributions, pace, min(float(products.mean()), 0.9) if is_clear else 0.0)

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> "Delays":
        return cls(**saved | {"lengths": Distributions(**saved["lengths"])})

    def draw(
        self, steps: Steps, begins: np.ndarray, scores: np.ndarray, clock: Clock, rng: np.random.Generator
    ) -> np.ndarray:
        """For one visit of each of some cases. ``scores`` has each case's last, which is renewed in place."""
        fresh = np.sqrt(1 - self.persistence**2) * rng.standard_normal(len(begins))
        scores[steps.case] = self.persistence * scores[steps.case] + fresh
        lengths = self.lengths.quantiles(self.lengths.places(steps.station, steps.before), ndtr(scores[steps.case]))
        if self.pace is None:
            return lengths
        return Profile(np.array(self.pace)).real(clock.wall(begins), lengths) * (lengths > 0)


def _pace(begins: np.ndarray, lengths: np.ndarray, clock: Clock) -> list[float] | None:
    if len(begins) < _FEWEST_PACED:
        return None
    rows = pd.DataFrame({"arrival": begins, "duration": lengths.round(6)}).sort_values("arrival")
    return find_departure_pace(Customers(rows, FOREVER, clock).thinned(_MOST_PACED))[0]
