"""The search for the fewest servers that meet a target."""

import math
from dataclasses import dataclass
from itertools import accumulate

import numpy as np
from scipy.ndimage import grey_closing, maximum_filter1d, median_filter, uniform_filter1d

from dgst.errors import InputError
from dgst.planning.staffing.formulas import smooth_need
from dgst.planning.staffing.shifts import opening_hours
from dgst.planning.staffing.trials import Trials

_SAFETY = 1.65  # standard errors: one period's simulated level is noisy, and must clear the target by so many
_HARDLY_ANY = 0.5  # customers expected in a period
_LIKE = 0.35  # servers: needs that differ by less are alike, and get the same staff
_WIDEST = 16.0  # the most spare servers that are tried, in roots of the load
_WIDEST_DIP = 3  # periods
_HALVINGS = 8
_LOWEST_SHARE = 0.5  # of the target, below which no period may fall while others make up for it
_STARVED_STEP = 1.15  # the factor on the servers of such a period, for each try
_SPARE_STEP = 0.1
_VERY_LONG = 4  # periods in a mean stay, from which the schedule falls gently
_FALLING_PART, _ANY_FALL = 6, 3  # then one server in so many may go in a period, or so many servers


@dataclass(frozen=True)
class Goal:
    """The service level that a schedule must meet, and the limits on its servers.

    Args:
        spans: For each period, the number of the day or the horizon over which ``level`` must hold. None for each
            period alone.
        confidence: The share of futures in which it must hold. None for their average.
        most, least: Servers at once, and the fewest while it is open.
    """

    level: float
    spans: np.ndarray | None = None
    confidence: float | None = None
    max_occupancy: float | None = None
    most: int | None = None
    least: int = 1


def fewest_servers(trials: Trials, goal: Goal) -> np.ndarray:
    """Return Erlang's answer, plus as many spare servers for each root of the load as the simulation calls for."""
    if not trials.is_open.any():
        raise InputError("Hardly anyone arrives within the horizon. Check `start`, `horizon` and `demand`.")
    search = _Search(trials, goal)
    if trials.can_wait:
        return search.deferred()
    if goal.spans is not None:
        return search.by_span(goal.spans)
    return search.by_stretch() if trials.has_long_stays else search.by_period()


