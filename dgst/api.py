"""The public face of a trained model."""

import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
from torch import nn

from dgst.errors import InputError, whole_number
from dgst.logs.customers import Customers
from dgst.logs.log import Log, customers_of
from dgst.logs.options import Options
from dgst.logs.read import Source, read_with_warnings
from dgst.model import formats
from dgst.model.choices import choices
from dgst.model.fitted import Fitted
from dgst.model.routing.words import NetworkSystem
from dgst.model.saving import write_folder
from dgst.model.system.system import System
from dgst.simulation.forecast import Forecast
from dgst.simulation.generated import GeneratedLog
from dgst.simulation.prediction.durations import sample_durations
from dgst.simulation.prediction.importance import importance
from dgst.simulation.prediction.intensity import intensity
from dgst.simulation.prediction.predict import predict
from dgst.simulation.result import simulate, typical_durations
from dgst.simulation.sampling import sample
from dgst.simulation.scenario import Scenario
from dgst.simulation.workload import Workload, require_workload
from dgst.utils.devices import usable_device

PRETRAINED = Path(__file__).parent / "pretrained"


class Model:
    """A trained model of a station or of a network, as ``dgst.fit`` and ``dgst.load`` return it.

    Wherever a method takes a log or a history, it also takes a table or a path, and reads it as the training log was.
    In a network, ``servers`` and ``speed`` go by the name of any station of a pool, as in ``servers={"doctor": 5}``.
    ``forecast`` and ``intensity`` are then about first arrivals, and ``sample`` and ``importance`` about visits.
    """

    def __init__(self, fitted: Fitted) -> None:
        self._fitted = fitted

    def __repr__(self) -> str:
        fitted = self._fitted
        who = f"cases at {len(fitted.layout().stations):,} stations" if fitted.is_network else "customers"
        return f"Model({self.name!r}, trained on {fitted.memory.rows:,} {who})"

    def __str__(self) -> str:
        return self.summary()

    def summary(self) -> str:
        """Return a line for each choice that decides what a simulation does, with its evidence, as ``print`` does."""
        lines = (f"  {about:<12}{made} ({evidence})" for about, made, evidence in choices(self._fitted))
        return "\n".join([repr(self), *lines])

    @property
    def name(self) -> str:
        """The preset it was trained from, such as "ras"."""
        return self._fitted.name

    @property
    def networks(self) -> nn.ModuleDict:
        """The model's own networks: ``arrivals``, a ``dgst.nn.RPP``, and ``service``, a ``dgst.nn.Blend``.

        ``noise`` is the ``dgst.nn.NoiseGenerator``, if the customers share anything. Where a system was found
        behind whole stays, ``work`` is a second blend, which simulations draw from.
        """
        return self._fitted.networks

    @property
    def system(self) -> System | NetworkSystem:
        """The learned capacity, patience and speed. It prints in words, and ``system.kind`` names it.

        That of a network lists its ``pools``, and the stations whose waits are only ``delays``.
        """
        fitted = self._fitted
        return NetworkSystem(fitted.layout(), fitted.features.clock) if fitted.is_network else fitted.system

    def to(self, device: Any) -> Self:
        """Sample and score on ``device``, such as "cuda", from now on. Simulations always run on the CPU."""
        self._fitted.to(usable_device(device))
        return self

    def sample(
        self, log: Log | Source, draws: int = 100, history: Log | Source | None = None, seed: int = 0
    ) -> np.ndarray:
        """Draw each customer's duration from what was known when that customer arrived.

        A network draws each visit's, given its station, its case's covariates and its earlier visits.

        Args:
            log: The customers. Their durations inform only those who arrive after they have left.
            draws: How many for each customer.
            history: What happened before ``log``. Without it the system starts empty. In a network it shows the
                present level of the work.
            seed: The same seed gives the same draws.

        Returns:
            A float64 array of shape (len(log), draws), with ``inf`` for a customer who is never served.
        """
        return sample_durations(self._fitted, read_for(self._fitted, log), self._history(history), draws, seed)

    def predict(
        self,
        log: Log | Source,
        history: Log | Source | None = None,
        *,
        quantiles: Sequence[float] = (0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95),
        draws: int = 500,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Return one row for each customer, in the order of the input and indexed by its place there.

        The columns are the id, ``arrival``, ``mean`` and ``q05`` to ``q95``, all as known at arrival. For customers
        still ``open``, the ``remaining_`` columns give the time left at their ``age``. A model in which some are never
        served adds the chance ``never``, and its means are among those who are. A model of a log with waits adds
        ``wait_mean`` and ``wait_q05`` to ``wait_q95``: the wait until served, given the queue at arrival.

        A network has one row for each ``case``, about its whole stay. That comes from a ``replay`` on up to ``draws``
        paths, which knows all first arrivals and nothing else of the log. The time left for a case that is still
        ``open`` starts from where it and all others are when the log ends.
        """
        return predict(self._fitted, self._arrivals(log), quantiles, draws, self._history(history), seed)

    def importance(
        self, log: Log | Source, history: Log | Source | None = None, *, draws: int = 32, seed: int = 0
    ) -> pd.DataFrame:
        """Rank the covariates, calendar and load inputs by how much the predicted durations rest on them.

        Each is shuffled among the last 4,000 customers of ``log``. A covariate's recent durations are worked out again
        from its shuffled values, and load inputs are shuffled only among customers with the same covariates, so that
        neither takes the other's credit. Other inputs that tell the same can hide each other. The direction compares
        each customer's draws with and without its own value: it describes the model, not a cause.

        Returns:
            A row for each ``input``, with the ``log_crps_rise`` without it, and its ``direction`` in words.
        """
        return importance(self._fitted, read_for(self._fitted, log), self._history(history), draws, seed)

    def intensity(self, log: Log | Source, times: Any, history: Log | Source | None = None) -> np.ndarray:
        """Return the rate of arrivals at ``times``, given the arrivals of ``history`` and ``log`` strictly before each.

        Args:
            times: Timestamps, or numbers where the log has no dates.

        Returns:
            An array as long as ``times``: arrivals per second, or per unit of the log, summed over its groups.
        """
        past = None if history is None else self._arrivals(history)
        return intensity(self._fitted, self._arrivals(log), times, past)

    def forecast(
        self,
        horizon: Any = None,
        history: Log | Source | None = None,
        period: Any = None,
        quantiles: Sequence[float] = (0.05, 0.5, 0.95),
        *,
        start: Any = None,
        holidays: Any = None,
        demand: float = 1.0,
        seed: int = 0,
    ) -> pd.DataFrame:
        """Forecast the arrivals, with a row for each period: ``start``, ``mean``, and ``q05`` and so on.

        Groups are added up. The other arguments are those of ``simulate``.

        Args:
            history: The log so far. Its level and pattern count at once, with no training.
            period: Such as "30min", the default, or "1d". Where the log has no dates, a twentieth of the horizon.
            start: By default the first whole period after ``history``, or else after the training log.
        """
        past = self._arrivals(history) if history is not None and self._fitted.is_network else self._history(history)
        scenario = Scenario.future(self._fitted, past, horizon, start=start, holidays=holidays, demand=demand)
        forecast = Forecast.of(scenario, period, seed, aligned=start is None)
        _warn(forecast.warnings())
        return forecast.table(quantiles)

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
    ) -> Workload:
        """Draw who comes, when, and the work that each brings, as tensors with gradients for a queue of your own.

        With the same arguments, ``simulate`` serves this very workload, and with ``log`` ``replay`` does.

        Args:
            paths: By default 50, or 20 with ``log``.
            log: Take its arrivals and covariates, and draw only the work.
            include_open: Whether the customers of ``history`` who are present at the start come first. They arrive
                then, with the work that they have left.
            include_abandoned: Whether those who gave up in ``log`` come too. In a future everyone comes, since only a
                queue decides who gives up.
        """
        fitted = self._fitted
        past = self._history(history)
        require_workload(fitted)
        if log is None:
            scenario = Scenario.future(
                fitted, past, horizon, start=start, holidays=holidays, demand=demand, speed=speed
            )
        elif demand != 1 or any(given is not None for given in (horizon, start, holidays)):
            raise InputError(
                "With `log` the arrivals are its own. Leave out `horizon`, `demand`, `start` and `holidays`."
            )
        else:
            scenario = Scenario.replay(
                fitted, self._arrivals(log), past, speed=speed, include_abandoned=include_abandoned
            )
        usual_paths = 50 if log is None else 20
        return Workload(sample(scenario, usual_paths if paths is None else paths, seed), include_open)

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
        """Generate futures, with a row for each customer: ``path``, ``arrival``, ``duration`` and the covariates.

        A network has a row for each visit: ``path``, ``case``, ``station``, ``arrival``, ``wait``, ``duration`` and the
        covariates. Every case that comes within the horizon is followed until it leaves.

        Args:
            horizon: How long, such as "7d"; a number is in the log's unit. By default a week, or 2,000 arrivals
                where the log has no dates.
            paths: How many independent futures.
            history: A log to continue. Without it the system starts empty.
            demand: Multiplies the rate of arrivals. Waits and stays respond as ``system`` has it.
            start: When to begin; by default at the end of ``history``, or else of the training log.
            include_open: Whether to list the customers of ``history`` who are present at the start too.
            holidays: A country code such as "US", or a file or list of dates; by default those given in training.
            servers: Those on duty: a number, or a table or file with ``start`` and ``servers``. By default the
                learned weekly roster.
            include_abandoned: Whether to list those who give up too, with a column ``abandoned`` and a duration of 0.
            speed: How fast the servers work: with 1.2, all work takes 1 / 1.2 of its time.
        """
        changes = {"start": start, "holidays": holidays, "demand": demand, "servers": servers, "speed": speed}
        scenario = Scenario.future(self._fitted, self._history(history), horizon, **changes)
        simulation = simulate(scenario, paths, seed)
        _warn(simulation.warnings())
        return simulation.user_frame(include_open, include_abandoned)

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
        """Generate a synthetic log: one future, in the training log's own columns, units and resolution.

        It can be read with the options that the training log was. The other arguments are those of ``simulate``.

        Args:
            anonymous: Whether to replace every label with a made-up one. That is no formal guarantee of privacy.
        """
        changes = {"start": start, "holidays": holidays, "demand": demand, "servers": servers, "speed": speed}
        scenario = Scenario.future(self._fitted, self._history(history), horizon, **changes)
        generated = GeneratedLog.of(scenario, seed, anonymous)
        _warn(generated.warnings)
        return generated.table()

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
        """Send the log's own arrivals and covariates through the learned system, with generated work.

        None of their waits, durations or outcomes is read, and those who gave up come too. A network reads each
        case's first arrival, first station and covariates, and returns the rows of ``simulate`` with ``abandoned``.

        Args:
            history: What happened before ``log``. Without it the system starts empty.
            servers: As in ``simulate``. By default the learned rosters, or a single station's own if the log has a
                ``server``.

        Returns:
            The columns ``path``, ``arrival``, ``wait``, ``duration`` and ``abandoned``, and ``group`` if there is one.
            Each path has the rows of ``log.to_frame(abandoned=True)``. Where the model's log had whole stays, those
            are the durations, and the waits are 0.
        """
        scenario = Scenario.replay(
            self._fitted, self._arrivals(log), self._history(history), servers=servers, speed=speed
        )
        simulation = simulate(scenario, paths, seed)
        _warn(simulation.warnings())
        return simulation.replay_frame()

    def typical_durations(self, count: int, seed: int = 0) -> np.ndarray:
        """Return the durations of ``count`` customers or visits, picked at random from the model's own simulation."""
        return typical_durations(self._fitted, whole_number("count", count), whole_number("seed", seed))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the folder ``path``, whole or not at all."""
        weights = formats.saved_networks(self._fitted).state_dict()
        write_folder(Path(path).expanduser(), "model", formats.describe(self._fitted), weights)

    def _arrivals(self, log: Log | Source) -> Customers:
        """Read a log whose customers need no durations."""
        return read_for(self._fitted, log, new_customers=True)

    def _history(self, history: Log | Source | None) -> Customers | None:
        return read_history(self._fitted, history)


def _warn(sentences: list[str]) -> None:
    for sentence in sentences:
        warnings.warn(sentence, stacklevel=3)


def fitted_of(model: Any) -> Fitted:
    """Return what is inside the ``Model`` that a public function was given."""
    if not isinstance(model, Model):
        raise InputError(f"model must be a Model; found {type(model).__name__}. Get one from dgst.fit or dgst.load.")
    return model._fitted  # noqa: SLF001


def read_for(fitted: Fitted, source: Log | Source, new_customers: bool = False) -> Customers:
    """Return the customers of a log, or of a table or file that is read as the training log was."""
    if isinstance(source, Log):
        return customers_of(source)
    return read_with_warnings(source, Options(**fitted.memory.options), new_customers, fitted.own_tables)


def read_history(fitted: Fitted, history: Log | Source | None) -> Customers | None:
    return None if history is None else read_for(fitted, history)
