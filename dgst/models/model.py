"""A trained model: scalers, the point process and a service-time network."""

import os
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn

from dgst.errors import InputError, whole_number
from dgst.logs.log import Log, require_log
from dgst.models.blend import Blend
from dgst.models.build import Settings, build_arrivals, build_service
from dgst.models.features import Features, Inputs
from dgst.models.rpp import RPP, chunks
from dgst.models.saving import read_folder, write_folder

# How many customers of the history a recurrent generator reads before the first one that is asked for.
BURN_IN = 64


@dataclass
class Prepared:
    """A log joined to its history. ``rows`` are the log's own customers in ``joined`` and in ``inputs``."""

    joined: Log
    rows: np.ndarray
    inputs: Inputs


def seeded(seed: int, *names: str | int, device: torch.device | str = "cpu") -> torch.Generator:
    """A generator for the stream that ``names`` pick out of ``seed``."""
    keys = [zlib.crc32(name.encode(errors="replace")) if isinstance(name, str) else name for name in names]
    return torch.Generator(device).manual_seed(int(np.random.SeedSequence([seed, *keys]).generate_state(1)[0]))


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
        return Prepared(joined, rows, self._features.inputs(joined) | {"state": self._arrivals.states(joined)})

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
                index = torch.from_numpy(piece)[:, None]
                with torch.no_grad():
                    inputs = {key: tensor[index] for key, tensor in prepared.inputs.items()}
                    values, state = self._service.sample(inputs, draws, generator, state)
                own = place[piece[:count]]
                if (own >= 0).any():
                    yield own[own >= 0], self._features.durations(values[:count, 0].numpy()[own >= 0])


def load(path: str | os.PathLike[str]) -> Model:
    """Open a saved model: its folder, or the run folder above it."""
    description, weights = read_folder(Path(path).expanduser(), "model")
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
