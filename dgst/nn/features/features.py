"""Turn a log into what the networks see. Everything is learned from training rows and known at arrival."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch

from dgst.errors import InputError
from dgst.logs.clock import Clock
from dgst.logs.customers import Customers, Kind
from dgst.nn.features.calendar import calendar
from dgst.nn.features.covariates import Covariates
from dgst.nn.features.inputs import Inputs, collect, pieces
from dgst.nn.features.keys import Numbering, key_names, keyed_columns
from dgst.nn.features.load import Load
from dgst.nn.features.load_loop import PER_SLOT
from dgst.nn.features.marks import Marks
from dgst.nn.features.rules import Rules

_LONGEST_REACH = 20_000
_SHORTEST_STRETCH, _LONGEST_STRETCH = 16, 2048
_MARGIN = 0.25  # how far a draw may lie beyond the durations seen, in standard deviations
_LOAD_SAMPLE = 200_000  # rows that the load inputs are scaled by
_LEAST_LOAD_DEVIATION = 0.3  # the load inputs are logarithms, so a small spread must not be blown up
_RARE = 0.002  # the share at either end of a load input that is not extrapolated to


@dataclass
class Features:
    """The scalers and vocabularies of a model.

    Args:
        clock: The training log's clock.
        arrival_tick, duration_tick: Its resolution.
        span: Its length, which decides whether days and weeks can be learned.
        center, scale: The mean and standard deviation of log durations.
        bounds: The least and greatest standardised log duration that may be drawn, so that means are finite.
        never: Whether a customer may never be served.
        covariates: Ranks and vocabularies, with the group as one more category.
        followed: The columns of each load slot besides the whole group; None without load inputs.
        long_stay: The age at which a customer stops counting towards the load.
        load_scaler: The mean, standard deviation and usual range of each load input.
        keyed: The columns of each key besides the whole group. Customers who share a key may share their noise.
        usual_gap: The mean time between two arrivals of the training log.
        reach: The most customers of the latest history that training hides.
        marks: The covariates as the point process reads them; None if there are none.
        rules: What every row of the training log keeps to. There are none before format 4.
    """

    clock: Clock
    arrival_tick: float
    duration_tick: float
    span: float
    center: float
    scale: float
    bounds: list[float]
    never: bool
    covariates: Covariates
    followed: list[list[str]] | None
    long_stay: float
    load_scaler: list[list[float]]
    keyed: list[list[str]] = field(default_factory=list)
    usual_gap: float = 1.0
    reach: int = 0
    marks: Marks | None = None
    rules: Rules = field(default_factory=Rules)

    @classmethod
    def fit(cls, log: Customers, training: np.ndarray, *, load: bool, pairs: bool, groups: bool) -> "Features":
        """Learn from ``log``. Only rows in the mask ``training`` earn a category its own embedding."""
        if not log.has_durations:
            return cls._of_arrivals(log)
        tick = log.duration_tick
        logs = np.log(np.maximum(log.duration[~log.is_open], tick / 4))
        center = float(logs.mean())
        # Durations that are all alike still differ within their tick.
        scale = max(float(logs.std()), min(tick / np.exp(center), 1.0) / 3, 1e-9)
        kinds: dict[str, Kind] = dict(log.kinds)
        if groups and len(np.unique(log.group)) > 1:
            kinds["group"] = "categorical"
        stays = (log.departure - log.arrival)[~log.is_open]
        keyed = keyed_columns(log)
        features = cls(
            clock=log.clock,
            arrival_tick=log.arrival_tick,
            duration_tick=tick,
            span=float(np.ptp(log.arrival)),
            center=center,
            scale=scale,
            bounds=_bounds(log, center, scale),
            never=_long_open(log),
            covariates=Covariates.fit(log.rows[training], kinds, pairs),
            followed=keyed if load else None,
            long_stay=float(np.quantile(stays, 0.99)) + tick,
            load_scaler=[],
            keyed=keyed,
            marks=Marks.fit(log),
        ).paced_by(log)
        if load:
            features.load_scaler = _load_scaler(features.follow(log), len(log))
        return features

    @classmethod
    def _of_arrivals(cls, log: Customers) -> "Features":
        """Learn from a log of arrivals alone. The fields about durations get values that nothing reads."""
        return cls(
            clock=log.clock,
            arrival_tick=log.arrival_tick,
            duration_tick=1.0,
            span=float(np.ptp(log.arrival)),
            center=0.0,
            scale=1.0,
            bounds=[0.0, 0.0],
            never=False,
            covariates=Covariates({}, {}, [], []),
            followed=None,
            long_stay=0.0,
            load_scaler=[],
            marks=Marks.fit(log),
        )

    def paced_by(self, log: Customers) -> "Features":
        return replace(self, usual_gap=float(np.ptp(log.arrival)) / len(log), reach=min(len(log) // 3, _LONGEST_REACH))

    def extended(self, log: Customers, training: np.ndarray, pairs: bool) -> "Features":
        """Return a copy for going on with another log: the same scalers, with room for its labels and durations."""
        if not log.has_durations:
            return self
        lowest, highest = _bounds(log, self.center, self.scale)
        return replace(
            self if self.reach else replace(self, keyed=self.followed or []).paced_by(log),  # formats 1 and 2 have none
            bounds=[min(self.bounds[0], lowest), max(self.bounds[1], highest)],
            never=self.never or _long_open(log),
            covariates=self.covariates.extended(log.rows[training], pairs),
            rules=self.rules.kept_by(log),
        )

    def to_json(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> "Features":
        parts = {"clock": Clock(**saved["clock"]), "covariates": Covariates(**saved["covariates"])}
        parts["rules"] = Rules.from_json(saved["rules"]) if "rules" in saved else Rules()
        return cls(**saved | parts | {"marks": Marks(**saved["marks"]) if saved.get("marks") else None})

    @property
    def load_size(self) -> int:
        return 0 if self.followed is None else PER_SLOT * (1 + len(self.followed))

    @property
    def mark_order(self) -> list[str]:
        """The covariates that a population must begin with, in the order in which a mark is drawn."""
        return list(self.marks.kinds) if self.marks else []

    @property
    def stale_size(self) -> int:
        return 2 + len(self.followed or self.keyed)

    @property
    def short_stay(self) -> float:
        return float(np.exp(self.center - 2 * self.scale))

    @property
    def stretch(self) -> int:
        """The number of consecutive customers that the critic judges together."""
        return int(np.clip(self.reach // 2, _SHORTEST_STRETCH, _LONGEST_STRETCH))

    def check_clock(self, log: Customers, name: str = "log") -> None:
        """Refuse a log whose times mean something else than the training log's."""
        if self.clock.dated and not log.clock.dated:
            raise InputError(f"The model was trained on dates and times, but the {name}'s arrivals are bare numbers.")
        if self.clock.seconds != log.clock.seconds:
            units = {True: "seconds", False: "numbers with no unit"}
            raise InputError(
                f"The model's durations are {units[self.clock.seconds]}, but the {name}'s are "
                f"{units[log.clock.seconds]}. Read both with the same `unit`."
            )

    def check(self, log: Customers, name: str = "log") -> None:
        """Refuse a log that lacks what the model was trained on."""
        self.check_clock(log, name)
        for column, kind in self.covariates.kinds.items():
            if column == "group":
                if "group" not in log.rows:
                    raise InputError(f"The model was trained on groups, but the {name} has none. Name its `group`.")
            elif column not in log.kinds:
                option = "categorical" if kind == "categorical" else "covariates"
                raise InputError(f"The model needs the covariate {column!r}. Read the {name} with it in `{option}`.")
            elif kind == "numeric" and log.kinds[column] != kind:
                raise InputError(f"The model needs numbers in {column!r}, but the {name} has it as categories.")

    def standardise(self, durations: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return np.maximum((np.log(durations) - self.center) / self.scale, self.bounds[0])

    def durations(self, standardised: np.ndarray) -> np.ndarray:
        """Turn standardised log durations into the log's unit, by Eq. 7's exponential. ``inf``, never served, stays."""
        return self.differentiable_durations(torch.from_numpy(standardised)).numpy()

    def differentiable_durations(self, standardised: torch.Tensor) -> torch.Tensor:
        """Turn a tensor of standardised log durations into durations in the log's unit, with gradients."""
        durations = (self.center + self.scale * standardised.double().clamp(self.bounds[0], self.bounds[1])).exp()
        return self.rules.recorded(durations, self.duration_tick).masked_fill(standardised == torch.inf, torch.inf)

    def inputs(self, log: Customers, first: int = 0) -> Inputs:
        """Return the inputs of customers from row ``first`` on, but for the arrival state, in shapes (n, width)."""
        inputs = self.fixed_inputs(log.take(slice(first, None)))
        if self.followed is not None:
            load = self.follow(log)
            inputs["load"] = collect(first, len(log), lambda rows: self.scale_load(load.look(rows)))
        return inputs

    def forget(self, log: Customers, load: torch.Tensor, rng: np.random.Generator) -> None:
        """Restart the categories' load inputs in stretches that make up about a quarter of the training rows.

        Otherwise a category with little history would always be a rare one, and a model run without a history, when
        all have little, would take every customer for a rare one.
        """
        for length in (5000, 500, 50) if self.followed else ():
            length = min(length, len(log) // 10)
            for first in rng.integers(len(log) - length, size=len(log) // (10 * length)).tolist():
                restarted = self.follow(log.take(slice(first, first + length))).look(np.arange(length))
                load[first : first + length, PER_SLOT:] = torch.from_numpy(self.scale_load(restarted)[:, PER_SLOT:])

    def fixed_inputs(self, log: Customers) -> Inputs:
        """Return the inputs that do not depend on other customers."""
        arrays = {"ranks": self.covariates.ranks(log.rows), "codes": self.covariates.codes(log.rows)}
        inputs = {name: torch.from_numpy(array) for name, array in arrays.items()} | self.rules.inputs(log, self.clock)
        if self.clock.dated:
            wall = log.wall(self.clock)
            inputs["calendar"] = collect(0, len(log), lambda rows: calendar(wall[rows], self.arrival_tick, self.span))
        return inputs

    def targets(self, log: Customers, rng: np.random.Generator) -> Inputs:
        """Return the standardised log durations to train on, shape (n,). An open row's ``target`` is its ``limit``."""
        limit = self.standardise(log.limit + self.duration_tick / 2)
        observed = self.standardise(self.rules.unrounded(log, self.duration_tick, rng.random(len(log))))
        return {
            "target": torch.from_numpy(np.where(log.is_open, limit, observed)).float(),
            "limit": torch.from_numpy(limit).float(),
            "open": torch.from_numpy(log.is_open),
        }

    def key_names(self, rows: pd.DataFrame) -> Iterator[np.ndarray]:
        """Yield a hash of each row's first key, then of its second, and so on. Each key is a slot of the load too."""
        return key_names(rows, self.keyed if self.followed is None else self.followed, self.covariates.kinds)

    def keys(self, rows: pd.DataFrame, numbering: Numbering | None = None) -> np.ndarray:
        """Return each row's keys as numbers from 0, shape (n, keys of a customer)."""
        numbering = Numbering() if numbering is None else numbering
        return np.column_stack([numbering(names) for names in self.key_names(rows)])

    def follow(self, log: Customers, keys: np.ndarray | None = None) -> Load:
        """Return a ``Load`` that follows the customers of ``log``. Pass their ``keys`` if they are at hand."""
        origin = log.arrival[0]
        return Load(
            arrival=log.arrival - origin,
            departure=log.departure - origin,
            value=self.load_values(log.duration),
            keys=self.keys(log.rows) if keys is None else keys,
            short=self.short_stay,
            long=self.long_stay,
        )

    def load_values(self, durations: np.ndarray) -> np.ndarray:
        return self.standardise(np.maximum(durations, self.duration_tick / 4))

    def scale_load(self, load: np.ndarray) -> np.ndarray:
        """Standardise load inputs, within the range met in training. A missing one becomes the mean."""
        mean, deviation, low, high = map(torch.from_numpy, self.load_arrays)
        scaled = torch.from_numpy(load).clamp(low, high).sub_(mean).div_(deviation)
        return scaled.nan_to_num_(0).numpy()

    @cached_property
    def load_arrays(self) -> tuple[np.ndarray, ...]:
        return tuple(np.array(self.load_scaler, np.float32))


def _bounds(log: Customers, center: float, scale: float) -> list[float]:
    tick = log.duration_tick
    shortest = max(np.nanmin(log.duration) - tick / 2, tick / 100)
    longest = log.observed.max() + tick / 2
    # Open rows say that the tail goes on beyond anything seen: by up to two more deviations, if a fifth are open.
    upper_margin = _MARGIN + 10 * min(log.is_open.mean(), 0.2)
    return [(np.log(shortest) - center) / scale - _MARGIN, (np.log(longest) - center) / scale + upper_margin]


def _load_scaler(load: Load, count: int) -> list[list[float]]:
    step = count // _LOAD_SAMPLE + 1
    sample = pd.DataFrame(np.vstack([load.look(rows)[::step].copy() for rows in pieces(0, count)]))
    deviation = sample.std().fillna(0).clip(lower=_LEAST_LOAD_DEVIATION)
    scaler = [sample.mean(), deviation, sample.quantile(_RARE), sample.quantile(1 - _RARE)]
    return pd.DataFrame(scaler).fillna(0).to_numpy(float).tolist()


def _long_open(log: Customers) -> bool:
    """Whether some customers have stayed far longer than finished ones take, and not merely met a split."""
    long = log.rows["duration"].isna().to_numpy() & (log.limit > 2 * np.nanquantile(log.duration, 0.95))
    return bool(long.sum() >= max(3, 0.002 * len(log)))
