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
    """Empirical distributions: one for each station, and one for each common pair of a station and a class.

    Args:
        pairs: The station and the class of each. Classes are numbered from -1.
        points: For each, the means of equally likely parts of its values, in order.
    """

    pairs: list[list[int]]
    points: list[list[float]]

    @classmethod
    def fit(cls, station: np.ndarray, kind: np.ndarray, values: np.ndarray) -> "Distributions":
        parts = {(int(place), _ANY): part for place, part in pd.Series(values).groupby(station)}
        for (place, code), part in pd.Series(values).groupby([station, kind]):
            if _FEWEST <= len(part) < len(parts[place, _ANY]):
                parts[int(place), int(code)] = part
        return cls([list(pair) for pair in parts], [_points(part.to_numpy()) for part in parts.values()])

    @cached_property
    def _arrays(self) -> tuple[pd.Index, np.ndarray, np.ndarray]:
        """The keys, each distribution's first point, and all points. One more, for a station with none, is zero."""
        points = [*self.points, [0.0]]
        pairs = np.array(self.pairs, int).reshape(-1, 2)
        return pd.Index(_key(*pairs.T)), np.cumsum([0, *map(len, points)]), np.concatenate(points)

    def places(self, station: np.ndarray, kind: np.ndarray) -> np.ndarray:
        """Return the number of each visit's distribution: that of its station and class, or else of its station."""
        keys = self._arrays[0]
        of_pair, of_station = (keys.get_indexer(_key(station, code)) for code in (kind, _ANY))
        return np.where(of_pair >= 0, of_pair, of_station % (len(keys) + 1))

    def quantiles(self, places: np.ndarray, level: np.ndarray) -> np.ndarray:
        _, starts, points = self._arrays
        first, last = starts[places], starts[places + 1] - 1
        along = np.clip(first + level * (last - first + 1) - 0.5, first, last)
        return np.interp(along, np.arange(len(points)), points)


def _key(station: np.ndarray, kind: np.ndarray | int) -> np.ndarray:
    return station.astype(np.int64) * 2**20 + kind


def _points(values: np.ndarray) -> list[float]:
    """Summarise values by the means of equal parts. These keep the mean of a long tail, which quantiles miss."""
    count = min(len(values), _POINTS) if np.ptp(values) else 1
    sums = np.interp(np.linspace(0, len(values), count + 1), range(len(values) + 1), np.cumsum([0, *np.sort(values)]))
    return [float(f"{mean:.7g}") for mean in np.diff(sums) * count / len(values)]


@dataclass
class Delays:
    """A model of one kind of delay, such as the way to a station.

    Args:
        lengths: Their distributions, by a visit's station and the one before it.
        pace: If delays end by the clock, as in an office: that of the operational time which ``lengths`` count in.
        persistence: The correlation between the normal scores of a case's successive delays.
    """

    lengths: Distributions
    pace: list[float] | None
    persistence: float

    @classmethod
    def fit(cls, steps: Steps, begins: np.ndarray, lengths: np.ndarray, clock: Clock) -> "Delays":
        """Fit the model to those ``lengths`` that are finite."""
        known = np.isfinite(lengths)
        case, station, before, _ = (column[known] for column in steps)
        begins, lengths = begins[known], lengths[known]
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
        """Draw a delay for one visit of each of some cases. Their last ``scores`` are renewed in place."""
        fresh = np.sqrt(1 - self.persistence**2) * rng.standard_normal(len(begins))
        scores[steps.case] = self.persistence * scores[steps.case] + fresh
        lengths = self.lengths.quantiles(self.lengths.places(steps.station, steps.before), ndtr(scores[steps.case]))
        if self.pace is None:
            return lengths
        return Profile(np.array(self.pace)).real(clock.wall(begins), lengths) * (lengths > 0)


def _pace(begins: np.ndarray, lengths: np.ndarray, clock: Clock) -> list[float] | None:
    """Return the weekly pace by which delays end, or None if they do not follow the clock."""
    if len(begins) < _FEWEST_PACED:
        return None
    rows = pd.DataFrame({"arrival": begins, "duration": lengths.round(6)}).sort_values("arrival")
    return find_departure_pace(Customers(rows, FOREVER, clock).thinned(_MOST_PACED))[0]
