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
    """Each list has an entry for each member.

    Args:
        speeds: With a mean of 1.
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
        """None unless the servers of one group clearly differ."""
        if SERVER not in log.rows or len(np.unique(log.group)) > 1:
            return None
        left = log.take(np.flatnonzero(~log.is_open & ~log.is_lost & (log.duration > 0)))
        counts = pd.Series(labelled(left.rows[SERVER])).value_counts()
        names = sorted(counts.index[counts >= _FEWEST_SERVICES])
        if not 2 <= len(names) <= _MOST_MEMBERS or counts[names].sum() < _NAMED * len(left):
            return None
        left = left.take(np.flatnonzero(_members(left.rows, names) >= 0))
        member = _members(left.rows, names)
        stretch = np.argsort(np.argsort(left.start)) // (_STRETCH * int(min(len(names), _at_once(left))))
        taken = pd.crosstab(stretch, member).to_numpy()
        speeds, (column, lacks) = _speeds(left, member), _skills(left, member, stretch)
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
        """Shape (members, kinds). The first kind is all other classes."""
        lacks = self.lacks or [[]] * len(self.names)
        return np.array([[True, *(label not in own for label in self.needs)] for own in lacks])

    def kinds(self, rows: pd.DataFrame) -> np.ndarray:
        labels = labels_of(rows, self.column)
        return 1 + pd.Index(self.needs, dtype=object).get_indexer(labels.categories)[labels.codes]

    def speed_of(self, rows: pd.DataFrame) -> np.ndarray:
        """That of each row's server, or 1."""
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
        """So many members, each once before any comes again. Every first few are as like the whole team as can be."""
        traits = np.column_stack([self.speeds, self.skills])
        usual, total = np.average(traits, 0, self.duty), np.zeros(traits.shape[1])
        turns, chosen = np.zeros(len(traits)), []
        for place in range(min(count, len(traits))):
            misses = np.square(total + traits - (place + 1) * usual).sum(1) - 1e-6 * np.array(self.duty)
            chosen.append(int(np.where(turns > 0, np.inf, misses).argmin()))
            turns[chosen[-1]], total = 1, total + traits[chosen[-1]]
        return np.resize(chosen, count)

    def names_of(self, count: int) -> list[str]:
        """Those of the ``lineup``. One who is like a member has that name and a number."""
        rounds = np.arange(count) // len(self.names)
        return [
            self.names[member] + f" ({turn + 1})" * bool(turn)
            for member, turn in zip(self.lineup(count), rounds, strict=True)
        ]

    def crew(self, on_duty: int | Shifts, concurrency: int = 1) -> Crew:
        """For the queue layer, with the team's own mix of skills and its mean speed, however many are on duty."""
        lineup = self.lineup(most_on_duty(on_duty) // concurrency).repeat(concurrency)
        counts = on_duty.servers[on_duty.servers > 0] if isinstance(on_duty, Shifts) else [on_duty]
        speeds, skills = np.array(self.speeds)[lineup], self.skills[lineup]
        speeds *= np.average(self.speeds, weights=self.duty) / speeds[: int(np.median(counts))].mean()
        skills[:concurrency] |= ~skills[: int(min(counts))].any(0)  # the smallest shift must be able to take everyone
        return Crew(speeds, skills, on_duty)


def _members(rows: pd.DataFrame, names: list[str]) -> np.ndarray:
    """The place of each row's server among ``names``, or -1."""
    if SERVER not in rows:
        return np.full(len(rows), -1)
    labels = labelled(rows[SERVER])
    return np.append(pd.Index(names, dtype=object).get_indexer(labels.categories), -1)[labels.codes]


def _at_once(log: Customers) -> int:
    """The most that are in service."""
    return int(
        (np.arange(1, len(log) + 1) - np.searchsorted(np.sort(log.departure), np.sort(log.start), "right")).max()
    )


def _speeds(log: Customers, member: np.ndarray) -> np.ndarray:
    """Each one's effect on log durations, beside that of the covariates. It is shrunk where it served few."""
    logs, counts = np.log(log.duration), np.bincount(member)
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


def _skills(log: Customers, member: np.ndarray, stretch: np.ndarray) -> tuple[str | None, list[list[str]]]:
    """A server lacks a class if it took next to none of the many that others served while it was on duty."""
    found: list[tuple[float, str | None, list[list[str]]]] = [(0.0, None, [])]
    taken = pd.crosstab(stretch, member).to_numpy()
    for column in class_columns(log):
        labels = labels_of(log.rows, column).remove_unused_categories()
        expected = taken.T @ pd.crosstab(stretch, labels.codes, normalize="index").to_numpy()
        is_lacking = (expected >= _PASSED_OVER) & (pd.crosstab(member, labels.codes).to_numpy() <= _STRAYS * expected)
        lacks = [list(labels.categories[own]) for own in is_lacking]
        found.append((float(expected[is_lacking].sum()), column, lacks))
    return max(found, key=lambda each: each[0])[1:]
