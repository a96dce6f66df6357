"""Running a block of work through the system, and measuring how hard that presses on it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from dgst.errors import InputError
from dgst.logs.clock import WEEK
from dgst.logs.customers import SERVER, labelled, sizes_of, stack_frames
from dgst.model.system.mechanisms import Crowd, Outcome, ServerPool, SharedProcessor
from dgst.model.system.roster import Roster
from dgst.simulation.carried import WAITING, work_done
from dgst.simulation.drawing import Block
from dgst.simulation.initial import InitialConditions

_DRAIN = 4 * WEEK  # of roster after the horizon, for those still waiting then


class Strain(NamedTuple):
    """Sums over some paths of one group: the work that came, the most that could be done, and counts of customers."""

    work: float
    capacity: float
    customers: int
    abandoned: int
    still_there: int


class Served(NamedTuple):
    """The rows of a ``Block`` as they fared, with ``abandoned``, and each group's strain."""

    new: pd.DataFrame
    carried: pd.DataFrame
    strains: dict[str, Strain]


def crowd_of(block: Block, begin: float) -> tuple[Crowd, np.ndarray]:
    """Path by path, with those in service first. Also where each lies among the carried and then the new."""
    carried, new = block.carried, block.new
    in_service = np.append(~carried[WAITING].to_numpy(bool), np.zeros(len(new), bool))
    path = np.append(carried["path"], new["path"]).astype(int) - block.paths.start
    work = np.append(carried["duration"] - work_done(carried, begin), new["duration"])
    if carried.empty:
        return Crowd(new, path, work, begin, in_service), np.arange(len(new))
    order = np.lexsort((~in_service, path))
    return Crowd(stack_frames([carried, new]).iloc[order], path[order], work[order], begin, in_service[order]), order


@dataclass(frozen=True)
class Serving:
    """
    Args:
        mechanism: The model's, or plain desks where servers were given; None if nobody holds anybody up.
        rosters: At desks, those of each group.
    """

    initial: InitialConditions
    end: float
    mechanism: ServerPool | SharedProcessor | None
    rosters: dict[str, Roster]

    @classmethod
    def of(cls, initial: InitialConditions, end: float, given: dict[str, Roster | None]) -> "Serving":
        """``given`` has every group, with any roster that replaces the learned one."""
        mechanism, some = initial.model.system.mechanism, next(iter(given.values()))
        if mechanism is None and some is None:
            return cls(initial, end, None, {})
        if initial.model.features.never:
            raise InputError("In this model some customers are never served, so no number of `servers` is enough.")
        if isinstance(mechanism, SharedProcessor):
            if some is not None and np.ptp(some.servers):
                raise InputError("In this model the customers share one speed, so `servers` must be one number.")
            return cls(initial, end, mechanism if some is None else mechanism.resized(int(some.servers[0])), {})
        server_pool, rosters = mechanism or ServerPool(), {}
        for name, roster in given.items():
            roster = roster or Roster.weekly(
                server_pool.capacity(name).weekly, initial.clock, initial.begin, end + _DRAIN
            )
            rosters[name] = roster.between(initial.begin, end + _DRAIN if initial.clock.dated else end)
        return cls(initial, end, server_pool, rosters)

    def serve(self, block: Block, rng: np.random.Generator) -> Served:
        model, begin, carried = self.initial.model, self.initial.begin, block.carried
        if self.mechanism is None:
            return Served(block.new.assign(abandoned=False), carried.drop(columns=WAITING).assign(abandoned=False), {})
        crowd, order = crowd_of(block, begin)
        outcome, strains = Outcome._make(np.zeros(len(order), kind) for kind in (float, float, bool, int)), {}
        for name, rows in _by_group(crowd.rows).items():
            own = crowd if len(rows) == len(order) else crowd.take(rows)
            fared, strains[name] = self._run(name, own, len(block.paths), rng)
            for whole, part in zip(outcome, fared, strict=True):
                whole[order[rows]] = part
        count, done = len(carried), work_done(carried, begin)
        outcome.wait[:count] += begin - carried["arrival"].to_numpy() - done
        outcome.service[:count] += done

        has_waits = model.memory.has_waits or (model.memory.interval is not None and model.system.mechanism is not None)
        as_stays = model.system.from_stays or not has_waits
        carried = carried.drop(columns=[WAITING] if has_waits else [WAITING, "wait"], errors="ignore")
        new = _fared(block.new, Outcome(*(each[count:] for each in outcome)), as_stays)
        if isinstance(self.mechanism, ServerPool) and self.mechanism.team is not None:
            most = max(int(roster.servers.max()) for roster in self.rosters.values())
            new[SERVER] = pd.Categorical.from_codes(outcome.member[count:], self.mechanism.team.names_of(max(most, 1)))
        if model.system.from_stays:
            new["duration"] = model.features.rules.cut(new)
        return Served(new, _fared(carried, Outcome(*(each[:count] for each in outcome)), as_stays), strains)

    def _run(self, group: str, crowd: Crowd, paths: int, rng: np.random.Generator) -> tuple[Outcome, Strain]:
        mechanism = self.mechanism
        assert mechanism is not None
        if isinstance(mechanism, SharedProcessor):
            outcome, present = mechanism.run(crowd), np.arange(1, 10 * int(mechanism.counts[-1]) + 1)
            capacity = float((present * mechanism.speed(present)).max()) * (self.end - crowd.begin)
        else:
            roster = self.rosters[group]
            outcome = mechanism.run(crowd, roster, mechanism.luck(crowd, rng))
            pauses = mechanism.pause.means(roster.at(crowd.joining)).sum()
            working = crowd.work.sum() / max(crowd.work.sum() + pauses, 1e-300)
            capacity = mechanism.concurrency * roster.server_time(crowd.begin, self.end) * working
        still_there = (crowd.joining + outcome.wait + outcome.service > self.end).sum()
        work = (crowd.work * sizes_of(crowd.rows, getattr(mechanism, "size", None)))[~crowd.in_service].sum()
        return outcome, Strain(work, paths * capacity, len(crowd.work), outcome.abandoned.sum(), still_there)


def _by_group(rows: pd.DataFrame) -> dict[str, np.ndarray]:
    if "group" not in rows:
        return {"": np.arange(len(rows))} if len(rows) else {}
    return pd.Series(np.arange(len(rows))).groupby(labelled(rows["group"]), observed=True).indices


def _fared(rows: pd.DataFrame, outcome: Outcome, as_stays: bool) -> pd.DataFrame:
    """``as_stays`` counts a wait into the duration."""
    rows = rows.assign(duration=outcome.service + outcome.wait if as_stays else outcome.service)
    if "wait" in rows or not as_stays:
        rows["wait"] = 0.0 if as_stays else outcome.wait
    return rows.assign(abandoned=outcome.abandoned)
