"""Multi-class networks: each class has one server, and its jobs then join one other class or leave."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np
import torch
import yaml

from dgst.control.loops import KNOTS_PER_UNIT, Classes
from dgst.distributions.classical import Empirical, Pooled, Theoretical
from dgst.errors import InputError, positive_number
from dgst.queues.sources import sample

# Every law is tabulated against an exponential draw, so that one stream of noise serves them all.
_GRID = np.arange(16 * KNOTS_PER_UNIT + 1) / KNOTS_PER_UNIT
BUILT_IN = "criss-cross, mm1, and reentrant1-N and reentrant2-N for N = 6, 9, ..., 30; each also with -hyper at the end"


@dataclass(frozen=True)
class JobClass:
    """A class of jobs in a ``ControlledNetwork``: its server, its arrivals, its costs and where its jobs go next.

    Args:
        server: The name of its server.
        mean_service: By default the mean of ``work``.
        arrival_rate: From outside. A list gives the rate in each of the network's periods, again and again.
        next: The name of the class that its jobs join next; None to leave.
        holding: The cost of one job per unit of time.
        rejection: The cost of turning a job away. Without it the class takes every job.
        work, gaps: The shape of service times and of times between arrivals, scaled to their means: exponential,
            hyperexponential, or anything that ``dgst.distributions.sample`` draws from.
    """

    name: Any
    server: Any
    mean_service: float | None = None
    arrival_rate: float | Sequence[float] = 0.0
    next: Any = None
    holding: float = 1.0
    rejection: float | None = None
    work: Any = "exponential"
    gaps: Any = "exponential"


class ControlledNetwork:
    """A multi-class network in which a policy decides which class each server works on.

    ``period`` is how long each of a class's arrival rates lasts. ``dgst.control.Network`` is another name for this
    class. It is not ``dgst.queues.Network``, whose stations serve by fixed rules.
    """

    def __init__(self, classes: Sequence[JobClass], period: float | None = None, name: str = "network") -> None:
        self.name = name
        self.names = [str(job.name) for job in classes]
        if not classes or len(set(self.names)) < len(classes):
            raise InputError("A network needs at least one class, and a different name for each.")
        self.servers = list(dict.fromkeys(str(job.server) for job in classes))
        self.server = np.array([self.servers.index(str(job.server)) for job in classes])
        for job in classes:
            if job.next is not None and str(job.next) not in self.names:
                raise InputError(
                    f"The class {job.name} goes on to {job.next!r}, but the classes are {', '.join(self.names)}."
                )
            if isinstance(job.server, list):
                raise InputError(f"The class {job.name} names several servers. Each class has exactly one.")
        self.onward = np.array([-1 if job.next is None else self.names.index(str(job.next)) for job in classes])
        self.holding = _amounts("holding", [job.holding for job in classes])
        self.limited = np.array([job.rejection is not None for job in classes])
        self.rejection = _amounts("rejection", [job.rejection or 0 for job in classes])
        rates = [_amounts("arrival_rate", np.ravel(job.arrival_rate)) for job in classes]
        if len({len(listed) for listed in rates} - {1}) > 1 or not any(listed.any() for listed in rates):
            raise InputError("Some class needs an arrival_rate above 0, and all lists of rates the same length.")
        self.rates = np.stack(np.broadcast_arrays(*rates))
        self.period = (
            positive_number("With a list of arrival rates, `period`", period) if self.rates.shape[1] > 1 else 1.0
        )
        tables, means = zip(*(_table(getattr(job, part)) for part in ("gaps", "work") for job in classes), strict=True)
        self.tables = np.stack(tables)
        pairs = zip(classes, means[len(classes) :], strict=True)
        self.speed = 1 / np.array(
            [
                positive_number(
                    f"mean_service of the class {job.name}", mean if job.mean_service is None else job.mean_service
                )
                for job, mean in pairs
            ]
        )
        self.routing = (self.onward[:, None] == np.arange(len(classes))).astype(float)
        if np.linalg.matrix_power(self.routing, len(classes)).any():
            raise InputError("The classes form a loop, so jobs never leave. Let one of them have no `next`.")
        self.load = self._load(np.ones(len(classes)))
        self.require_stable(self.limited)

    def _load(self, admitted: np.ndarray) -> np.ndarray:
        flow = np.linalg.solve(
            np.eye(len(admitted)) - admitted[:, None] * self.routing.T, admitted * self.rates.mean(1)
        )
        return np.bincount(self.server, flow / self.speed)

    def require_stable(self, limited: np.ndarray) -> None:
        """Refuse a network in which the jobs that pass no class with a finite buffer fill a server by themselves."""
        if (load := self._load(1.0 - limited)).max() >= 1 - 1e-9:
            raise InputError(
                f"The network is overloaded: the server {self.servers[load.argmax()]} has a load of "
                f"{load.max():.3g}, so no order of service is stable. Lower its arrivals or service times, or give "
                "classes a `rejection` cost and learn their buffers."
            )

    def __len__(self) -> int:
        return len(self.names)

    def __repr__(self) -> str:
        return f"Network({self.name!r}, {len(self)} classes, loads {self.load.round(3).tolist()})"

    def arrays(self) -> Classes:
        """Return the network as the compiled loops take it."""
        return Classes(
            server=self.server,
            onward=self.onward,
            speed=self.speed,
            holding=self.holding,
            rejection=self.rejection,
            rates=self.rates,
            period=self.period,
            tables=self.tables,
        )


Network = ControlledNetwork  # programs and pickles also know it by this name


def _amounts(name: str, values: Any) -> np.ndarray:
    try:
        amounts = np.array(values, float)
    except (TypeError, ValueError):
        amounts = np.array([np.nan])
    if amounts.ndim != 1 or not len(amounts) or not (np.isfinite(amounts) & (amounts >= 0)).all():
        raise InputError(f"`{name}` must be a finite number of at least 0 for every class; found {values!r:.80}.")
    return amounts


def _table(law: Any) -> tuple[np.ndarray, float | None]:
    """Return the law's quantiles at 1 - exp(-grid), scaled to a mean of 1, and its own mean if it has one."""
    if isinstance(law, str):
        if law not in ("exponential", "hyperexponential"):
            raise InputError(
                f"A law is exponential, hyperexponential, or a mapping such as {{family: gamma, a: 2}}; found {law!r}."
            )
        if law == "exponential":
            return _GRID, None
        times = np.append(0, np.geomspace(1e-4, 40, 20_000))  # an exponential times 1.8 or 0.2
        return np.interp(_GRID, -np.log((np.exp(-times / 1.8) + np.exp(-times / 0.2)) / 2), times), None
    if isinstance(law, dict):
        maker: Any = Theoretical if "family" in law else Pooled if "edges" in law else Empirical
        try:
            law = maker(**law)
        except TypeError as error:
            raise InputError(
                f"A law has `family` and parameters, `edges` and `counts`, or `observations`; found {law!r:.80}."
            ) from error
    with torch.no_grad():
        draws = sample(law, (400_000,)).cpu().double().numpy()
    if not (np.isfinite(draws) & (draws >= 0)).all() or not draws.any():
        raise InputError("A law of times must give finite numbers of at least 0, and not only zeros.")
    table = np.quantile(draws, -np.expm1(-_GRID))
    mean = float(-np.diff(np.exp(-_GRID)) @ (table[1:] + table[:-1]) / 2)
    return table / mean, mean


