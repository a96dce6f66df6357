"""The shape of the day: how a day's arrivals fall on its hours, and how much that varies."""

from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from dgst.model.demand.counts import PARTS, Counts

_TARGETS = 84  # the latest days, which the candidate shapes are tried on
_LEAD = 4  # days: a try knows as much as a forecast of the coming week does on average
_ENOUGH_DAYS = 28  # with fewer, a day is tried against all the others, and not only against earlier ones
_ROUNDS = 100
# Each candidate averages the days of the same weekday, of like weekdays, or all, with a half-life in days.
_CANDIDATES = [("same", 10), ("same", 45), ("same", 365), ("like", 5), ("like", 25), ("like", 180), ("all", 90)]
_SIGNIFICANT = 2.5  # standard errors by which hours must differ from Poisson's to count
_LEAST_CLUMPING = 0.15
_MOST_PERSISTENCE = 0.9
_ROOT_SLACK = 1.5  # three standard deviations of the root of a count
_MOST_PLATEAUS, _FEWEST_FOR_PLATEAUS = 3, 2000  # level stretches in a day, and arrivals to tell them by
_REAL_STEP = 3.5  # standard errors between two stretches
_CHANCE = 0.005


@dataclass(frozen=True)
class DailyShape:
    """The way in which a day's arrivals fall on its hours, and how much that varies.

    An hour that expects m arrivals of a known daily total has the variance clumping × m + busyness × m².

    Args:
        shares: Shape (7, hours): for each day's number modulo 7, the share of its arrivals in each hour.
        parts: Shape (hours, PARTS): the same within each hour.
        clumping: 1 for Poisson arrivals, more for those that come in batches, and less for those on a timetable.
        busyness: The variance of a factor on each hour's rate.
        persistence: The correlation of that factor between neighbouring hours.
    """

    shares: np.ndarray
    parts: np.ndarray
    clumping: float = 1.0
    busyness: float = 0.0
    persistence: float = 0.0


