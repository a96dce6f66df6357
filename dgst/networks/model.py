"""The public face of the model of a network."""

import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
import torch
from torch import nn

from dgst.api import Model, read_for, read_history, require_no_future
from dgst.errors import InputError, whole_number
from dgst.logs.customers import Customers
from dgst.logs.log import Log, customers_of
from dgst.logs.read import Source
from dgst.logs.visits.journeys import Journeys
from dgst.model.choices import Choice
from dgst.model.saving import write_folder
from dgst.networks.drawing import NetworkLoads, future_loads
from dgst.networks.durations import visit_draws
from dgst.networks.fitted import FittedNetwork
from dgst.networks.futures import NetworkSimulation
from dgst.networks.generated import generated_table
from dgst.networks.predicting import predict_stays
from dgst.networks.serving import Pools
from dgst.networks.words import NetworkSystem, network_choices
from dgst.networks.workload import NetworkWorkload
from dgst.utils.devices import usable_device


class NetworkModel(Model):
    """What ``dgst.fit`` makes of a log with stations. Its methods take the arguments of any ``dgst.Model``.

    ``servers`` and ``speed`` go by the name of any station of a pool, as in ``servers={"doctor": 5}``. ``forecast`` and
    ``intensity`` are about first arrivals, and ``sample`` and ``importance`` about the durations of visits.
    """

    def __init__(self, network: FittedNetwork) -> None:
        super().__init__(network.entries)
        self._network = network

    def __repr__(self) -> str:
        counts = f"{self._fitted.memory.rows:,} cases at {len(self._network.layout.stations):,} stations"
        return f"Model({self.name!r}, trained on {counts})"

    def _choices(self) -> list[Choice]:
        return network_choices(self._network)

    @property
    def networks(self) -> nn.ModuleDict:
        """``arrivals`` for the first arrivals, and ``service`` and any ``noise`` for the work of visits."""
        return self._network.networks

    @property
    def system(self) -> NetworkSystem:  # type: ignore[override]
        """The queue at each pool. It prints in words, and has the ``pools`` and the stations with only ``delays``."""
        return NetworkSystem(self._network.layout, self._fitted.features.clock)

    def to(self, device: Any) -> Self:
        self._network.to(usable_device(device))
        return self

    def _work(self, log: Log | Source) -> tuple[Log, np.ndarray]:
        """Its served visits as the model of their work reads them, and where each stands in ``log``."""
        visits = read_for(self._fitted, log)
        work, served = self._network.work_log(visits, "log")
        return Log(work), np.argsort(np.argsort(Journeys(visits).place[served]))

    def sample(
        self, log: Log | Source, draws: int = 100, history: Log | Source | None = None, seed: int = 0
    ) -> np.ndarray:
        """Draw each visit's duration, given its station, its case's covariates, and its earlier visits."""
        work, places = self._work(log)
        drawn = np.empty((len(work), whole_number("draws", draws, 1)))
        for rows, block in visit_draws(self._network, customers_of(work), draws, whole_number("seed", seed)):
            drawn[places[rows]] = block
        return drawn

    def importance(
        self, log: Log | Source, history: Log | Source | None = None, *, draws: int = 32, seed: int = 0
    ) -> pd.DataFrame:
        return Model(self._network.worker).importance(self._work(log)[0], draws=draws, seed=seed)

    def predict(
        self,
        log: Log | Source,
        history: Log | Source | None = None,
        *,
        quantiles: Sequence[float] = (0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95),
        draws: int = 500,
        seed: int = 0,
    ) -> pd.DataFrame:
        """One row for each case: ``case``, ``arrival``, and the ``mean`` and ``q05`` to ``q95`` of its whole stay.

        Those come from a ``replay`` on up to ``draws`` paths, which knows all first arrivals and nothing else of
        the log. For a case still ``open``, the ``remaining_`` columns give the time left at its ``age``, from where it
        and all others are when the log ends.
        """
        cases, past = read_for(self._fitted, log, new_customers=True), read_history(self._fitted, history)
        return predict_stays(self._network, cases, quantiles, draws, past, seed)

    def _arrivals(self, log: Log | Source | None) -> Customers | None:
        if log is None:
            return None
        customers = read_for(self._fitted, log, new_customers=True)
        return Journeys(customers).entries() if customers.is_network else self._network.first_arrivals(customers)

    def _history_of_arrivals(self, history: Log | Source | None) -> Customers | None:
        return self._arrivals(history)

    def _future(
        self,
        horizon: Any,
        paths: int,
        history: Log | Source | None,
        seed: int,
        demand: float,
        start: Any,
        holidays: Any,
    ) -> NetworkLoads:
        past = read_history(self._fitted, history)
        return future_loads(self._network, past, horizon, paths, seed, demand, start, holidays)

    def _logged(self, log: Log | Source, history: Log | Source | None, paths: int, seed: int) -> NetworkLoads:
        cases = read_for(self._fitted, log, new_customers=True)
        return NetworkLoads.of_log(self._network, cases, read_history(self._fitted, history), paths, seed)

    def workload(
        self,
        horizon: Any = None,
        paths: int | None = None,
        history: Log | Source | None = None,
        seed: int = 0,
        *,
        log: Log | Source | None = None,
        demand: float = 1.0,
        start: Any = None,
        include_open: bool = False,
        holidays: Any = None,
        include_abandoned: bool = True,
        speed: Any = None,
    ) -> NetworkWorkload:
        """Each case's route, and the work and delay of each visit, as tensors. Its ``run`` serves it with gradients."""
        if log is None:
            loads = self._future(horizon, 50 if paths is None else paths, history, seed, demand, start, holidays)
        else:
            require_no_future(horizon, demand, start, holidays)
            loads = self._logged(log, history, 20 if paths is None else paths, seed)
        return NetworkWorkload(loads, include_open, speed)

    @torch.no_grad()
    def simulate(
        self,
        horizon: Any = None,
        paths: int = 50,
        history: Log | Source | None = None,
        seed: int = 0,
        *,
        demand: float = 1.0,
        start: Any = None,
        include_open: bool = False,
        holidays: Any = None,
        servers: Any = None,
        include_abandoned: bool = False,
        speed: Any = None,
    ) -> pd.DataFrame:
        """Futures with a row for each visit: ``path``, ``case``, ``station``, ``arrival``, ``wait``, ``duration``.

        The covariates follow. Every case that comes within the horizon is followed until it leaves.
        """
        loads = self._future(horizon, paths, history, seed, demand, start, holidays)
        simulation = NetworkSimulation(Pools.of(loads, servers, speed), demand)
        return _warned(simulation, simulation.frame(simulation.whole(), include_open, include_abandoned))

    @torch.no_grad()
    def generate(
        self,
        horizon: Any = None,
        history: Log | Source | None = None,
        seed: int = 0,
        anonymous: bool = False,
        *,
        demand: float = 1.0,
        start: Any = None,
        holidays: Any = None,
        servers: Any = None,
        speed: Any = None,
    ) -> pd.DataFrame:
        """A synthetic log in the shape of the training log, with a row for each visit, event or case."""
        loads = self._future(horizon, 1, history, seed, demand, start, holidays)
        simulation = NetworkSimulation(Pools.of(loads, servers, speed), demand)
        return _warned(simulation, generated_table(simulation, anonymous))

    @torch.no_grad()
    def replay(
        self,
        log: Log | Source,
        history: Log | Source | None = None,
        servers: Any = None,
        paths: int = 20,
        seed: int = 0,
        *,
        speed: Any = None,
    ) -> pd.DataFrame:
        """The rows of ``simulate``, with ``abandoned``, from each case's first arrival and covariates."""
        simulation = NetworkSimulation(Pools.of(self._logged(log, history, paths, seed), servers, speed))
        return _warned(simulation, simulation.frame(simulation.whole(), include_abandoned=True))

    def typical_durations(self, count: int, seed: int = 0) -> np.ndarray:
        """The durations of ``count`` visits picked at random from the model's own simulation."""
        rng = np.random.default_rng(whole_number("seed", seed))
        return rng.choice(self.simulate(paths=5, seed=seed)["duration"].to_numpy(), whole_number("count", count))

    def save(self, path: str | os.PathLike[str]) -> None:
        write_folder(Path(path).expanduser(), "model", self._network.describe(), self._network.saved.state_dict())


def _warned(simulation: NetworkSimulation, table: pd.DataFrame) -> pd.DataFrame:
    for warning in simulation.warnings():
        warnings.warn(warning, stacklevel=4)
    return table


def network_of(model: Any, purpose: str) -> FittedNetwork:
    """What is inside the model of a network that a public function was given."""
    if not isinstance(model, NetworkModel):
        found = "one of a single station" if isinstance(model, Model) else type(model).__name__
        raise InputError(
            f"`{purpose}` needs the model of a network; found {found}. Train on a log with `station` or `stations`."
        )
    return model._network  # noqa: SLF001
