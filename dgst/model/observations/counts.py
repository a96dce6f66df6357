"""The number present at some moments. With the arrivals, it tells how many have left, but not who."""

import math

import numpy as np
import torch
from torch import Tensor

from dgst.errors import InputError
from dgst.logs.customers import Customers
from dgst.model.observations.observed import Observed
from dgst.model.observations.records import Observations
from dgst.queues import infinite_server

_COUNTS_IN_A_STAY = 10  # of usual length. Closer counts are thinned.
_STAYS_FOLLOWED = 6  # a customer's departure is looked for over so many usual stays
_SOFTNESS = 0.1  # of the step from present to gone, in log time
_SPANS = (1, 4, 16)  # counts, over which departures are summed
_GAP = 5  # times the usual time between counts


class HeadCounts(Observed):
    """Observed numbers present, with a loss that compares them to those that given service times imply.

    Whether a customer has left by a count is a step, which a sigmoid in log time makes smooth.

    The departures between counts, and the mean stay that Little's law gives, are scored by the squared error of the
    mean. That is a product of two independent halves of the draws, so that it does not reward a low variance.

    Args:
        observations: The counts, in order of time. They are of all groups together.
    """

    quantity = "number present"

    def __init__(self, log: Customers, observations: Observations, kind: str, remark: str = "") -> None:
        assert observations.times is not None
        self.log, self.kind, self.remark = log, kind, remark
        times, present = observations.times, observations.values
        begun = log.arrival + np.nan_to_num(log.rows["wait"].to_numpy()) if "wait" in log.rows else log.arrival
        if log.arrival_tick >= np.median(np.diff(times)) / 2:  # such as a date, which stands for any time of that day
            begun = begun + log.arrival_tick * np.random.default_rng(0).random(len(log))
        self.order = np.argsort(begun, kind="stable")
        self.start = begun[self.order]
        # Those who still wait are present, and no service of theirs can have ended.
        if "wait" in log.rows:
            present = (
                present - np.searchsorted(log.arrival, times, "right") + np.searchsorted(self.start, times, "right")
            )
        self.usual = self._mean_stay(times, present)
        kept = np.unique(np.floor((times - times[0]) * _COUNTS_IN_A_STAY / self.usual), return_index=True)[1]
        self.times, self.real = times[kept], present[kept]
        self.left = np.searchsorted(self.start, self.times, "right") - self.real
        self.next_count = np.searchsorted(self.times, self.start)
        self.step = float(np.median(np.diff(self.times))) if len(kept) > 1 else np.inf
        self.followed = math.ceil(_STAYS_FOLLOWED * self.usual / self.step) + 1
        self.area = np.append(0, np.cumsum(np.diff(self.times) * (self.real[1:] + self.real[:-1]) / 2))
        self.gaps = np.append(0, np.cumsum(np.diff(self.times) > _GAP * self.step))
        self.variances = [
            max(np.mean((self.real[span:] - self.real[:-span]) ** 2), 0.1) for span in _SPANS if span < len(kept)
        ]

        per_count = len(log) / max(int(np.ptp(self.next_count)), 1)
        self.length = int(min(max(4 * (self.followed + _SPANS[1]) * per_count, 32), len(log) // 4))
        firsts = np.arange(len(log) - self.length + 1)
        self.firsts = firsts[self.next_count[firsts + self.length - 1] > self.next_count[firsts] + self.followed + 1]

    def require_windows(self) -> None:
        if len(self.firsts) < self.length:
            raise InputError(
                f"`observed` covers too little of the log to learn from. It should span some {5 * _STAYS_FOLLOWED} "
                f"usual stays, of {self.log.clock.length(self.usual)} here."
            )

    def _mean_stay(self, times: np.ndarray, present: np.ndarray) -> float:
        """Estimate the mean stay by Little's law, over the time that was watched."""
        steps = np.diff(times)
        is_watched = steps <= _GAP * np.quantile(steps, 0.75)
        area = (steps * (present[1:] + present[:-1]) / 2)[is_watched].sum()
        come = np.diff(np.searchsorted(self.start, times, "right"))[is_watched].sum()
        if area <= 0 or not come:
            raise InputError("`observed` shows nobody present while the log's customers come, so it tells no stay.")
        return float(area / come)

    def loss(self, firsts: np.ndarray, services: Tensor) -> Tensor:
        places = firsts[:, None] + np.arange(self.length)
        next_count = self.next_count[places]
        stays = infinite_server(self.start[places], services).stay
        misses, is_known = self._misses(next_count, self._leaving(places, stays))
        total = self._level_loss(next_count, stays)
        for span, variance in zip(_SPANS, self.variances, strict=False):
            steps = misses[..., span:] - misses[..., :-span]
            are_known = is_known[:, span:] & is_known[:, :-span]
            squares = steps[0] * steps[1] * are_known
            total = total + squares.sum(1) / are_known.sum(1).clamp(min=1) / variance
        return total

    def _leaving(self, places: np.ndarray, stays: Tensor) -> Tensor:
        """Return the chance of leaving just before each of the next counts: (halves, windows, customers, followed)."""
        counts = (self.next_count[places][..., None] + np.arange(self.followed)).clip(max=len(self.times) - 1)
        ages = np.maximum(self.times[counts] - self.start[places, None], 1e-6 * self.usual)
        log_ages = torch.from_numpy(np.log(ages) / _SOFTNESS).float()
        log_stays = (stays.log() / _SOFTNESS).float()
        is_gone = (log_ages - log_stays[..., None]).sigmoid()
        gone = is_gone.unflatten(0, (2, -1)).mean(1)
        leaving = gone.diff(prepend=torch.zeros_like(gone[..., :1]))
        # Those who stay longer still leave some time. Spread evenly, they give the right rate and no false pattern.
        return leaving + (1 - gone[..., -1:]) / self.followed

    def _misses(self, next_count: np.ndarray, leaving: Tensor) -> tuple[Tensor, Tensor]:
        """Return generated less real departures since each window's first count, and at which counts that is known.

        It is known once all who could leave by then are in the window.
        """
        first = next_count[:, :1]
        offsets = torch.from_numpy((next_count - first)[..., None] + np.arange(self.followed)).flatten(1)
        counts = first + np.arange(int(offsets.max()) + 1)
        leaving = leaving.flatten(2)
        generated = leaving.new_zeros(2, *counts.shape).scatter_add(2, offsets.expand_as(leaving), leaving).cumsum(2)
        real = self.left[counts.clip(max=len(self.times) - 1)] - self.left[first]
        is_known = (counts >= first + self.followed - 1) & (counts < next_count[:, -1:])
        return generated - torch.from_numpy(real).float(), torch.from_numpy(is_known)

    def _level_loss(self, next_count: np.ndarray, stays: Tensor) -> Tensor:
        first, last = next_count[:, 0], next_count[:, -1].clip(max=len(self.times) - 1)
        real = torch.from_numpy((self.area[last] - self.area[first]) / self.length)
        misses = (stays.mean(2).unflatten(0, (2, -1)).mean(1) - real) / self.usual
        is_watched = (self.gaps[first] == self.gaps[last]) & (first > 0) & (next_count[:, -1] < len(self.times))
        return misses[0] * misses[1] * torch.from_numpy(is_watched)

    def run(self, services: np.ndarray) -> np.ndarray:
        """Return the number present at each count. Those there before the log began leave at the usual rate."""
        ends = np.sort(self.start + services[:, self.order])
        come = np.searchsorted(self.start, self.times, "right")
        before = max(self.real[0] - come[0], 0) * np.exp((self.times[0] - self.times) / self.usual)
        return np.array([come - np.searchsorted(path, self.times, "right") for path in ends]) + before.round()

    def limits(self) -> str:
        return (
            f"The {self.kind} name no customer, so the mean is far surer than any one kind's durations. They show "
            f"little of stays under {self.log.clock.length(self.step)} or over "
            f"{self.log.clock.length(_STAYS_FOLLOWED * self.usual)}, and cannot tell waiting from service."
        )
