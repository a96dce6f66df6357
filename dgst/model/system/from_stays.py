"""The system behind a log of stays alone: no contention, one shared speed, or a queue that nobody logged."""

from bisect import bisect_left
from typing import NamedTuple

import numpy as np
import pandas as pd

from dgst.logs.customers import Customers
from dgst.model.system.capacity import Capacity
from dgst.model.system.mechanisms import ServerPool, SharedProcessor
from dgst.model.system.roster import Roster
from dgst.model.system.serving import Queue
from dgst.model.system.stay_likelihood import StayEvents
from dgst.model.system.trial import FixedCustomers, paired_crps
from dgst.model.system.work import as_work, fifo_starts
from dgst.utils.occupancy import number_present

_MOST_ROWS = 30_000  # the latest
_BLOCKS = 40  # stretches of the log, of which every fourth is held out
_IMPOSSIBLE = 0.002  # the share of rows that may contradict a number of servers, since no log is clean
_IMPOSSIBLE_NATS = 30.0  # what each such row costs
_LOG_BIN = 0.1  # of the histogram that gives an entropy
_MORE_SERVERS = 6  # that are tried beyond the fewest possible
_LEAST_WAITING = 0.01  # the share who must have queued
_SLOWED = 0.8  # a crowd must slow a customer to this speed at least
_LEAST_GAIN, _CLEAR_GAIN = 0.005, 0.04  # nats for each held-out row, over no contention
_OVER_PLACEBO, _LAG = 3.0, 2.0  # times the gain from the crowd of so many mean stays before
_CAUTION = 3.0  # standard errors
_PROVEN, _SUSPECTED = 30.0, 8.0  # nats over all rows, for a number of servers
_PATHS = 8
_BETTER, _NO_WORSE = 0.98, 1.03  # the error of the simulated number present, over that with no contention


class Candidate(NamedTuple):
    """A mechanism with the log-likelihood that it gives each stay."""

    mechanism: ServerPool | SharedProcessor
    likelihoods: np.ndarray


def learn_from_stays(
    log: Customers, kinds: tuple[str, ...], forced: bool, seed: int
) -> tuple[ServerPool | SharedProcessor | None, str]:
    """Return the best of ``kinds`` on held-out stays, and why. It is None unless proven or ``forced``."""
    whole = log
    log = log.latest(_MOST_ROWS)
    rng = np.random.default_rng([seed, 8])
    block = np.arange(len(log)) * _BLOCKS // len(log)
    held = block % 4 == 3
    # Who was present when the rows begin is not known, so the first do not count.
    stays = StayEvents(log, ~held & (block > 0), rng)
    candidates = []
    if "shared" in kinds and (sharing := _sharing(stays, forced)):
        candidates.append(sharing)
    if "fifo" in kinds and (server_pool := _server_pool(stays, whole, forced)):
        candidates.append(server_pool)
    remark = "Neither a shared speed nor a queue explained held-out stays better."
    reference = stays.fit(log.arrival).rows if candidates else 0.0
    for mechanism, likelihoods in sorted(candidates, key=lambda candidate: -candidate.likelihoods[held].sum()):
        gains = likelihoods - reference
        gain = gains[held].mean()
        total = gains[block > 0].sum()
        if isinstance(mechanism, SharedProcessor):
            evidence = f"It explains held-out stays by {gain:.3f} nats each better than no contention does."
            is_proven = forced or (
                _newcomers_slow(log, block) and _beats_placebo(stays, gains, reference, np.where(held, block, -1))
            )
            most_error = _NO_WORSE if gain > _CLEAR_GAIN else _BETTER
        else:  # a number of servers is one parameter, so all rows can speak, and the few who waited must
            evidence = f"It explains the stays by {total:,.0f} nats in all better than no contention does."
            is_proven = total > _PROVEN and gain > 0
            most_error = _NO_WORSE
            if total > _SUSPECTED:
                most = max(capacity.weekly[0] for capacity in mechanism.capacities.values())
                remark = f"The log cannot tell that from a pool of {most:g} servers that was seldom full."
        if forced or (is_proven and _error_ratio(stays, mechanism, held, rng) < most_error):
            return mechanism, evidence
    return None, remark


def _newcomers_slow(log: Customers, block: np.ndarray) -> bool:
    """Whether a stay is clearly longer if more come soon after it began. Its own batch does not count."""
    usual = float(np.nanmedian(log.observed))
    later = np.empty(len(log))
    for _, rows in log.sequences():
        times = log.arrival[rows]
        later[rows] = np.searchsorted(times, times + usual) - np.searchsorted(times, times + usual / 4)
    ranks = pd.DataFrame({"later": later, "stay": log.observed}).rank()
    products = (ranks - ranks.groupby(block).transform("mean")).prod(axis=1).groupby(block).mean()
    return bool(products.mean() > _CAUTION * products.sem())