def _eased(before: int, wanted: int) -> int:
    """Limit the fall in servers. Just when long stays end is uncertain, and a server who is still busy cannot go."""
    return max(wanted, before - max(before // _FALLING_PART, _ANY_FALL))


def _whole(wanted: np.ndarray) -> np.ndarray:
    """Round to whole numbers with the same sum, rounded up. Of like fractions, the earliest get one more."""
    servers = np.floor(wanted).astype(int)
    order = np.argsort(-((wanted - servers) / _LIKE).round(), kind="stable")
    servers[order[: math.ceil(wanted.sum() - servers.sum())]] += 1
    return servers


class _Search:
    def __init__(self, trials: Trials, goal: Goal) -> None:
        self.trials = trials
        self.goal = goal
        self.places = np.arange(len(trials.load))
        self.need = smooth_need(trials, goal.level)
        self.is_flat = np.abs(self.need - median_filter(self.need, 3, mode="nearest")) < _LIKE
        self.most = goal.most or int(trials.visits.padding.lengths.max() + 2 * self.need.max()) + goal.least
        least = np.full(len(self.need), goal.least)
        if goal.max_occupancy is not None:
            load = trials.due if trials.can_wait else trials.load
            least = np.maximum(least, np.ceil(load / goal.max_occupancy - 1e-9))
            if (least[trials.is_open] > self.most).any():
                raise InputError(f"max_occupancy needs {least.max():.0f} servers, more than max_servers={self.most}.")
        if trials.has_long_stays and trials.server_pool.patience is None:  # a server who is busy is on duty
            least = np.maximum(least, np.ceil(trials.load))
        self.least = np.where(trials.is_open, np.minimum(least, self.most), 0).astype(int)

    def by_span(self, spans: np.ndarray) -> np.ndarray:
        """Staff so that each span as a whole meets the level, and no period falls far below it."""
        trials = self.trials
        servers = self._schedule(self._least_spare(spans))
        while (starved := self._can_rise(servers) & self._is_starved(servers)).any():
            while starved.any():
                raised = np.ceil(servers * _STARVED_STEP).astype(int).clip(max=self.most)
                servers = np.where(starved, raised, servers)
                self.least = np.where(starved, raised, self.least)
                starved = self._can_rise(servers) & self._is_starved(servers)
            servers = self._schedule(self._least_spare(spans))
        short = self._span_margins(trials.met(servers), spans)[spans] < 0
        self._refuse_if(short & trials.is_open & (servers == self.most))
        return servers

    def deferred(self) -> np.ndarray:
        """Staff work that can wait, which needs enough hours and no margin in each period. They cover all the work."""
        trials, goal = self.trials, self.goal
        due = trials.due * (1 + trials.server_pool.pause.mean / trials.mean_work)
        is_judged = trials.is_reachable()
        units = self.places if goal.spans is None else goal.spans

        def schedule(factor: float) -> np.ndarray:
            servers = np.zeros(len(due), int)
            for first, end in opening_hours(trials.is_open):
                servers[first:end] = _whole(factor * due[first:end])
            return np.where(trials.is_open, servers.clip(self.least, self.most), 0)

        def is_short(factor: float) -> np.ndarray:
            surplus = np.where(is_judged, self._surplus(trials.met(schedule(factor))), 0)
            return self._margins(np.array([np.bincount(units, path) for path in surplus]))[units] < -1e-9

        low = high = 1.0
        while (short := is_short(high)).any():
            self._refuse_if(short & (high > _WIDEST))
            low, high = high, 1.5 * high
        for _ in range(_HALVINGS * (high > low)):
            middle = (low + high) / 2
            low, high = (middle, high) if is_short(middle).any() else (low, middle)
        return schedule(high)

    def by_stretch(self) -> np.ndarray:
        """Staff for stays that outlast periods, where each period must be judged with its neighbours."""
        trials = self.trials
        width = 2 * math.ceil(trials.mean_work / trials.lengths[0] / 4) + 1

        def is_short(servers: np.ndarray) -> np.ndarray:
            """Return the stretches that miss the level by more than the noise of their few customers."""
            surplus = np.where(trials.is_open, self._surplus(trials.met(servers)), 0)
            margins = self._margins(uniform_filter1d(surplus, width, mode="constant"), safety=-1)
            return trials.is_open & maximum_filter1d(margins < -1e-9, width)

        spare = self._least_spare(np.zeros(len(self.need), int))
        servers = self._schedule(spare)
        while ((short := is_short(servers)) & self._can_rise(servers)).any():
            spare = spare + _SPARE_STEP * uniform_filter1d(short.astype(float), width, mode="nearest")
            servers = self._schedule(spare)
        self._refuse_if(short)
        return servers

    def by_period(self) -> np.ndarray:
        """Staff so that every open period meets the level, and none can clearly spare a server."""
        servers = self._schedule(self._least_spare(np.zeros(len(self.need), int)))
        while (raised := self._is_short(servers, _SAFETY) & self._can_rise(servers)).any():
            servers = servers + raised
        self._refuse_if(self._is_short(servers, 0))
        trying = servers > self.least
        while trying.any():
            lowered = self._lower(servers, trying, _SAFETY)
            servers = servers - lowered
            trying = lowered & (servers > self.least)
        servers = self._fill_dips(servers)
        # A lone extra server where demand is flat is mostly chance, and stays only if the level is missed without it.
        is_spike = self.is_flat & (servers > median_filter(servers, 3, mode="nearest")) & (servers > self.least)
        return servers - self._lower(servers, is_spike, 0)

    def _schedule(self, spare: np.ndarray) -> np.ndarray:
        """Return the schedule with ``spare`` servers more than the need for each root of the load."""
        servers = np.ceil(self.need + spare * np.sqrt(self.trials.load + 1)).astype(int)
        for _ in range(2):
            servers = np.where(self.is_flat, median_filter(servers, 3, mode="nearest"), servers)
        if self.trials.mean_work > _VERY_LONG * self.trials.lengths[0]:
            servers = np.array(list(accumulate(servers, _eased)))
        return np.where(self.trials.is_open, servers.clip(self.least, self.most), 0)

    def _least_spare(self, spans: np.ndarray) -> np.ndarray:
        """Return for each period the least spare with which its span meets the goal. All spans are bisected at once."""

        def is_enough(spare: np.ndarray) -> np.ndarray:
            return self._span_margins(self.trials.met(self._schedule(spare[spans])), spans) >= -1e-9

        high = np.ones(spans.max() + 1)
        while (low_still := ~is_enough(high) & (high < _WIDEST)).any():
            high[low_still] *= 2
        low = np.full(len(high), -2.0)
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            enough = is_enough(middle)
            low, high = np.where(enough, low, middle), np.where(enough, middle, high)
        # A span leaves its queue to the next, so the answers are checked together.
        step = 2 * (high - low)
        while (low_still := ~is_enough(high) & (high < _WIDEST)).any():
            high[low_still] += step[low_still]
            step[low_still] *= 2
        return high[spans]

    def _surplus(self, met: np.ndarray) -> np.ndarray:
        """Return the customers served in time beyond the target, by path and period."""
        return met - self.goal.level * self.trials.counts

    def _margins(self, surplus: np.ndarray, safety: float | np.ndarray = 0.0) -> np.ndarray:
        """Reduce a surplus over the paths to a margin, which is negative where the goal is missed."""
        if self.goal.confidence is not None:
            allowed = int((1 - self.goal.confidence) * (len(surplus) + 1) + 1e-9) - 1  # paths that may miss
            return np.sort(surplus, axis=0)[max(allowed, 0)]
        return surplus.mean(0) - safety * surplus.std(0) / np.sqrt(len(surplus))

    def _span_margins(self, met: np.ndarray, spans: np.ndarray) -> np.ndarray:
        """Return each span's margin. Those who come while it is closed are made up for, unless they are too many."""
        trials = self.trials
        turned_away = np.bincount(spans, np.where(trials.is_open, 0, trials.expected))
        are_few = turned_away < (1 - self.goal.level) / 2 * np.bincount(spans, trials.expected)
        surplus = np.where(trials.is_open | are_few[spans], self._surplus(met), 0)
        return self._margins(np.array([np.bincount(spans, path) for path in surplus]))

    def _can_rise(self, servers: np.ndarray) -> np.ndarray:
        return self.trials.is_open & (servers < self.most)

    def _is_short(self, servers: np.ndarray, safety: float) -> np.ndarray:
        """Return which periods miss the level. One with hardly a customer is mostly chance, and must miss clearly."""
        errors = np.where(self.trials.expected < _HARDLY_ANY, -_SAFETY, safety)
        return self.trials.is_open & (self._margins(self._surplus(self.trials.met(servers)), errors) < -1e-9)

    def _is_starved(self, servers: np.ndarray) -> np.ndarray:
        return self.trials.met(servers).mean(0) < _LOWEST_SHARE * self.goal.level * self.trials.expected

    def _lower(self, servers: np.ndarray, trying: np.ndarray, safety: float) -> np.ndarray:
        """Return which of ``trying`` can spare a server. Neighbours interact, so every third is tried at a time."""
        spared = np.zeros(len(servers), bool)
        if not trying.any():
            return spared
        was_short = self._is_short(servers, safety)
        for third in range(3):
            lowered = trying & (self.places % 3 == third)
            while lowered.any():
                short = self._is_short(servers - spared - lowered, safety) & (lowered | ~was_short)
                if not short.any():
                    break
                # A shortfall is blamed on the last cut at or before it, or else on the one that follows.
                cuts = np.flatnonzero(lowered)
                lowered[cuts[np.maximum(np.searchsorted(cuts, self.places[short], "right") - 1, 0)]] = False
            spared |= lowered
        return spared

    def _fill_dips(self, servers: np.ndarray) -> np.ndarray:
        """Raise a few periods that have fewer servers than those around them, and than most with a like need."""
        filled, need = (grey_closing(values, _WIDEST_DIP + 1, mode="nearest") for values in (servers, self.need))
        is_open, raised = self.trials.is_open, servers.copy()
        for place in np.flatnonzero((filled > servers) & (self.need > need - _LIKE) & is_open):
            alike = servers[is_open & (np.abs(self.need - self.need[place]) < _LIKE)]
            raised[place] = np.clip(math.ceil(np.median(alike)), servers[place], filled[place])
        return raised

    def _refuse_if(self, short: np.ndarray) -> None:
        if short.any():
            raise InputError(
                f"The target cannot be met with max_servers={self.most}: {short.sum()} periods miss it, the first with "
                f"work for {self.trials.load[short.argmax()]:.1f} servers. Raise `max_servers`, or lower `level`."
            )
