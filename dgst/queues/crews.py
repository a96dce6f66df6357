"""Unequal servers and customers: speeds, skills and sizes."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from dgst.errors import InputError
from dgst.queues.batch import Batch, as_tensor
from dgst.queues.loops.events import Eligibility
from dgst.queues.shifts import UNLIMITED, Shifts, check_servers


class Crew:
    """A pool of servers that differ in speed or skills. It goes where a number of ``servers`` does.

    A customer gets the able server who has been idle longest, and takes its service time over that server's speed.

    Args:
        speeds: One for each server, by default 1. A tensor gets gradients.
        skills: Shape (servers, kinds): whether each may serve each kind. Customers then need ``kinds``, from 0 on.
        on_duty: A number or ``Shifts``. So many are on duty, from the first on. By default all are.
    """

    def __init__(self, speeds: Any = None, skills: Any = None, on_duty: int | Shifts | None = None) -> None:
        if speeds is None and skills is None:
            raise InputError("A Crew needs `speeds` or `skills`. For equal servers, give their number.")
        self.skills = None if skills is None else as_tensor("skills", skills).cpu().numpy() != 0
        if self.skills is not None and self.skills.ndim != 2:
            raise InputError(f"skills must have shape (servers, kinds); found {self.skills.shape}.")
        self.speeds = as_tensor("speeds", np.ones(len(skills)) if speeds is None else speeds)
        count = self.speeds.numel()
        if self.speeds.ndim != 1 or not count or not ((self.speeds > 0) & self.speeds.isfinite()).all():
            raise InputError("speeds must be one positive number for each server.")
        if self.skills is not None and len(self.skills) != count:
            raise InputError(f"skills must have a row for each of the {count} speeds; found {len(self.skills)}.")
        self.on_duty = check_servers(count if on_duty is None else on_duty)
        if most_on_duty(self.on_duty) > count:
            raise InputError(f"on_duty reaches {most_on_duty(self.on_duty)}, but the crew has {count} servers.")

    def __repr__(self) -> str:
        skills = "" if self.skills is None else f", skills={self.skills.astype(int).tolist()}"
        return f"Crew({self.speeds.tolist()}{skills}, on_duty={self.on_duty})"


Servers = int | Shifts | Crew


def checked_servers(servers: Servers) -> Servers:
    return servers if isinstance(servers, Crew) else check_servers(servers)


def on_duty(servers: Servers) -> int | Shifts:
    return servers.on_duty if isinstance(servers, Crew) else servers


def most_on_duty(servers: int | Shifts) -> int:
    """Return the largest number of servers that are ever on duty at once."""
    return int(servers.servers.max()) if isinstance(servers, Shifts) else servers


class StationSpec(NamedTuple):
    """A station's order of service and its servers, as the event loop takes them."""

    rule: int
    servers: Servers
    passing: bool = False


def whole_numbers(batch: Batch, name: str, values: Any, least: int) -> np.ndarray | None:
    """Check that each customer has a whole number. Return them as (runs, customers), padded with ``least``."""
    if values is None:
        return None
    values = batch.each(name, values)
    numbers = batch.flat(values if batch.valid is None else torch.where(batch.valid, values, least)).detach().numpy()
    if ((numbers < least) | (numbers % 1 > 0)).any():
        raise InputError(f"{name} must be whole numbers of at least {least}.")
    return numbers.clip(max=UNLIMITED).astype(np.int64)


