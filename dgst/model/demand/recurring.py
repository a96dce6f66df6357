"""Days that are always busier or quieter: certain days of the month, and the working days beside a closure."""

from collections.abc import Callable

import numpy as np

MARGIN = 45  # days on either side of a day, whose holidays can decide what kind of day it is
_BESIDE = ("the working day before a closure", "the working day after a closure", "the 2nd working day after a closure")
_COUNTED = 3  # days from either end of a month that are told apart
# How often a kind of day must have come, and by how many standard errors it must stand out. A month has many kinds of
# day, so chance is likelier to favour one of them.
_IN_MONTH, _AT_CLOSURE = (3, 4.0), (2, 2.8)
_CLIP = 3.0  # standard deviations: one surge counts for no more
_AGREEING = 0.8  # the share of such days that must lie on the same side of their neighbours
_MOST_KINDS = 12
_ROUNDS = 3


def _ordinal(number: int) -> str:
    return f"{number}{'th' if 10 < number < 14 else {1: 'st', 2: 'nd', 3: 'rd'}.get(number % 10, 'th')}"


def kinds_of_day(days: np.ndarray, is_working: np.ndarray, is_closure: np.ndarray) -> dict[str, np.ndarray]:
    """Mark which of these consecutive days are of each kind. The first and the last ``MARGIN`` may be wrong."""
    months = days.astype("datetime64[D]").astype("datetime64[M]")
    first, following = (each.astype("datetime64[D]").astype(int) for each in (months, months + 1))
    worked = np.cumsum(is_working)  # the working days up to and including each day
    worked_earlier = worked - is_working

    def working(numbers: np.ndarray) -> np.ndarray:
        return is_working & np.isin(worked, numbers)

    dates = {f"the {_ordinal(number)} of the month": days - first + 1 == number for number in range(1, 32)}
    kinds = dict(dates)
    for number in range(1, _COUNTED + 1):
        last = "last" if number == 1 else f"{_ordinal(number)} last"
        kinds[f"the {last} day of the month"] = following - days == number
        kinds[f"the {last} working day of the month"] = working(worked[following - days == 1] + 1 - number)
        kinds[f"the {_ordinal(number)} working day of the month"] = working(worked_earlier[days == first] + number)
    for name, is_date in dates.items():
        kinds[f"{name}, or the working day after"] = working(worked_earlier[is_date] + 1)
        kinds[f"{name}, or the working day before"] = working(worked[is_date])
    return kinds | {name: working(worked[is_closure] + step) for step, name in enumerate(_BESIDE)}


def recurring_effects(
    kinds: dict[str, np.ndarray], totals: np.ndarray, known: np.ndarray, expect: Callable[[np.ndarray], np.ndarray]
) -> dict[str, float]:
    """Return the factor on each kind of day that stands out, taking the clearest first and judging the rest anew.

    Args:
        known: The days to judge by.
        expect: Gives each day's expected arrivals from a factor on each day.
    """
    effects: dict[str, float] = {}
    while known.any() and len(effects) < _MOST_KINDS:
        errors = _standard_errors(totals, expect(factors_of(effects, kinds)), known)
        evidence = {name: _evidence(name, errors[days & known]) for name, days in kinds.items() if name not in effects}
        clearest = max(evidence, key=lambda name: evidence[name])
        if not evidence[clearest]:
            break
        effects[clearest] = 1.0
        for _ in range(_ROUNDS):
            expected = expect(factors_of(effects, kinds))
            for name in effects:
                days = kinds[name] & known
                change = _ratio(totals[days], expected[days])
                effects[name] *= change
                expected = np.where(days, change * expected, expected)
    return effects


def factors_of(effects: dict[str, float], kinds: dict[str, np.ndarray]) -> np.ndarray:
    """Return the product of the effects on each day."""
    factors = np.ones(len(kinds[_BESIDE[0]]))
    for name, effect in effects.items():
        factors[kinds[name]] *= effect
    return factors


def _standard_errors(totals: np.ndarray, expected: np.ndarray, known: np.ndarray) -> np.ndarray:
    # The root of a Poisson count has the variance 1/4, whatever its mean.
    errors = np.sqrt(totals + 3 / 8) - np.sqrt(expected + 1 / 8)
    variance = (1.48 * np.median(np.abs(errors[known]))) ** 2
    beyond_chance = max(variance - 1 / 4, 0) / max(np.median(expected[known]), 1e-9)
    return errors / np.sqrt(1 / 4 + beyond_chance * expected)


def _evidence(name: str, errors: np.ndarray) -> float:
    """Return by how many standard errors these days stand out together, or 0 if chance could explain it."""
    fewest, needed = _AT_CLOSURE if name in _BESIDE else _IN_MONTH
    if len(errors) < fewest:
        return 0.0
    score = errors.clip(-_CLIP, _CLIP).sum() / np.sqrt(len(errors))
    # Odd days of unlike sizes can fall on one date by chance, so the days must also agree among themselves.
    are_alike = abs(np.median(errors)) > needed * errors.std(ddof=1) / np.sqrt(len(errors))
    are_on_one_side = np.mean(errors * score > 0) >= _AGREEING
    return float(abs(score)) if abs(score) > needed and are_alike and are_on_one_side else 0.0


def _ratio(totals: np.ndarray, expected: np.ndarray) -> float:
    """Return the arrivals over those expected, with a day far beyond the others drawn in."""
    middle = np.median(totals / np.maximum(expected, 1e-9)) * expected
    kept = np.minimum(totals, 1.5 * middle + _CLIP * np.sqrt(middle + 1))
    return float((kept.sum() + 0.5) / (expected.sum() + 0.5))
