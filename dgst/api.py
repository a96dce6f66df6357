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
from dgst.model.choices import Choice, choices
from dgst.model.fitted import Fitted
from dgst.model.saving import write_folder
from dgst.model.system.system import System
from dgst.simulation.drawing import Workloads
from dgst.simulation.forecast import draw_counts, forecast_table, period_edges
from dgst.simulation.futures import replay, simulate, typical_durations
from dgst.simulation.generated import Generated
from dgst.simulation.initial import InitialConditions
from dgst.simulation.prediction.importance import importance
from dgst.simulation.prediction.intensity import intensity
from dgst.simulation.prediction.predict import predict
from dgst.simulation.workload import Workload, require_workload
from dgst.utils.devices import usable_device

PRETRAINED = Path(__file__).parent / "pretrained"


class Model:
    """Made by ``dgst.fit`` or ``dgst.load``.

    Wherever a method takes a log or a history, it also takes a table or a path, and reads it as the training log was.
    """

    def __init__(self, fitted: Fitted) -> None:
        self._fitted = fitted

    def __repr__(self) -> str:
        return f"Model({self.name!r}, trained on {self._fitted.memory.rows:,} customers)"

    def __str__(self) -> str:
        return self.summary()

    def summary(self) -> str:
        """A line for each choice that decides what a simulation does, with its evidence. ``print`` shows the same."""
        lines = (f"  {about:<12}{made} ({evidence})" for about, made, evidence in self._choices())
        return "\n".join([repr(self), *lines])

    def _choices(self) -> list[Choice]:
        return choices(self._fitted)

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
    def system(self) -> System:
        """What was learned of capacity, patience and speed. It prints in words, and ``system.kind`` names it."""
        return self._fitted.system

    def to(self, device: Any) -> Self:
        """Sample and score on ``device``, such as "cuda", from now on. Simulations always run on the CPU."""
        self._fitted.device = usable_device(device)
        return self

    def sample(
        self, log: Log | Source, draws: int = 100, history: Log | Source | None = None, seed: int = 0
    ) -> np.ndarray:
        """Draw each customer's duration from what was known when that customer arrived.

        Args:
            log: The customers. Their durations inform only those who arrive after they have left.
            draws: How many for each customer.
            history: What happened before ``log``. Without it the system starts empty.
            seed: The same seed gives the same draws.

        Returns:
            A float64 array of shape (len(log), draws), with ``inf`` for a customer who is never served.
        """
        draws = whole_number("draws", draws, 1)
        fitted = self._fitted
        customers = read_for(fitted, log)
        prepared = fitted.prepare(customers, read_history(fitted, history))
        out = np.empty((len(prepared.rows), draws))
        for rows, block in fitted.blocks(prepared, draws, seed):
            out[rows] = block
        return out

    def predict(
        self,
        log: Log | Source,
        history: Log | Source | None = None,
        *,
        quantiles: Sequence[float] = (0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95),
        draws: int = 500,
        seed: int = 0,
    ) -> pd.DataFrame:
        """One row for each customer, in the order of the input and indexed by its place there.

        The columns are the id, ``arrival``, ``mean`` and ``q05`` to ``q95``, all as known at arrival. For customers
        still ``open``, the ``remaining_`` columns give the time left at their ``age``. A model in which some are never
        served adds the chance ``never``, and its means are among those who are. A model of a log with waits adds
        ``wait_mean`` and ``wait_q05`` to ``wait_q95``: the wait until served, given the queue at arrival.
        """
        fitted = self._fitted
        customers = read_for(fitted, log, new_customers=True)
        return predict(fitted, customers, quantiles, draws, read_history(fitted, history), seed)

    def importance(
        self, log: Log | Source, history: Log | Source | None = None, *, draws: int = 32, seed: int = 0
    ) -> pd.DataFrame:
        """Which covariates, calendar and load inputs the predicted durations rest on, the most important first.

        Each is shuffled among the last 4,000 customers of ``log``. A covariate's recent durations are worked out again
        from its shuffled values, and load inputs are shuffled only among customers with the same covariates, so that
        neither takes the other's credit. Other inputs that tell the same can hide each other. The direction compares
        each customer's draws with and without its own value: it describes the model, not a cause.

        Returns:
            A row for each ``input``, with the ``log_crps_rise`` without it, and its ``direction`` in words.
        """
        fitted = self._fitted
        return importance(fitted, read_for(fitted, log), read_history(fitted, history), draws, seed)

    def intensity(self, log: Log | Source, times: Any, history: Log | Source | None = None) -> np.ndarray:
        """The rate of arrivals at ``times``, given the arrivals of ``history`` and ``log`` strictly before each.

        Args:
            times: Timestamps, or numbers where the log has no dates.

        Returns:
            An array as long as ``times``: arrivals per second, or per unit of the log, summed over its groups.
        """
        arrivals = self._arrivals(log)
        assert arrivals is not None
        return intensity(self._fitted, arrivals, times, self._arrivals(history))

    def _arrivals(self, log: Log | Source | None) -> Customers | None:
        """Those that the point process is about."""
        return None if log is None else read_for(self._fitted, log, new_customers=True)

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
        """The arrivals to expect, with a row for each period: ``start``, ``mean``, and ``q05`` and so on.

        Groups are added up. The other arguments are those of ``simulate``.

        Args:
            history: The log so far. Its level and pattern count at once, with no training.
            period: Such as "30min", the default, or "1d". Where the log has no dates, a twentieth of the horizon.
            start: By default the first whole period after ``history``, or else after the training log.
        """
        initial = InitialConditions.of(self._fitted, self._history_of_arrivals(history), start, holidays)
        edges = period_edges(initial, horizon, period, aligned=start is None)
        counts, mean = draw_counts(initial, edges, seed, demand)
        for hint in (*initial.growth_hint(edges[-1]), *initial.region_hint()):
            warnings.warn(hint, stacklevel=2)
        return forecast_table(initial, edges, counts, mean, quantiles)

    def _history_of_arrivals(self, history: Log | Source | None) -> Customers | None:
        return read_history(self._fitted, history)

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
        """Who comes, when, and the work that each brings, as tensors with gradients for a queue of your own.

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
        require_workload(fitted)
        past = read_history(fitted, history)
        if log is None:
            initial = InitialConditions.of(fitted, past, start, holidays)
            end = initial.begin + initial.length(horizon)
            drawn = Workloads.of_future(initial, end, 50 if paths is None else paths, seed, demand)
        else:
            require_no_future(horizon, demand, start, holidays)
            customers = read_for(fitted, log, new_customers=True)
            customers = customers.everyone()[0] if include_abandoned else customers
            drawn = Workloads.of_log(fitted, customers, past, 20 if paths is None else paths, seed)
        return Workload(drawn.at_speed(speed).whole(), drawn.initial.begin, drawn.like, include_open)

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
        fitted = self._fitted
        initial = InitialConditions.of(fitted, read_history(fitted, history), start, holidays)
        futures = simulate(initial, horizon, paths, seed, demand, servers, speed)
        for warning in futures.warnings:
            warnings.warn(warning, stacklevel=2)
        return futures.user_frame(include_open, include_abandoned)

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
        """A synthetic log: one future, with the training log's own columns, kinds of time, units and resolution.

        It can be read with the options that the training log was. The other arguments are those of ``simulate``.

        Args:
            anonymous: Whether to replace every label with a made-up one. That is no formal guarantee of privacy.
        """
        initial = InitialConditions.of(self._fitted, read_history(self._fitted, history), start, holidays)
        generated = Generated.of(initial, horizon, seed, anonymous, demand, servers, speed)
        for warning in generated.warnings:
            warnings.warn(warning, stacklevel=2)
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

        None of their waits, durations or outcomes is read, and those who gave up come too.

        Args:
            history: What happened before ``log``. Without it the system starts empty.
            servers: As in ``simulate``. By default the log's own roster if it has a ``server``, else the learned.

        Returns:
            The columns ``path``, ``arrival``, ``wait``, ``duration`` and ``abandoned``, and ``group`` if there is one.
            Each path has the rows of ``log.to_frame(abandoned=True)``. Where the model's log had whole stays, those
            are the durations, and the waits are 0.
        """
        fitted = self._fitted
        customers = read_for(fitted, log, new_customers=True)
        futures = replay(fitted, customers, read_history(fitted, history), servers, paths, seed, speed)
        for warning in futures.warnings:
            warnings.warn(warning, stacklevel=2)
        return futures.replay_frame()

    def typical_durations(self, count: int, seed: int = 0) -> np.ndarray:
        """The durations of ``count`` customers picked at random from the model's own simulation."""
        return typical_durations(self._fitted, whole_number("count", count), whole_number("seed", seed))

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the folder ``path``, whole or not at all."""
        write_folder(Path(path).expanduser(), "model", self._fitted.describe(), self.networks.state_dict())


def fitted_of(model: Any) -> Fitted:
    """What is inside the ``Model`` that a public function was given."""
    if not isinstance(model, Model):
        raise InputError(f"model must be a Model; found {type(model).__name__}. Get one from dgst.fit or dgst.load.")
    if model.system.kind == "network":
        raise InputError(
            "This takes the model of one station, and was given that of a network. Train one on that station's visits "
            "alone, with `where` and without `station`."
        )
    return model._fitted  # noqa: SLF001


def require_no_future(horizon: Any, demand: float, start: Any, holidays: Any) -> None:
    if demand != 1 or any(each is not None for each in (horizon, start, holidays)):
        raise InputError("With `log` the arrivals are its own. Leave out `horizon`, `demand`, `start` and `holidays`.")


def read_for(fitted: Fitted, source: Log | Source, new_customers: bool = False) -> Customers:
    """The customers of a log, or of a table or file that is read as the training log was."""
    if isinstance(source, Log):
        return customers_of(source)
    return read_with_warnings(source, Options(**fitted.memory.options), new_customers, fitted.own_tables)


def read_history(fitted: Fitted, history: Log | Source | None) -> Customers | None:
    return None if history is None else read_for(fitted, history)
