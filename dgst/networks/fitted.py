"""Everything that was learned from the log of a network."""

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor, nn

from dgst.errors import InputError
from dgst.logs.customers import CASE, FOREVER, STATION, Customers, Kind
from dgst.logs.visits.journeys import Journeys
from dgst.logs.writing.visits import VisitForm
from dgst.model.fitted import Fitted
from dgst.model.routing.layout import Layout
from dgst.model.routing.routes import OUTSIDE, Steps

BEFORE, AGAIN = "(station before)", "(earlier visits there)"  # what the work depends on, besides the covariates


def _visit_kinds(kinds: dict[str, Kind]) -> dict[str, Kind]:
    """Of all that the work depends on, given those of a case's covariates."""
    return {STATION: "categorical", **kinds, BEFORE: "categorical", AGAIN: "numeric"}


@dataclass(eq=False)
class FittedNetwork:
    """The inside of the model of a network.

    Args:
        entries: The model of first arrivals. Their first station is one of their marks.
        worker: The model of each visit's work.
        form: How to write a log like the training log.
        persistence: The correlation between the scores of one case's visits, for ``sample``.
    """

    entries: Fitted
    worker: Fitted
    layout: Layout
    form: VisitForm
    persistence: float = 0.0

    def __post_init__(self) -> None:
        own = {name: network for name, network in self.worker.networks.items() if name != "arrivals"}
        self.networks = nn.ModuleDict({"arrivals": self.entries.arrivals} | own)
        self.saved = nn.ModuleDict({"entries": self.entries.networks, "worker": self.worker.networks})

    @property
    def kinds(self) -> dict[str, Kind]:
        """Of a case's covariates."""
        kinds = self.worker.features.covariates.kinds
        return {name: kind for name, kind in kinds.items() if name not in _visit_kinds({})}

    def describe(self) -> dict[str, Any]:
        parts = {"entries": self.entries.describe(), "worker": self.worker.describe()}
        return parts | {"layout": self.layout.to_json(), "form": asdict(self.form), "persistence": self.persistence}

    @classmethod
    def restore(cls, description: dict[str, Any], weights: dict[str, Tensor]) -> "FittedNetwork":
        def part(name: str) -> Fitted:
            own = {key.removeprefix(f"{name}."): each for key, each in weights.items() if key.startswith(f"{name}.")}
            return Fitted.restore(description[name], own)

        layout, form = Layout.from_json(description["layout"]), VisitForm.from_json(description["form"])
        return cls(part("entries"), part("worker"), layout, form, description["persistence"])

    def journeys(self, log: Customers, name: str) -> tuple[Journeys, Steps]:
        """Of a log of visits, which must suit the model."""
        if not log.is_network:
            raise InputError(
                f"The model is of a network, so the {name} needs visits. Read it with `station` or `stations`."
            )
        self._check(log, name)
        journeys = Journeys(log)
        station = self.layout.numbers_of(journeys.visits.rows[STATION], f"The {name}")
        return journeys, self.layout.routes.steps_of(journeys, station)

    def _check(self, log: Customers, name: str) -> None:
        self.worker.features.check(replace(log, kinds=_visit_kinds(log.kinds)), name)

    def first_arrivals(self, log: Customers) -> Customers:
        """The cases of a log of visits, or of a plain one with a row for each, who go where most do."""
        self._check(log, "log")
        if log.is_network:
            return Journeys(log).cases
        cases = log.everyone()[0]
        commonest = next(int(to) for before, to, _ in self.layout.usual.flows if before == OUTSIDE)
        named = (STATION, self.entries.memory.options.get("station"))
        first = next((cases.rows[name] for name in named if name in cases.rows), self.layout.stations[commonest])
        ids = np.arange(1, len(cases) + 1) if cases.ids is None else cases.ids.take(cases.rows.index).array
        rows = cases.rows[["arrival", "duration", *self.kinds]].assign(**{STATION: first, CASE: pd.Categorical(ids)})
        return replace(cases, rows=rows, has_durations=False)

    def work_log(self, log: Customers, name: str) -> tuple[Customers, np.ndarray]:
        """See ``work_log``."""
        return work_log(*self.journeys(log, name), self.layout.stations, self.kinds)

    def known(self, log: Customers) -> Customers | None:
        """Without the cases that visit a station which the training log lacks. None if all do."""
        if not log.is_network:
            return log
        visits = log.everyone()[0].rows
        strangers = visits[CASE][~visits[STATION].isin(self.layout.stations)]
        if strangers.empty:
            return log
        rows, abandoned = (
            each if each is None else each[~each[CASE].isin(strangers)] for each in (log.rows, log.abandoned)
        )
        return replace(log, rows=rows, abandoned=abandoned) if rows is not None and len(rows) else None

    def to(self, device: torch.device) -> None:
        self.entries.device = self.worker.device = device


def work_inputs(cases: Customers, steps: Steps, stations: list[str], kinds: dict[str, Kind]) -> Customers:
    """Visits as the model of their work sees them: as customers who all come with their case.

    Nothing in them thus depends on a queue, and a workload can be drawn before any is run.
    """
    rows = cases.rows[["arrival", "duration", *kinds]].iloc[steps.case].reset_index(drop=True)
    own = {
        STATION: pd.Categorical.from_codes(steps.station, stations),
        BEFORE: pd.Categorical.from_codes(steps.before, stations),
        AGAIN: steps.again.astype(float),
        CASE: steps.case.astype(float),
    }
    return Customers(rows.assign(**own), FOREVER, cases.clock, _visit_kinds(kinds), cases.reading)


def work_log(
    journeys: Journeys, steps: Steps, stations: list[str], kinds: dict[str, Kind]
) -> tuple[Customers, np.ndarray]:
    """The same for real visits that were served, with their durations, and which of ``journeys`` each is.

    A duration that was lost, or has not begun, is open with an age of zero, and so tells nothing.
    """
    visits, served = journeys.visits, np.flatnonzero(~journeys.gave_up)
    log = work_inputs(journeys.cases, steps, stations, kinds)
    is_blank = visits.is_lost | (visits.is_open & (visits.limit > np.nanmax(visits.duration, initial=0)))
    start = np.where(is_blank, visits.until, np.minimum(visits.start, visits.until))
    rows = log.rows.assign(duration=np.where(is_blank, np.nan, visits.duration), wait=start - log.arrival)
    return replace(log, rows=rows.iloc[served].reset_index(drop=True), until=visits.until), served
