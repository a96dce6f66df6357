"""Named servers who differ: how fast each works, and whom each takes."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np
import pandas as pd

from dgst.logs.customers import SERVER, Customers, labelled
from dgst.model.system.classes import class_columns, labels_of, predictors
from dgst.queues.crews import Crew, most_on_duty
from dgst.queues.shifts import Shifts

_FEWEST_SERVICES, _MOST_MEMBERS = 20, 300
_NAMED = 0.8  # the share of services whose server must be a member
_LEAST_SPREAD, _CAUTION = 0.05, 4.0  # of log speeds, and how many times their own noise that must be
_PASSED_OVER, _STRAYS = 12.0, 0.03  # the customers of a kind that a server must have left to others, and may have taken
_STRETCH = 12  # services for each server, in which all of a steady team take part


@dataclass(frozen=True)
class Team:
    """The named servers of one pool, who differ in speed or skills. Each list has an entry for each member.

    Args:
        speeds: Each one's speed, with a mean of 1.
        duty: The share of the time that each is on duty.
        column, lacks: The covariate whose classes need skills, and those that each does not take.
    """

    names: list[str]
    speeds: list[float]
    duty: list[float]
    column: str | None = None
    lacks: list[list[str]] = field(default_factory=list)

    @classmethod
    def fit(cls, log: Customers) -> Self | None:
        """Learn the team from who served whom. Return None unless the servers of one group clearly differ."""
        if SERVER not in log.rows or len(np.unique(log.group)) > 1:
            return None
        served = log.take(np.flatnonzero(~log.is_open & ~log.is_lost & (log.duration > 0)))
        counts = pd.Series(labelled(served.rows[SERVER])).value_counts()
        names = sorted(counts.index[counts >= _FEWEST_SERVICES])
        if not 2 <= len(names) <= _MOST_MEMBERS or counts[names].sum() < _NAMED * len(served):
            return None
        served = served.take(np.flatnonzero(_members(served.rows, names) >= 0))
        member = _members(served.rows, names)
        stretch = np.argsort(np.argsort(served.start)) // (_STRETCH * int(min(len(names), _at_once(served))))
        taken = pd.crosstab(stretch, member).to_numpy()
        speeds = _speeds(served, member)
        column, lacks = _skills(served, member, stretch, taken)
        if column is None and not np.ptp(speeds):
            return None
        return cls(names, speeds.tolist(), (taken > 0).mean(0).tolist(), column, lacks)

    @property
    def has_speeds(self) -> bool:
        return bool(np.ptp(self.speeds))

    @property
    def is_steady(self) -> bool:
        """Whether all are on duty all the time."""
        return min(self.duty) > 0.9

    @property
    def needs(self) -> list[str]:
        """The classes that not everybody takes."""
        return sorted({label for labels in self.lacks for label in labels})

    @property
    def skills(self) -> np.ndarray:
        """Whether each member takes each kind, with the shape (members, kinds). Kind 0 is all that need no skill."""
        lacks = self.lacks or [[]] * len(self.names)
        return np.array([[True, *(label not in lacked for label in self.needs)] for lacked in lacks])

    def kinds(self, rows: pd.DataFrame) -> np.ndarray:
        """Return each row's kind, which is its column in ``skills``."""
        labels = labels_of(rows, self.column)
        return 1 + pd.Index(self.needs, dtype=object).get_indexer(labels.categories)[labels.codes]

    def speed_of(self, rows: pd.DataFrame) -> np.ndarray:
        """Return the speed of each row's server, or 1 for one who is no member."""
        return np.append(self.speeds, 1)[_members(rows, self.names)]

    def draw_speeds(self, rows: pd.DataFrame, draws: int, rng: np.random.Generator) -> np.ndarray:
        """Return the speed of each row's server, with the shape (rows, draws).

        Where a row names no member, an able one is drawn, by the share of the work that each does.
        """
        member = _members(rows, self.names)[:, None].repeat(draws, 1)
        kinds = np.where(member[:, 0] < 0, self.kinds(rows), -1)
        for kind, is_able in enumerate(self.skills.T):
            shares = np.multiply(self.speeds, self.duty) * (is_able | ~is_able.any())
            member[kinds == kind] = rng.choice(len(shares), ((kinds == kind).sum(), draws), p=shares / shares.sum())
        return np.take(self.speeds, member)

    def could_serve(self, rows: pd.DataFrame, server_of: np.ndarray, customer: np.ndarray) -> np.ndarray:
        """Whether the server of each of the rows ``server_of`` takes the kind of each of the rows ``customer``."""
        skills = np.vstack([self.skills, np.ones(1 + len(self.needs), bool)])
        return skills[_members(rows, self.names)[server_of], self.kinds(rows)[customer]]

    def lineup(self, count: int) -> np.ndarray:
        """Choose so many members, each once before any comes again. Any first few are as like the team as can be."""
        traits = np.column_stack([self.speeds, self.skills])
        usual = np.average(traits, 0, self.duty)
        chosen: list[int] = []
        for place in range(min(count, len(traits))):
            totals = traits[chosen].sum(0) + traits
            misses = np.square(totals - (place + 1) * usual).sum(1) - 1e-6 * np.array(self.duty)
            misses[chosen] = np.inf
            chosen.append(int(misses.argmin()))
        return np.resize(chosen, count)

    def names_of(self, count: int) -> list[str]:
        """Return the names of the ``lineup``. A further server who is like a member has that name and a number."""
        rounds = np.arange(count) // len(self.names)
        return [
            self.names[member] + f" ({turn + 1})" * bool(turn)
            for member, turn in zip(self.lineup(count), rounds, strict=True)
        ]

    def crew(self, on_duty: int | Shifts, concurrency: int = 1) -> Crew:
        """Return the queue layer's crew, with the team's mix of skills and its mean speed, however many are on duty."""
        lineup = self.lineup(most_on_duty(on_duty) // concurrency).repeat(concurrency)
        counts = on_duty.servers[on_duty.servers > 0] if isinstance(on_duty, Shifts) else [on_duty]
        speeds, skills = np.array(self.speeds)[lineup], self.skills[lineup]
        speeds *= np.average(self.speeds, weights=self.duty) / speeds[: int(np.median(counts))].mean()
        skills[:concurrency] |= ~skills[: int(min(counts))].any(0)  # the smallest shift must be able to take everyone
        return Crew(speeds, skills, on_duty)


def _members(rows: pd.DataFrame, names: list[str]) -> np.ndarray:
    """Return the place of each row's server among ``names``, or -1."""
    if SERVER not in rows:
        return np.full(len(rows), -1)
    labels = labelled(rows[SERVER])
    return np.append(pd.Index(names, dtype=object).get_indexer(labels.categories), -1)[labels.codes]


def _at_once(log: Customers) -> int:
    """Return the most customers that were in service at once."""
    return int(
        (np.arange(1, len(log) + 1) - np.searchsorted(np.sort(log.departure), np.sort(log.start), "right")).max()
    )


def _speeds(log: Customers, member: np.ndarray) -> np.ndarray:
    """Estimate each member's speed from log durations, given the covariates. It is shrunk where it served few."""
    logs = np.log(log.duration)
    counts = np.bincount(member)
    inputs = np.column_stack([np.ones(len(log)), predictors(log, np.ones(len(log), bool))])
    # Both are fitted at once, or a server who takes the hard cases would pass for slow.
    table = pd.DataFrame(np.column_stack([inputs, logs]))
    within = (table - table.groupby(member).transform("mean")).to_numpy()
    residuals = logs - inputs @ np.linalg.lstsq(within[:, :-1], within[:, -1], rcond=1e-6)[0]
    effects = np.bincount(member, residuals - residuals.mean()) / counts
    noise = np.var(residuals - residuals.mean() - effects[member]) / counts
    spread = np.var(effects, ddof=1) - noise.mean()
    if spread < _LEAST_SPREAD**2 or np.sum(effects**2 / noise) < len(counts) + _CAUTION * np.sqrt(2 * len(counts)) + 9:
        return np.ones(len(counts))
    speeds = np.exp(-effects * spread / (spread + noise))
    return speeds / speeds.mean()


def _skills(
    log: Customers, member: np.ndarray, stretch: np.ndarray, taken: np.ndarray
) -> tuple[str | None, list[list[str]]]:
    """Return the covariate whose classes need skills, if any, and the classes that each member lacks.

    A server lacks a class if it took next to none of the many that others served while it was on duty. ``taken`` counts
    the services of each member in each ``stretch`` of the log.
    """
    candidates: list[tuple[float, str | None, list[list[str]]]] = [(0.0, None, [])]
    for column in class_columns(log):
        labels = labels_of(log.rows, column).remove_unused_categories()
        expected = taken.T @ pd.crosstab(stretch, labels.codes, normalize="index").to_numpy()
        is_lacking = (expected >= _PASSED_OVER) & (pd.crosstab(member, labels.codes).to_numpy() <= _STRAYS * expected)
        lacks = [list(labels.categories[is_lacked]) for is_lacked in is_lacking]
        candidates.append((float(expected[is_lacking].sum()), column, lacks))
    return max(candidates, key=lambda candidate: candidate[0])[1:]
