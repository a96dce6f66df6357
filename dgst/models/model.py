"""A trained model: scalers, the point process and a service-time network."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import nn

from dgst.errors import InputError, whole_number
from dgst.logs.log import Log, require_log
from dgst.models.blend import Blend
from dgst.models.build import Settings, build_arrivals, build_service
from dgst.models.features import Features
from dgst.models.inputs import Inputs, gather
from dgst.models.rpp import BURN_IN, RPP, chunks
from dgst.models.saving import places, read_folder, write_folder
from dgst.models.seeds import seeded

PRETRAINED = Path(__file__).parent.parent / "pretrained"


@dataclass
class Prepared:
    """A log joined to its history. ``rows`` are the log's own customers in ``joined`` and in ``inputs``."""

    joined: Log
    rows: np.ndarray
    inputs: Inputs


class Model:
    """Made by :func:`dgst.fit` or :func:`dgst.load`."""

    def __init__(
        self, config: Settings, features: Features, arrivals: RPP, service: Blend, trained: dict[str, Any]
    ) -> None:
        self._config, self._features, self._trained = config, features, trained
        self._arrivals, self._service = arrivals, service
        self._networks = nn.ModuleDict({"arrivals": arrivals, "service": service}).cpu().eval()

    @property
    def name(self) -> str:
        """The preset it was trained from, such as "ras"."""
        return self._config["model"]["name"]

    def __repr__(self) -> str:
        return f"Model({self.name!r}, trained on {self._trained['rows']:,} customers)"

    def sample(self, log: Log, draws: int = 100, history: Log | None = None, seed: int = 0) -> np.ndarray:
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
        prepared = self._prepare(log, history)
        out = np.empty((len(log), draws))
        for rows, block in self._blocks(prepared, draws, seed):
            out[rows] = block
        return out

    def predict(
        self,
        log: Log,
        history: Log | None = None,
        *,
        quantiles: Sequence[float] = (0.05, 0.1, 0.25, 0.5, 0.75, 0.9, 0.95),
        draws: int = 500,
        seed: int = 0,
    ) -> pd.DataFrame:
        """One row for each customer, in the order of the input and indexed by its place there.

        The columns are the id, ``arrival``, ``mean`` and ``q05`` to ``q95``, all as known at arrival. For customers
        still ``open``, the ``remaining_`` columns give the time left at their ``age``. A model in which some are never
        served adds the chance ``never``, and its means are among those who are.
        """
        from dgst.models.prediction import predict

        return predict(self, log, quantiles, draws, history, seed)

    def simulate(
        self,
        horizon: Any = None,
        paths: int = 50,
        history: Log | None = None,
        seed: int = 0,
        *,
        demand: float = 1.0,
        start: Any = None,
        include_open: bool = False,
    ) -> pd.DataFrame:
        """Generate futures, with a row for each customer: ``path``, ``arrival``, ``duration`` and the covariates.

        Args:
            horizon: How long, such as "7d"; a number is in the log's unit. By default a week, or 2,000 arrivals
                where the log has no dates.
            paths: How many independent futures.
            history: A log to continue. Without it the system starts empty.
            demand: Multiplies the rate of arrivals. A warning says when the load leaves the range seen in training.
            start: When to begin; by default at the end of ``history``, or else of the training log.
            include_open: Whether to list the customers of ``history`` who are present at the start too.
        """
        from dgst.models.simulation import simulate

        return simulate(self, horizon, paths, history, seed, demand, start).user_frame(include_open)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the folder ``path``, whole or not at all."""
        description = {"config": self._config, "features": self._features.to_json(), "trained": self._trained}
        write_folder(Path(path).expanduser(), "model", description, self._networks.state_dict())

    @property
    def _resample(self) -> np.ndarray:
        """Equally likely quantiles of the training durations: the trivial baseline."""
        return np.array([np.inf if value is None else value for value in self._trained["quantiles"]])

    def _prepare(self, log: Log, history: Log | None) -> Prepared:
        self._features.check(require_log("log", log))
        if history is not None:
            self._features.check(require_log("history", history), "history")
            if ("group" in history._rows) != ("group" in log._rows):
                raise InputError("The log and its history must both have a `group`, or neither.")
        joined, rows = log._after(history)
        # Of the history, only the customers that a recurrent generator reads are kept.
        own = np.zeros(len(joined), bool)
        own[rows] = True
        first = min(each[max(own[each].argmax() - BURN_IN, 0)] for _, each in joined._sequences() if own[each].any())
        inputs = self._features.inputs(joined, first) | {"state": self._arrivals.states(joined, first)}
        return Prepared(joined._take(slice(first, None)), rows - first, inputs)

    def _blocks(self, prepared: Prepared, draws: int, seed: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield row numbers of the log with their draws, a few at a time."""
        seed = whole_number("seed", seed)
        place = np.full(len(prepared.joined), -1)
        place[prepared.rows] = np.arange(len(prepared.rows))
        length = int(np.clip(16384 // draws, 1, 64 if "group" in prepared.joined._rows else 512))
        for name, rows in prepared.joined._sequences():
            wanted = np.flatnonzero(place[rows] >= 0)
            if not len(wanted):
                continue
            rows = rows[max(wanted[0] - BURN_IN, 0) :] if self._service.recurrent else rows[wanted]
            generator, state = seeded(seed, name), None
            for piece, count in chunks(rows, length):
                with torch.no_grad():
                    inputs = gather(prepared.inputs, torch.from_numpy(piece)[:, None])
                    values, state = self._service.sample(inputs, draws, generator, state)
                own = place[piece[:count]]
                if (own >= 0).any():
                    yield own[own >= 0], self._features.durations(values[:count, 0].numpy()[own >= 0])


def load(path: str | os.PathLike[str]) -> Model:
    """Open a saved model: its folder, the run folder above it, or the name of a pretrained one."""
    folder, names = Path(path).expanduser(), sorted(each.parent.name for each in PRETRAINED.glob("*/model"))
    if str(path) in names and not any((folder / name).exists() for name in ("model", "model.json")):
        folder = PRETRAINED / path
    elif not any(map(os.path.exists, places(folder, "model"))):
        raise InputError(
            f"No saved model at {path}, and no pretrained one of that name. Those are: {', '.join(names)}."
        )
    description, weights = read_folder(folder, "model")
    try:
        config, features = description["config"], Features.from_json(description["features"])
        with torch.random.fork_rng(devices=[]):
            arrivals = build_arrivals(config["arrivals"], features)
            kinds = description["trained"]["members"]
            members = [build_service(config["model"] | {"kind": kind}, features, arrivals.hidden) for kind in kinds]
        model = Model(config, features, arrivals, Blend(members, [1.0] * len(members)), description["trained"])
        model._networks.load_state_dict(weights)
    except (KeyError, TypeError, ValueError, RuntimeError) as error:
        raise InputError(f"The model at {path} is damaged: its description does not fit its weights.") from error
    return model