def _beats_placebo(stays: StayEvents, gains: np.ndarray, reference: np.ndarray | float, block: np.ndarray) -> bool:
    """Whether the held-out ``gains``, of the blocks from 0 on, are beyond chance, and far beyond an earlier crowd's."""
    held = block >= 0
    error = np.std([gains[block == number].mean() for number in np.unique(block[held])], ddof=1) / np.sqrt(_BLOCKS / 4)
    if gains[held].mean() < max(_LEAST_GAIN, 2 * error):
        return False
    placebo = stays.fit(stays.log.arrival, learn_speed=True, lag=_LAG * float(np.nanmean(stays.log.duration)))
    return bool(gains[held].mean() > _OVER_PLACEBO * (placebo.rows - reference)[held].mean())


def _error_ratio(
    stays: StayEvents, mechanism: ServerPool | SharedProcessor, held: np.ndarray, rng: np.random.Generator
) -> float:
    """Return the ``_error_in_number`` over that with no contention, with common random numbers."""
    seed = rng.integers(2**62)
    error, reference = (
        _error_in_number(stays, tried, held, np.random.default_rng(seed)) for tried in (mechanism, None)
    )
    return error / reference


def _sharing(stays: StayEvents, forced: bool) -> Candidate | None:
    """Fit a shared speed, with whole cores if those do as well. Return None if a crowd hardly slows anyone."""
    free = stays.fit(stays.log.arrival, learn_speed=True)
    assert free.sharing is not None
    counts, speeds = np.array(free.sharing.counts), np.array(free.sharing.speeds)
    if not forced and speeds[-1] > _SLOWED * speeds.max():
        return None
    if speeds[-1] * counts[-1] < 1.3 * speeds[-2] * counts[-2] and counts[0] <= 2:
        # The total speed levels off. Whole cores would say exactly where, which matters most near overload.
        cores = max(round(float(np.median((counts * speeds)[-3:]))), 1)
        of_cores = stays.fit(stays.log.arrival, SharedProcessor.of_cores(cores))
        training = stays.training.numpy()
        if (free.rows - of_cores.rows)[training].sum() < len(counts) / 2 * np.log(training.sum()):
            return Candidate(SharedProcessor.of_cores(cores), of_cores.rows)
    return Candidate(free.sharing, free.rows)


def _server_pool(stays: StayEvents, whole: Customers, forced: bool) -> Candidate | None:
    """Fit a number of servers for each group. Return None if hardly anyone would have waited."""
    log = stays.log
    counts = {name: _likeliest_server_pool(part.latest(_MOST_ROWS)) for name, part in whole.by_group().items()}
    start = np.empty(len(log))
    for name, rows in log.sequences():
        start[rows] = fifo_starts(log.take(rows), counts[name])
    if not forced and np.mean(start > log.arrival + log.duration_tick) < _LEAST_WAITING:
        return None
    server_pool = ServerPool({name: Capacity([float(count)], "stays") for name, count in counts.items()})
    return Candidate(server_pool, stays.fit(start).rows)


def _likeliest_server_pool(log: Customers) -> int:
    """Return the possible number of servers whose service times have the least entropy. The Jacobian is 1."""
    tick = log.duration_tick

    def services(count: int) -> np.ndarray:
        return log.departure[~log.is_open] - fifo_starts(log, count)[~log.is_open]

    def is_possible(count: int) -> bool:
        return bool(np.mean(services(count) < -1.5 * tick) <= _IMPOSSIBLE)

    def entropy(count: int) -> float:
        durations = services(count)
        logs = np.log(np.maximum(durations, tick / 2))
        shares = np.unique(logs // _LOG_BIN, return_counts=True)[1] / len(logs)
        return float(-shares @ np.log(shares) + logs.mean() + _IMPOSSIBLE_NATS * np.mean(durations < -1.5 * tick))

    if log.is_open.all():
        return len(log)
    fewest = bisect_left(range(len(log)), True, 1, key=is_possible)
    return min(range(fewest, fewest + _MORE_SERVERS + 1), key=entropy)


def _error_in_number(
    stays: StayEvents, mechanism: ServerPool | SharedProcessor | None, held: np.ndarray, rng: np.random.Generator
) -> float:
    """Compute the CRPS of the number present at held-out arrivals, when the real arrivals get resampled work."""
    log = stays.log
    work = log.duration if mechanism is None else as_work(log, mechanism).duration
    finished = ~np.isnan(work)
    logs = np.log(np.maximum(work[finished], log.duration_tick / 4))
    inputs = np.column_stack([np.ones(len(log)), stays.predictors.numpy()])
    usual = inputs @ np.linalg.lstsq(inputs[finished], logs)[0]
    drawn = np.exp(usual + rng.choice(logs - usual[finished], (_PATHS, len(log))))
    total = 1e-9
    for name, rows in log.sequences():
        arrival = log.arrival[rows]
        stay = drawn[:, rows]
        if mechanism is not None:
            roster = Roster.constant(mechanism.capacity(name).weekly[0]) if isinstance(mechanism, ServerPool) else None
            queue = Queue(mechanism, roster)
            replayed = FixedCustomers(log.rows[["arrival"]].iloc[rows], stay, queue, rng).run(queue)
            stay = replayed.wait + replayed.service
        moments = arrival[held[rows]]
        present = np.array([number_present(arrival, arrival + path, moments) for path in stay])
        total += paired_crps(present, number_present(arrival, log.departure[rows], moments)).sum()
    return total
