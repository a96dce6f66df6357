"""Learning and drawing patience: how long customers will wait before they give up."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import xlogy

from dgst.logs.clock import spread, tick_of
from dgst.logs.customers import Customers
from dgst.model.system.classes import class_columns, labels_of
from dgst.utils.survival import kaplan_meier

_KNOTS = 40
_FEWEST = 30  # who gave up, for a class to get a curve of its own
_AT_RISK = 20  # the curve ends where fewer than so many were still waiting
_SIGNIFICANT = 5.0  # nats for each class, by which telling them apart must raise the likelihood


@dataclass(frozen=True)
class HazardCurve:
    """The cumulative hazard of giving up at each of ``times``, from (0, 0). After the last it grows at ``tail``."""

    times: list[float]
    hazards: list[float]
    tail: float

    @classmethod
    def exponential(cls, mean: float) -> "HazardCurve":
        return cls([0.0], [0.0], 1 / mean)

    @classmethod
    def fit(cls, waits: np.ndarray, gave_up: np.ndarray) -> "HazardCurve":
        """Fit by Kaplan-Meier: a customer who was served shows only that the patience was longer than the wait."""
        times, survival = kaplan_meier(waits, ~gave_up)
        end = np.sort(waits)[-min(_AT_RISK, len(waits))]
        usable = np.flatnonzero((times <= end) & (survival > 0))
        if len(usable) < _FEWEST // 3:
            return cls.exponential(waits.sum() / gave_up.sum())
        knots = usable[np.unique(np.linspace(len(usable) / _KNOTS, len(usable) - 1, _KNOTS).round().astype(int))]
        # The tail goes on at the rate of the last fifth of those who gave up.
        late = np.quantile(waits[gave_up], 0.8)
        tail = (gave_up & (waits > late)).sum() / max(np.maximum(waits - late, 0).sum(), 1e-300)
        hazards = -np.log(survival[knots])
        return cls(
            [0.0, *times[knots].tolist()], [0.0, *hazards.tolist()], float(tail or hazards[-1] / times[knots[-1]])
        )

    def hazard(self, time: np.ndarray) -> np.ndarray:
        return np.interp(time, self.times, self.hazards) + self.tail * np.maximum(time - self.times[-1], 0)

    def time(self, hazard: np.ndarray) -> np.ndarray:
        return np.interp(hazard, self.hazards, self.times) + np.maximum(hazard - self.hazards[-1], 0) / self.tail

    @property
    def median(self) -> float:
        return float(self.time(np.log(np.array(2.0))))


@dataclass(frozen=True)
class Patience:
    """The distribution of how long customers wait before they give up.

    Args:
        overall: The curve of all customers together.
        column, by_class: The covariate that tells most about patience, and the curves of its common values.
        exponential_mean: The time waited for each who gave up, which is what Erlang A takes.
    """

    overall: HazardCurve
    column: str | None
    by_class: dict[str, HazardCurve]
    exponential_mean: float

    @classmethod
    def exponential(cls, mean: float) -> "Patience":
        return cls(HazardCurve.exponential(mean), None, {}, mean)

    @classmethod
    def fit(cls, everyone: Customers, abandoned: np.ndarray) -> "Patience | None":
        """Fit the curves, or return None if nobody is known to have given up after some time."""
        waits = np.minimum(everyone.start, everyone.until) - everyone.arrival
        gave_up = abandoned & (everyone.start <= everyone.until)
        telling = everyone.rows["wait"].notna().to_numpy() & ((waits > 0) | gave_up)
        if not (gave_up & telling).any() or not (waits[telling] > 0).any():
            return None
        waits, gave_up, rows = waits[telling], gave_up[telling], everyone.rows[telling]
        jitter = np.random.default_rng(0).random(len(waits))
        waits = spread(waits, tick_of(waits, everyone.clock.seconds), jitter)
        gains = {name: _gain(labels_of(rows, name).codes, waits, gave_up) for name in class_columns(everyone)}
        column = max(gains, key=lambda name: gains[name]) if gains and max(gains.values()) > 0 else None
        by_class = {}
        if column is not None:
            labels = labels_of(rows, column)
            for label in labels.categories:
                in_class = np.asarray(labels == label)
                if gave_up[in_class].sum() >= _FEWEST:
                    by_class[label] = HazardCurve.fit(waits[in_class], gave_up[in_class])
                elif waits[in_class].sum() > _FEWEST * waits.sum() / gave_up.sum():  # they waited long, and few gave up
                    by_class[label] = HazardCurve.exponential(waits[in_class].sum() / (gave_up[in_class].sum() + 0.5))
        return cls(HazardCurve.fit(waits, gave_up), column, by_class, float(waits.sum() / gave_up.sum()))

    def draw(self, rows: pd.DataFrame, waited: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draw each customer's patience, given that it has already ``waited`` so long."""
        more = rng.standard_exponential(len(rows))
        labels = labels_of(rows, self.column)
        patience = np.empty(len(rows))
        for code, label in enumerate(labels.categories):
            in_class = labels.codes == code
            curve = self.by_class.get(label, self.overall)
            patience[in_class] = curve.time(curve.hazard(waited[in_class]) + more[in_class])
        return patience


def _gain(codes: np.ndarray, waits: np.ndarray, gave_up: np.ndarray) -> float:
    """Return the nats by which a rate of giving up for each class beats one for all, less what chance would give."""

    def likelihood(codes: np.ndarray) -> float:
        events, exposure = np.bincount(codes, gave_up), np.bincount(codes, waits)
        return float(xlogy(events, events / np.maximum(exposure, 1e-300)).sum())

    return likelihood(codes) - likelihood(np.zeros_like(codes)) - _SIGNIFICANT * len(np.unique(codes))