def network(source: str | os.PathLike[str]) -> ControlledNetwork:
    """Return a built-in network, or read one from a YAML file with ``classes`` and perhaps a ``period``."""
    name = str(source)
    if built_in := re.fullmatch(r"(criss-cross|mm1|reentrant([12])-(6|9|12|15|18|21|24|27|30))(-hyper)?", name):
        law = "hyperexponential" if built_in[4] else "exponential"
        if built_in[1] == "mm1":
            return ControlledNetwork([JobClass(1, 1, 1.0, 0.9, rejection=100.0, work=law, gaps=law)], name=name)
        if built_in[1] == "criss-cross":  # in its published variant only the arrivals are hyper-exponential
            return ControlledNetwork(
                [JobClass(1, 1, 0.5, 0.9, next=2, gaps=law), JobClass(2, 2, 1.0), JobClass(3, 1, 0.5, 0.9, gaps=law)],
                name=name,
            )
        return ControlledNetwork(_reentrant(int(built_in[2]), int(built_in[3]), law), name=name)
    path = Path(name).expanduser()
    if not path.is_file():
        raise InputError(f"There is no network {name!r}. Give a YAML file, or one of: {BUILT_IN}.")
    try:
        content = yaml.safe_load(path.read_bytes())
    except (yaml.YAMLError, RecursionError) as error:
        raise InputError(f"{path} is not valid YAML: {error}") from error
    if (
        not isinstance(content, dict)
        or not isinstance(content.get("classes"), list)
        or set(content) - {"classes", "period"}
    ):
        raise InputError(f"{path} must have a list `classes`, perhaps a `period`, and nothing else.")
    keys = [field.name for field in fields(JobClass)]
    for place, entry in enumerate(content["classes"], 1):
        if not isinstance(entry, dict) or "server" not in entry or set(entry) - set(keys):
            raise InputError(
                f"Class {place} of {path} needs a `server`, and takes only: {', '.join(keys)}. Found {entry!r:.200}."
            )
    classes = [JobClass(**{"name": place, **entry}) for place, entry in enumerate(content["classes"], 1)]
    return ControlledNetwork(classes, content.get("period"), path.stem)


def _reentrant(family: int, count: int, law: str) -> list[JobClass]:
    turns = {count - 2: 2, count - 1: 3 if family == 2 else None, count: None}
    return [
        JobClass(
            name=j,
            server=(j + 2) // 3,
            mean_service=(8, 2, 4, 6, 7, 1)[(j - 1) % 6],
            arrival_rate=9 / 140 if j == 1 or (j == 3 and family == 1) else 0.0,
            next=turns.get(j, j + 3),
            work=law,
            gaps=law,
        )
        for j in range(1, count + 1)
    ]
