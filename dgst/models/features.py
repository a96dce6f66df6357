"""From a log to what the networks see. Everything is learned from training rows and known at arrival."""

from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import torch

from dgst.errors import InputError
from dgst.kernels.load import PER_SLOT
from dgst.logs.clock import DAY, HOUR, WEEK, Clock, spread
from dgst.logs.log import Kind, Log, labelled, split_tags
from dgst.models.covariates import Covariates
from dgst.models.inputs import Inputs, collect, pieces
from dgst.models.load import Load

CALENDAR = 13
_MAX_FOLLOWED = 4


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

    @classmethod
    def fit(cls, log: Log, training: np.ndarray, *, load: bool, pairs: bool, groups: bool) -> "Features":
        """Learn from ``log``. Only rows in the mask ``training`` earn a category its own embedding."""
        tick = log._duration_tick
        finished = log._duration[~log._open]
        logs = np.log(np.maximum(finished, tick / 4))
        center, scale = float(logs.mean()), max(float(logs.std()), min(tick / np.exp(logs.mean()), 1.0) / 3, 1e-9)
        longest = log._observed.max() + tick / 2
        shortest = max(finished.min() - tick / 2, tick / 100)
        # Open rows say that the tail goes on beyond anything seen.
        margin = 0.25 + 10 * min(log._open.mean(), 0.2)
        bounds = [(np.log(shortest) - center) / scale - 0.25, (np.log(longest) - center) / scale + margin]
        kinds: dict[str, Kind] = dict(log._kinds)
        if groups and len(np.unique(log._group)) > 1:
            kinds["group"] = "categorical"
        covariates = Covariates.fit(log._rows[training], kinds, pairs)
        followed = _followed(log) if load else None
        stay = float(np.quantile((log._departure - log._arrival)[~log._open], 0.99)) + tick
        timing, never = (log._clock, log._arrival_tick, tick, float(np.ptp(log._arrival))), _long_open(log)
        self = cls(*timing, center, scale, bounds, never, covariates, followed, stay, [])
        if load:
            follower, step = self.follow(log), len(log) // 200_000 + 1
            seen = pd.DataFrame(np.vstack([follower.look(rows)[::step].copy() for rows in pieces(0, len(log))]))
            # The inputs are logarithms, so a small spread is not blown up, and a rare extreme is not extrapolated to.
            scaler = [seen.mean(), seen.std().fillna(0).clip(lower=0.3), seen.quantile(0.002), seen.quantile(0.998)]
            self.load_scaler = pd.DataFrame(scaler).fillna(0).to_numpy(float).tolist()
        return self

    def to_json(self) -> dict[str, Any]:
        return asdict(self)

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> "Features":
        return cls(**{**saved, "clock": Clock(**saved["clock"]), "covariates": Covariates(**saved["covariates"])})

    @property
    def load_size(self) -> int:
        return 0 if self.followed is None else PER_SLOT * (1 + len(self.followed))

    def check(self, log: Log, name: str = "log") -> None:
        """Refuse a log that lacks what the model was trained on."""
        if self.clock.dated and not log._clock.dated:
            raise InputError(f"The model was trained on dates and times, but the {name}'s arrivals are bare numbers.")
        if self.clock.seconds != log._clock.seconds:
            units = {True: "seconds", False: "numbers with no unit"}
            raise InputError(
                f"The model's durations are {units[self.clock.seconds]}, but the {name}'s are "
                f"{units[log._clock.seconds]}. Read both with the same `unit`."
            )
        for column, kind in self.covariates.kinds.items():
            if column == "group":
                if "group" not in log._rows:
                    raise InputError(f"The model was trained on groups, but the {name} has none. Name its `group`.")
            elif column not in log._kinds:
                option = "categorical" if kind == "categorical" else "covariates"
                raise InputError(f"The model needs the covariate {column!r}. Read the {name} with it in `{option}`.")
            elif kind == "numeric" and log._kinds[column] != kind:
                raise InputError(f"The model needs numbers in {column!r}, but the {name} has it as categories.")

    def standardise(self, durations: np.ndarray) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return np.maximum((np.log(durations) - self.center) / self.scale, self.bounds[0])

    def durations(self, standardised: np.ndarray) -> np.ndarray:
        """The exponential of Eq. 7, back in the log's unit. An ``inf`` stays: that customer is never served."""
        bounded = np.where(
            standardised == np.inf, np.inf, standardised.astype(float).clip(self.bounds[0], self.bounds[1])
        )
        return np.exp(self.center + self.scale * bounded)

    def differentiable_durations(self, standardised: torch.Tensor) -> torch.Tensor:
        return (self.center + self.scale * standardised.double().clamp(self.bounds[0], self.bounds[1])).exp()

    def inputs(self, log: Log, first: int = 0) -> Inputs:
        """The inputs of customers from row ``first`` on, but for the arrival state. Each has shape (n, width)."""
        found = self.fixed_inputs(log._take(slice(first, None)))
        if self.followed is not None:
            load = self.follow(log)
            for rows in pieces(0, first):
                load.look(rows)
            found["load"] = collect(first, len(log), lambda rows: self.scale_load(load.look(rows)))
        return found

    def forget(self, log: Log, load: torch.Tensor, rng: np.random.Generator) -> None:
        """For training: in stretches that make up about a quarter of the rows, restart the categories' load inputs.

        Otherwise a category with little history would always be a rare one, and a model run without a history, when
        all have little, would take every customer for a rare one.
        """
        for length in (5000, 500, 50) if self.followed else ():
            length = min(length, len(log) // 10)
            for first in rng.integers(len(log) - length, size=len(log) // (10 * length)).tolist():
                seen = self.follow(log._take(slice(first, first + length))).look(np.arange(length))
                load[first : first + length, PER_SLOT:] = torch.from_numpy(self.scale_load(seen)[:, PER_SLOT:])

    def fixed_inputs(self, log: Log) -> Inputs:
        """Those that do not depend on other customers."""
        arrays = {"ranks": self.covariates.ranks(log._rows), "codes": self.covariates.codes(log._rows)}
        found = {name: torch.from_numpy(array) for name, array in arrays.items()}
        if self.clock.dated:
            wall = log._wall(self.clock)
            found["calendar"] = collect(0, len(log), lambda rows: calendar(wall[rows], self.arrival_tick, self.span))
        return found

    def targets(self, log: Log, rng: np.random.Generator) -> Inputs:
        """Standardised log durations, shape (n,). An open row's ``target`` is its ``limit``."""
        limit = self.standardise(log._limit + self.duration_tick / 2)
        seen = self.standardise(spread(log._duration, self.duration_tick, rng.random(len(log))))
        return {
            "target": torch.from_numpy(np.where(log._open, limit, seen)).float(),
            "limit": torch.from_numpy(limit).float(),
            "open": torch.from_numpy(log._open),
        }

    def follow(self, log: Log) -> Load:
        origin, short = log._arrival[0], float(np.exp(self.center - 2 * self.scale))
        times = (log._arrival - origin, log._departure - origin)
        return Load(*times, self.load_values(log._duration), self._load_keys(log._rows), short, self.long_stay)

    def load_values(self, durations: np.ndarray) -> np.ndarray:
        return self.standardise(np.maximum(durations, self.duration_tick / 4))

    def _load_keys(self, rows: pd.DataFrame) -> np.ndarray:
        """Shape (n, slots). Slots come from the log's own labels, so a category unseen in training has one too."""
        group = pd.factorize(rows["group"])[0] if "group" in rows else np.zeros(len(rows), np.int64)
        columns, used = [], 0
        for names in [[], *(self.followed or [])]:
            key = group
            for name in names:
                codes = _followed_codes(rows[name], self.covariates.kinds[name])
                key = pd.factorize(key * (codes.max(initial=0) + 2) + codes + 1)[0]
            columns.append(key + used)
            used += key.max(initial=0) + 1
        return np.stack(columns, axis=1)

    def scale_load(self, seen: np.ndarray) -> np.ndarray:
        """Standardise, within the range met in training. What was not there to see becomes the mean."""
        mean, deviation, low, high = self.load_arrays
        seen = (np.minimum(np.maximum(seen, low), high) - mean) / deviation
        seen[np.isnan(seen)] = 0
        return seen

    @cached_property
    def load_arrays(self) -> tuple[np.ndarray, ...]:
        return tuple(np.array(self.load_scaler, np.float32))


def cycles(tick: float, span: float) -> tuple[bool, bool]:
    """Whether training, over its ``span``, saw the day and the week repeat. If not, their inputs stay at zero."""
    return tick < DAY < span, span > 9 * DAY


def calendar(wall: np.ndarray, tick: float, span: float) -> np.ndarray:
    """Shape (n, 13): three harmonics of the time of day, then the weekday from Monday."""
    out = np.zeros((len(wall), CALENDAR), np.float32)
    daily, weekly = cycles(tick, span)
    if daily:
        angle = (wall % DAY * (2 * np.pi / DAY)).astype(np.float32)[:, None] * np.arange(1, 4, dtype=np.float32)
        out[:, :3], out[:, 3:6] = np.sin(angle), np.cos(angle)
    if weekly:
        out[np.arange(len(wall)), 6 + hour_of_week(wall) // 24] = 1
    return out


def hour_of_week(wall: np.ndarray) -> np.ndarray:
    """From 0 at midnight before Monday. 1970 began on a Thursday."""
    return ((wall + 3 * DAY) % WEEK // HOUR).astype(int) % 168


def _long_open(log: Log) -> bool:
    """Whether some customers have stayed far longer than finished ones take, and not merely met a split."""
    long = log._rows["duration"].isna().to_numpy() & (log._limit > 2 * np.nanquantile(log._duration, 0.95))
    return bool(long.sum() >= max(3, 0.002 * len(log)))


def _followed(log: Log) -> list[list[str]]:
    """The first few covariates that repeat, each on its own and then all together."""
    repeating = [name for name, kind in log._kinds.items() if kind != "numeric"]
    repeating += [
        name for name, kind in log._kinds.items() if kind == "numeric" and log._rows[name].nunique() < len(log) / 20
    ]
    repeating = repeating[:_MAX_FOLLOWED]
    return [[name] for name in repeating] + ([repeating] if len(repeating) > 1 else [])


def _followed_codes(column: pd.Series, kind: Kind) -> np.ndarray:
    if kind != "tags":
        return pd.factorize(column)[0]
    values = labelled(column)
    first = pd.factorize(np.array(["".join(split_tags(joined)[:1]) for joined in values.categories], object))[0]
    return np.append(first, -1)[values.codes]