def fit_shape(counts: Counts, usual: np.ndarray, pooled: Counts | None, has_parts: bool) -> DailyShape:
    """Fit the shape of each weekday, as the blend of candidates that would have forecast the latest days best.

    Args:
        usual: Which days to learn from.
        pooled: The counts of all groups together, which steady a small one.
        has_parts: Whether the log's clock is fine enough to show a shape within the hour.
    """
    hours = counts.arrivals.shape[1]
    if hours == 1:
        return DailyShape(np.ones((7, 1)), np.full((1, PARTS), 1 / PARTS))
    is_whole = counts.watched.sum(1) > hours - 1.5
    # That spares the hour that clocks skip, but an open hour which a report lacks must not pass for an empty one.
    is_whole[1:-1] &= (1 - counts.watched[1:-1]).clip(0) @ counts.arrivals.sum(0) <= 0.02 * counts.arrivals.sum()
    rows = np.flatnonzero(usual & is_whole & (counts.arrivals.sum(1) > 0))
    if len(rows) < 3:
        shares = np.tile(_rough_shares(counts if pooled is None else pooled), (7, 1))
        return DailyShape(shares, np.full((hours, PARTS), 1 / PARTS))
    days, table = counts.days[rows], counts.arrivals[rows]
    if (plateaus := _plateaus(table)) is not None:
        parts = _parts(counts.parts, 1.0) if has_parts else np.full((hours, PARTS), 1 / PARTS)
        return DailyShape(np.tile(plateaus, (7, 1)), parts, *_variation(table, plateaus[None]))
    tables = [table] if pooled is None else [table, pooled.arrivals[rows]]
    targets = days[-_TARGETS:]
    if len(days) >= _ENOUGH_DAYS:
        targets = targets[targets >= days[_ENOUGH_DAYS // 2]]
        allowed = days <= targets[:, None] - _LEAD
    else:
        allowed = days != targets[:, None]
    likeness = _likeness(days, tables[-1])
    tried = _candidates(targets, days, tables, allowed, likeness)
    observed = table[-len(targets) :]
    weights = _mixing_weights(tried, observed)
    coming = counts.last_day + 1 + np.arange(7)
    candidates = _candidates(coming, days, tables, np.ones((7, len(days)), bool), likeness)
    shares = np.tensordot(weights, candidates, 1)[np.argsort(coming % 7)]
    clumping, busyness, persistence = _variation(observed, np.tensordot(weights, tried, 1))
    parts = _parts(counts.parts, clumping) if has_parts else np.full((hours, PARTS), 1 / PARTS)
    return DailyShape(shares, parts, clumping, busyness, persistence)


def _normalised(values: np.ndarray) -> np.ndarray:
    return values / np.maximum(values.sum(-1, keepdims=True), 1e-300)


def _smoothed(shares: np.ndarray, arrivals: np.ndarray) -> np.ndarray:
    """Mix each hour with its neighbours, as far as chance among so many ``arrivals`` allows: closed stays closed."""
    mixed = shares / 2 + (np.roll(shares, 1, -1) + np.roll(shares, -1, -1)) / 4
    most = (np.sqrt(shares) + _ROOT_SLACK / np.sqrt(arrivals[:, None])) ** 2
    return _normalised(np.minimum(mixed, most))


def _plateaus(table: np.ndarray) -> np.ndarray | None:
    """Return the hours' shares if a few level stretches explain every day as well as chance allows, or else None."""
    totals = table.sum(0)
    if totals.sum() < _FEWEST_FOR_PLATEAUS:
        return None
    firsts = np.arange(len(totals))
    while True:
        lengths = np.diff(firsts, append=len(totals))
        rates = np.add.reduceat(totals, firsts) / lengths
        # The root of a Poisson count has the variance 1/4, whatever its mean.
        steps = 2 * np.abs(np.diff(np.sqrt(rates))) / np.sqrt(1 / lengths[1:] + 1 / lengths[:-1])
        if not len(steps) or steps.min() > _REAL_STEP:
            break
        firsts = np.delete(firsts, steps.argmin() + 1)
    shares = _normalised(np.repeat(rates, lengths))
    is_open = shares > 0
    for observed in (totals[None], table):
        expected = observed.sum(1, keepdims=True) * shares[is_open]
        misfit = ((observed[:, is_open] - expected) ** 2 / expected).sum()
        if np.count_nonzero(rates) > _MOST_PLATEAUS or not chdtrc(expected.size - len(observed), misfit) > _CHANCE:
            return None
    return shares + 1e-12


def _rough_shares(counts: Counts) -> np.ndarray:
    """Return shares from the mean rate of each hour, with the overall rate counting as a tenth of an hour more."""
    arrivals, watched = counts.arrivals.sum(0), counts.watched.sum(0)
    overall = (arrivals.sum() + 1) / max(watched.sum(), 1)
    return _normalised((arrivals + 0.1 * overall) / (watched + 0.1))


def _likeness(days: np.ndarray, table: np.ndarray) -> np.ndarray:
    """Return a 7 by 7 matrix, near 1 for weekdays whose shapes differ no more than days of one weekday do."""
    days, table = days[-2 * _TARGETS :], table[-2 * _TARGETS :]
    sums = np.array([table[days % 7 == weekday].sum(0) for weekday in range(7)])
    roots = np.sqrt(_normalised(sums))  # on this scale, every hour is about equally noisy
    distance = ((roots[:, None] - roots) ** 2).sum(-1)
    typical = np.quantile(distance[distance > 0], 0.3) if (distance > 0).any() else 1.0
    return np.exp(-distance / (2 * typical))


def _candidates(
    targets: np.ndarray, days: np.ndarray, tables: list[np.ndarray], allowed: np.ndarray, likeness: np.ndarray
) -> np.ndarray:
    """Guess each target day's shares in several ways from the ``allowed`` days: (candidates, targets, hours)."""
    like = likeness[targets[:, None] % 7, days % 7]
    # A trace of the other days stands in where a weekday has not been seen.
    pools = {"same": (targets[:, None] % 7 == days % 7) + 1e-6 * like, "like": like + 1e-9, "all": np.ones_like(like)}
    age = np.abs(targets[:, None] - days)
    age = age - age.min(1, keepdims=True)
    guesses = []
    for table in tables:
        # A day counts by the root of its size, so that one burst does not make the shape.
        roots = np.sqrt(np.maximum(table.sum(1), 1))
        table = table / roots[:, None]
        for pool, half_life in _CANDIDATES:
            weights = allowed * pools[pool] * 0.5 ** (age / half_life)
            shares = _normalised(weights @ table)
            guesses.append(shares)
            if half_life >= 180:
                guesses.append(_smoothed(shares, (weights @ roots) ** 2 / (weights**2).sum(1).clip(1e-300) + 1e-9))
    return np.array([*guesses, np.full_like(guesses[0], 1 / guesses[0].shape[1])])


def _mixing_weights(candidates: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """Find the blend of candidates under which ``observed`` is likeliest, by expectation maximisation."""
    observed = observed / np.sqrt(observed.sum(1, keepdims=True))
    shares, arrivals = candidates[:, observed > 0], observed[observed > 0]
    weights = np.full(len(candidates), 1 / len(candidates))
    for _ in range(_ROUNDS):
        weights = _normalised(weights * (shares @ (arrivals / (weights @ shares))))
    return weights


def _variation(observed: np.ndarray, shares: np.ndarray) -> tuple[float, float, float]:
    """Estimate clumping, busyness and persistence from how far the ``observed`` hours lay from their forecasts."""
    expected = shares * observed.sum(1, keepdims=True)
    counted = (expected > 0.02 * expected.mean()) & (shares < 0.99)
    if counted.sum() < 20:
        return 1.0, 0.0, 0.0
    mean = expected[counted]
    # Knowing the day's total takes away part of each hour's variance.
    squares = ((observed - expected) ** 2 / (1 - shares.clip(max=0.99)))[counted]
    # The forecast shares rest on some dozens of days, and their own noise is no property of the arrivals.
    ratio = squares / mean
    noise = np.sqrt(np.mean(2 + 1 / mean) / len(mean))
    if -_SIGNIFICANT * noise < ratio.mean() - 1 < _SIGNIFICANT * noise + 2 / len(observed):
        return 1.0, 0.0, 0.0
    clumping, busyness = _likeliest_variation(squares, mean)
    if busyness == 0:
        return clumping, 0.0, 0.0
    errors = np.where(counted, (observed - expected) / np.sqrt(clumping * expected + busyness * expected**2 + 1e-12), 0)
    errors = errors.clip(-3, 3)
    explained = np.where(counted, np.sqrt(busyness * expected / (clumping + busyness * expected)), 0)
    persistence = (errors[:, 1:] * errors[:, :-1]).sum() / max((explained[:, 1:] * explained[:, :-1]).sum(), 1e-9)
    return clumping, busyness, float(np.clip(persistence, 0, _MOST_PERSISTENCE))


def _likeliest_variation(squares: np.ndarray, mean: np.ndarray) -> tuple[float, float]:
    """Regress the squared errors on m and m² by weighted least squares. The few wildest hours count as less wild."""
    terms = np.column_stack([mean, mean**2])
    slopes = np.array([max(np.median(squares / mean), 1.0), 0.0])
    for _ in range(20):
        variance = terms @ slopes
        capped = np.minimum(squares, 16 * variance + 1)
        weight = 1 / (2 * variance**2 + variance)
        slopes = np.linalg.lstsq(terms * np.sqrt(weight)[:, None], capped * np.sqrt(weight))[0]
        if slopes[1] < 0:
            slopes = np.array([(weight * mean) @ capped / (weight @ mean**2), 0.0])
        slopes[0] = max(slopes[0], _LEAST_CLUMPING)
    return float(slopes[0]), float(slopes[1])


def _parts(observed: np.ndarray, clumping: float) -> np.ndarray:
    """Return each hour's shares by part, shrunk to an even spread as far as chance explains the difference."""
    totals = observed.sum(1, keepdims=True)
    even = totals / PARTS
    excess = ((observed - even) ** 2 - max(clumping, 1) * even).sum(1, keepdims=True).clip(min=0)
    trust = excess / (excess + 3 * max(clumping, 1) * totals + 1e-9)
    return trust * _normalised(observed) + (1 - trust) / PARTS
