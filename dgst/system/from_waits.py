"""The system behind a log with waits. What cannot be read off is fitted through the queue layer."""

from dataclasses import replace

import numpy as np

from dgst.logs.customers import Customers
from dgst.system.capacity import read_capacity
from dgst.system.logged import has_roster, read_concurrency
from dgst.system.mechanisms import Desks, Pause
from dgst.system.order import read_order
from dgst.system.patience import Patience
from dgst.system.pauses import with_pause
from dgst.system.trial import trials_of

_TOLERANCE = 1.05  # how much worse than resampled waits a replay may be, and still count as the log's mechanism


def learn_desks(log: Customers, seed: int) -> tuple[Desks, bool, str]:
    """The desks, whether they explain the log's waits well enough to be believed, and the evidence in words."""
    concurrency = read_concurrency(log)
    capacities = {name: read_capacity(part, part.everyone()[0], concurrency) for name, part in log.by_group().items()}
    desks = Desks(capacities, Pause(), Patience.fit(*log.everyone()), read_order(log), concurrency)
    is_always_full = all(each.evidence == "waits" and len(each.weekly) == 1 for each in capacities.values())
    if not (log.start > log.arrival).any():
        return replace(desks, pause=Pause(evidence="nobody waited")), True, "The log has waits, and all are zero."
    if is_always_full and _starts_follow_departures(log):
        pause = Pause(evidence="the next service begins at once")
        return replace(desks, pause=pause), True, "Waits end just when someone leaves."
    rng = np.random.default_rng([seed, 7])
    trials = trials_of(log, desks, rng)
    desks = with_pause(desks, trials)
    replayed, resampled = np.sum([trial.scores(desks, rng) for trial in trials], axis=0)
    evidence = f"A replay of the waits has {replayed / max(resampled, 1e-300):.2f} times the error of resampling them."
    return desks, has_roster(log) or bool(replayed <= _TOLERANCE * resampled), evidence


def _starts_follow_departures(log: Customers) -> bool:
    """Whether nearly every wait ends the moment that someone leaves, so that there are no pauses."""
    starts = log.start[(log.start > log.arrival) & (log.start <= log.until)]
    ends = np.sort(log.departure)
    slack = 1.51 * log.duration_tick + 8 * np.spacing(abs(log.until))
    slack = max(slack, 1e-3 * np.nanmedian(log.duration))
    return bool(np.mean(np.searchsorted(ends, starts + slack, "right") > np.searchsorted(ends, starts - slack)) > 0.95)
