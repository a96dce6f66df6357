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
    """Servers that differ. It goes where a number of ``servers`` does.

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
    return int(servers.servers.max()) if isinstance(servers, Shifts) else servers


class StationSpec(NamedTuple):
    """A station as the event loop takes it."""

    rule: int
    servers: Servers
    passing: bool = False


def whole_numbers(batch: Batch, name: str, values: Any, least: int) -> np.ndarray | None:
    """One for each customer, shape (runs, customers), with ``least`` for padding."""
    if values is None:
        return None
    values = batch.each(name, values)
    found = batch.flat(values if batch.valid is None else torch.where(batch.valid, values, least)).detach().numpy()
    if ((found < least) | (found % 1 > 0)).any():
        raise InputError(f"{name} must be whole numbers of at least {least}.")
    return found.clip(max=UNLIMITED).astype(np.int64)


def eligibility_of(
    pools: Sequence[StationSpec],
    routes: np.ndarray,
    opens: np.ndarray,
    sizes: np.ndarray | None,
    kinds: np.ndarray | None,
) -> Eligibility | None:
    """None if all servers and all customers are alike. Each array has the shape (runs, visits)."""
    crews = [pool.servers if isinstance(pool.servers, Crew) else None for pool in pools]
    has_skills = any(crew is not None and crew.skills is not None for crew in crews)
    if has_skills != (kinds is not None):
        raise InputError("Give `kinds` for the customers and a Crew with `skills` for the servers, or neither.")
    if sizes is None and not any(crews):
        return None
    sizes = np.ones(routes.shape, np.int64) if sizes is None else sizes
    kinds = np.zeros(routes.shape, np.int64) if kinds is None else kinds
    who = np.stack(np.broadcast_arrays(np.arange(len(routes))[:, None], opens.cumsum(1) - 1), -1)
    lines, first_lines, blocks = np.zeros(routes.shape, np.int32), [0], []
    for station, (pool, crew) in enumerate(zip(pools, crews, strict=True)):
        here = routes == station
        skills = (
            np.ones((0 if crew is None else len(crew.speeds), 1), bool)
            if crew is None or crew.skills is None
            else crew.skills
        )
        own = kinds[here] if crew is not None and crew.skills is not None else np.zeros(here.sum(), np.int64)
        _refuse_misfits(pool, skills, who[here], sizes[here], own)
        distinct, line = np.unique(own + skills.shape[1] * sizes[here] * pool.passing, return_inverse=True)
        lines[here] = first_lines[-1] + line
        first_lines.append(first_lines[-1] + len(distinct))
        blocks.append(skills[:, distinct % skills.shape[1]])
    first_servers = np.cumsum([0, *map(len, blocks)])
    may_serve = np.zeros((first_servers[-1], first_lines[-1]), bool)
    for block, top, left in zip(blocks, first_servers, first_lines, strict=False):
        may_serve[top : top + len(block), left : left + block.shape[1]] = block
    passing, takers = np.array([pool.passing for pool in pools]), np.full(routes.shape, -1, np.int32)
    speeds = all_speeds(pools).detach().numpy()
    return Eligibility(sizes, lines, np.array(first_lines), first_servers, passing, speeds, may_serve, takers)


def all_speeds(pools: Sequence[StationSpec]) -> Tensor:
    """Those of all named servers, pool after pool."""
    parts = [pool.servers.speeds.cpu().double() for pool in pools if isinstance(pool.servers, Crew)]
    return torch.cat([torch.empty(0, dtype=torch.float64, device="cpu"), *parts])


def _refuse_misfits(
    pool: StationSpec, skills: np.ndarray, who: np.ndarray, sizes: np.ndarray, kinds: np.ndarray
) -> None:
    """``who`` has the run and the customer of each visit."""
    if (kinds >= skills.shape[1]).any():
        raise InputError(f"kinds must lie below {skills.shape[1]}, the columns of `skills`; found {kinds.max()}.")
    most = most_on_duty(on_duty(pool.servers))
    able = skills[:most].sum(0)[kinds] if len(skills) else np.full(len(kinds), most)
    if len(wrong := np.flatnonzero(sizes > able)):
        named = ", ".join(f"customer {who[each, 1]} of run {who[each, 0]} needs {sizes[each]}" for each in wrong[:3])
        raise InputError(
            f"{len(wrong):,} customers need more servers than the {able[wrong[0]]} who may serve them: {named}."
        )