def eligibility_of(
    pools: Sequence[StationSpec],
    routes: np.ndarray,
    opens: np.ndarray,
    sizes: np.ndarray | None,
    kinds: np.ndarray | None,
) -> Eligibility | None:
    """Sort the visits into lines and say which servers may serve each, or return None if nobody differs.

    Each array has the shape (runs, visits). A visit that no servers could ever take is an error.
    """
    crews = [pool.servers for pool in pools if isinstance(pool.servers, Crew)]
    if any(crew.skills is not None for crew in crews) != (kinds is not None):
        raise InputError("Give `kinds` for the customers and a Crew with `skills` for the servers, or neither.")
    if sizes is None and not crews:
        return None
    if sizes is None:
        sizes = np.ones(routes.shape, np.int64)

    lines = np.zeros(routes.shape, np.int32)
    first_lines = [0]
    line_skills = []  # for each station, shape (its named servers, its lines)
    for station, pool in enumerate(pools):
        is_here = routes == station
        skills, kinds_here = _skills_and_kinds(pool, kinds, is_here)
        sizes_here = sizes[is_here]
        _refuse_unservable(pool, skills, kinds_here, sizes_here, is_here, opens)
        line_kinds, lines_here = _lines(kinds_here, skills.shape[1], sizes_here if pool.passing else None)
        lines[is_here] = first_lines[-1] + lines_here
        first_lines.append(first_lines[-1] + len(line_kinds))
        line_skills.append(skills[:, line_kinds])

    return Eligibility(
        sizes=sizes,
        lines=lines,
        first_lines=np.array(first_lines),
        first_servers=np.cumsum([0, *map(len, line_skills)]),
        passing=np.array([pool.passing for pool in pools]),
        speeds=all_speeds(pools).detach().numpy(),
        skills=torch.block_diag(*map(torch.from_numpy, line_skills)).numpy(),
        takers=np.full(routes.shape, -1, np.int32),
    )


def _skills_and_kinds(
    pool: StationSpec, kinds: np.ndarray | None, is_here: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return a pool's skills, shape (named servers, kinds), and its visits' kinds. With no skills, all are kind 0."""
    crew = pool.servers if isinstance(pool.servers, Crew) else None
    if crew is not None and crew.skills is not None and kinds is not None:
        return crew.skills, kinds[is_here]
    named_servers = 0 if crew is None else len(crew.speeds)
    return np.ones((named_servers, 1), bool), np.zeros(np.count_nonzero(is_here), np.int64)


def _lines(kinds: np.ndarray, kind_count: int, sizes: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """Form a line for each kind, or each pair of a size and a kind. Return each line's kind and each visit's line."""
    keys = kinds if sizes is None else sizes * kind_count + kinds
    line_keys = np.unique(keys)
    return line_keys % kind_count, np.searchsorted(line_keys, keys)


def all_speeds(pools: Sequence[StationSpec]) -> Tensor:
    """Return the speeds of all named servers, pool after pool."""
    parts = [pool.servers.speeds.cpu().double() for pool in pools if isinstance(pool.servers, Crew)]
    return torch.cat([torch.empty(0, dtype=torch.float64, device="cpu"), *parts])


def _refuse_unservable(
    pool: StationSpec, skills: np.ndarray, kinds: np.ndarray, sizes: np.ndarray, is_here: np.ndarray, opens: np.ndarray
) -> None:
    """Raise an error if a visit to this pool has an unknown kind, or needs more able servers than are ever on duty.

    ``kinds`` and ``sizes`` are those of the visits that the mask ``is_here`` picks.
    """
    if (kinds >= skills.shape[1]).any():
        raise InputError(f"kinds must lie below {skills.shape[1]}, the columns of `skills`; found {kinds.max()}.")
    most = most_on_duty(on_duty(pool.servers))
    able = skills[:most].sum(0) if len(skills) else np.array([most])  # for each kind
    if sizes.max(initial=0) <= able.min(initial=most):
        return
    too_large = np.flatnonzero(sizes > able[kinds])
    if len(too_large):
        examples = too_large[:3]
        named = ", ".join(
            f"customer {opens[run, : visit + 1].sum() - 1} of run {run} needs {size}"
            for (run, visit), size in zip(np.argwhere(is_here)[examples], sizes[examples], strict=True)
        )
        raise InputError(
            f"{len(too_large):,} customers need more servers than the {able[kinds[examples[0]]]} who may serve them: "
            f"{named}."
        )
