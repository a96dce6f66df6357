"""Routes: where a case goes next, given its covariates, its last stations and how often it has been to each."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dgst.logs.clock import DAY, HOUR
from dgst.logs.customers import STATION, Customers, labelled
from dgst.logs.visits.journeys import Journeys
from dgst.model.routing.tree import Tree

OUTSIDE = -1  # in place of a station: where a case comes from, and goes in the end
_COUNTED_STATIONS = 24  # the commonest, whose visits are counted wherever the case is
_MOST_COUNTED, _MOST_STEPS = 12, 60
_MOST_LABELS, _BINS = 60, 12  # of a covariate
_BEYOND_LONGEST = 2  # a route ends at so many times the longest of the log


class Steps(NamedTuple):
    """Visits, each with its case's number, its station, the one before, and the case's earlier visits there."""

    case: np.ndarray
    station: np.ndarray
    before: np.ndarray
    again: np.ndarray


@dataclass
class Routes:
    """A model of each case's next station.

    Args:
        counted: The stations whose visits the tree may ask about.
        labels, edges: For each covariate: its common labels, or for a number the edges of its bins.
        longest: The most visits of a case in the log.
        tree: The choice of the next station, with a root for each station.
    """

    stations: int
    counted: list[int]
    labels: dict[str, list[str]]
    edges: dict[str, list[float]]
    longest: int
    tree: Tree

    @classmethod
    def fit(cls, journeys: Journeys, names: list[str]) -> "Routes":
        station = journeys.stations_among(names)
        cases = journeys.cases
        labels, edges = {}, {}
        for name, kind in cases.kinds.items():
            if kind == "numeric":
                edges[name] = cases.rows[name].quantile(np.arange(1, _BINS) / _BINS).dropna().unique().tolist()
            elif name != STATION:
                labels[name] = pd.Series(labelled(cases.rows[name])).value_counts().index[:_MOST_LABELS].tolist()
        counted = np.argsort(-np.bincount(station, minlength=len(names)), kind="stable")[:_COUNTED_STATIONS].tolist()
        routes = cls(len(names), counted, labels, edges, int(journeys.step.max()) + 1, Tree([]))
        route_sampler = RouteSampler(routes, cases)
        clues = np.empty((len(station), len(route_sampler.is_ordered)), np.int16)
        for rows in by_step(journeys.step):
            route_sampler.visit(journeys.case[rows], station[rows])
            clues[rows] = route_sampler.clues(journeys.case[rows])
        following = np.where(journeys.is_last, OUTSIDE, np.roll(station, -1))
        shown = _shows_the_next(journeys, station)
        routes.tree = Tree.fit(len(names), station[shown], clues[shown], route_sampler.is_ordered, following[shown])
        return routes

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> "Routes":
        return cls(**saved | {"tree": Tree(**saved["tree"])})

    def steps_of(self, journeys: Journeys, station: np.ndarray) -> Steps:
        """Return the steps of real cases. ``station`` numbers each visit's."""
        again = pd.Series(station).groupby([journeys.case, station]).cumcount().to_numpy()
        before = np.where(journeys.is_first, OUTSIDE, np.roll(station, 1))
        return Steps(journeys.case, station, before, again.clip(max=_MOST_COUNTED - 1))


def _shows_the_next(journeys: Journeys, station: np.ndarray) -> np.ndarray:
    """Mark the visits whose next step counts. Near the export's end only quick ones show: a last resort."""
    is_known = ~journeys.gave_up & ~(journeys.is_last & journeys.is_under_way[journeys.case])
    is_early = is_known & ~journeys.is_recent
    return is_early | (is_known & (np.bincount(station, is_early) == 0)[station])


def by_step(step: np.ndarray) -> list[np.ndarray]:
    """Return the rows of all first visits, then those of all second ones, and so on."""
    return np.split(np.argsort(step, kind="stable"), np.bincount(step).cumsum()[:-1])


class RouteSampler:
    """Draws the routes of some cases, and keeps for each what its next step depends on."""

    def __init__(self, routes: Routes, cases: Customers) -> None:
        self.routes = routes
        rows = cases.rows
        labels = [_codes(rows[name], known) for name, known in routes.labels.items()]
        bins = [np.searchsorted(edges, rows[name].to_numpy(float)) for name, edges in routes.edges.items()]
        hour = cases.clock.wall(cases.arrival) % DAY // HOUR if cases.clock.dated else np.zeros(len(rows))
        self.traits = np.column_stack([*labels, *bins, hour]).astype(np.int16)
        self.is_ordered = [False] * (2 + len(labels)) + [True] * (len(bins) + 3 + len(routes.counted))
        self.last = np.full((len(rows), 3), OUTSIDE, np.int16)
        self.counts = np.zeros((len(rows), routes.stations), np.int8)
        self.steps = np.zeros(len(rows), int)

    def visit(self, who: np.ndarray, station: np.ndarray) -> Steps:
        """Record that the cases ``who`` visit these stations, and return those steps."""
        steps = Steps(who, station, self.last[who, 0], self.counts[who, station].clip(max=_MOST_COUNTED - 1))
        self.last[who] = np.column_stack([station, self.last[who, :-1]])
        self.counts[who, station] = steps.again + 1
        self.steps[who] += 1
        return steps

    def clues(self, who: np.ndarray) -> np.ndarray:
        """Return what the tree may ask about each of the cases ``who``."""
        counts = self.counts[who, self.last[who, 0]], self.counts[who[:, None], self.routes.counted]
        return np.column_stack(
            [self.last[who, 1:] + 1, self.traits[who], *counts, self.steps[who].clip(max=_MOST_STEPS)]
        )

    def following(self, who: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Draw the next station of each of the cases ``who``, or ``OUTSIDE``."""
        station = self.routes.tree.draw(self.last[who, 0].astype(int), self.clues(who), rng)
        return np.where(self.steps[who] < _BEYOND_LONGEST * self.routes.longest, station, OUTSIDE)

    def sample(self, station: np.ndarray, rng: np.random.Generator) -> Steps:
        """Draw all remaining visits, case by case. Each begins with its ``station``, unless that is ``OUTSIDE``."""
        who = np.arange(len(station))
        parts: list[Steps] = []
        while len(who) or not parts:
            who, station = who[station != OUTSIDE], station[station != OUTSIDE]
            parts.append(self.visit(who, station))
            station = self.following(who, rng)
        joined = [np.concatenate(column) for column in zip(*parts, strict=True)]
        order = np.argsort(joined[0], kind="stable")
        return Steps(*(column[order] for column in joined))


def _codes(column: pd.Series, known: list[str]) -> np.ndarray:
    """Return each label's place in ``known``, counted from 1, or 0 for a rare or missing one."""
    labels = labelled(column)
    return np.append(pd.Index(known).get_indexer(labels.categories), -1)[labels.codes] + 1
