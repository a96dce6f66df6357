"""The fit and ranking of the classical families, with open rows and a ticking clock.

The likelihood is that of the bin each value falls in, so discrete and continuous families compare fairly and a zero
is no spike. An open row contributes its chance of lasting that long.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, stats

from dgst.distributions.families import FAMILIES, Family, Glance
from dgst.distributions.goodness import uniform_ks
from dgst.errors import InputError, whole_number
from dgst.logs.clock import tick_of
from dgst.logs.customers import Customers
from dgst.logs.log import Log, customers_of
from dgst.utils.arrays import floats

_FEWEST = 5  # finished values
_BINS = 80  # of about equal counts, in the likelihood
_REPLICATES = 99  # at most, in the bootstrap, which gives p-values in steps of 0.01
_EXCEEDANCES = 10  # replicates that fit worse than the data, after which the bootstrap stops
_HOPELESS = 0.01  # a textbook p-value below this needs no bootstrap


@dataclass
class Sample:
    """The times to fit, of which the open ones are right-censored.

    Args:
        values: Each rounded to the ``tick``; an open row's age.
        limits: The most that could have been observed of each.
    """

    values: np.ndarray
    is_open: np.ndarray
    limits: np.ndarray
    tick: float

    @classmethod
    def of(cls, source: Any, of: str) -> "Sample":
        if isinstance(source, Log):
            source = customers_of(source)
        if isinstance(source, Customers):
            if of == "duration":
                source.require_durations("of=duration")
                source = source.take(np.flatnonzero(~source.is_lost))
                limits = source.limit if source.is_open.any() else np.full(len(source), np.inf)
                return cls(source.observed, source.is_open, limits, source.duration_tick).checked()
            if of != "gap" and (of != "wait" or "wait" not in source.rows):
                raise InputError(f"`of` must be duration, gap, or wait if the log has one; found {of!r}.")
            source.require_arrivals(f"of={of}")
            values, seconds = source.gap if of == "gap" else source.rows["wait"].to_numpy(), source.clock.seconds
            values = values[~np.isnan(values)]
        else:
            values, seconds = floats("What is not a Log", source).ravel(), False
        is_open = np.zeros(len(values), bool)
        return cls(values, is_open, np.full(len(values), np.inf), tick_of(values, seconds)).checked()

    def checked(self) -> "Sample":
        finished = self.values[~self.is_open]
        if len(bad := finished[~(np.isfinite(finished) & (finished >= 0))]):
            raise InputError(f"Values must be finite and not negative. Remove the {len(bad):,} such as {bad[0]:g}.")
        if len(finished) < _FEWEST:
            raise InputError(f"Fitting needs at least {_FEWEST} finished values; found {len(finished)}.")
        if np.ptp(finished) < self.tick / 2:
            raise InputError(f"Every finished value is {finished[0]:g}, so there is nothing to fit: use that constant.")
        return self

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the two bounds between which each true value lies."""
        ticks = np.round(self.values / self.tick)
        low = np.where(self.is_open, np.floor(self.values / self.tick + 1e-9) + 0.5, ticks - 0.5)
        return np.maximum(low, 0) * self.tick, np.where(self.is_open, np.inf, ticks + 0.5) * self.tick


class _Fit:
    """One family fitted to one sample."""

    def __init__(self, family: Family, sample: Sample, start: np.ndarray | None = None) -> None:
        self.family = family
        self.sample = sample
        self.scipy = getattr(stats, family.scipy)
        self.step = sample.tick if family.discrete else 1.0
        low, high = sample.bounds()
        finished = ~sample.is_open
        ends = np.quantile(high[finished], np.linspace(0, 1, _BINS), method="nearest")
        tails = np.geomspace(ends[0], ends[-1], 30)
        ages = (
            np.quantile(low[sample.is_open], np.linspace(0, 1, _BINS), method="nearest") if sample.is_open.any() else []
        )
        edges = np.unique(np.round(np.concatenate([ends, tails, ages]) / sample.tick - 0.5) + 0.5) * sample.tick
        edges = np.unique([0.0, low[finished].min(), *edges, np.inf])
        first = np.searchsorted(edges, low + sample.tick / 4, "right") - 1
        ended, aged = (np.bincount(first[rows], minlength=len(edges) - 1) for rows in (finished, sample.is_open))
        values = np.maximum(sample.values, sample.tick / 4) / self.step
        reach = (low[finished].min(), max(high[finished].max(), low.max()))
        if family.discrete:
            values = sample.values / self.step
            reach = (round(reach[0] / self.step + 0.25), round(reach[1] / self.step - 0.25))
        logs = np.log(np.maximum(values, 1e-300))
        self.glance = Glance(values.mean(), values.std(), logs.mean(), logs.std(), *reach)

        def cost(free: np.ndarray) -> float:
            self.parameters = family.parameters(free.clip(-200, 200), self.glance)
            longer = self.survival(edges)
            inside = -np.diff(longer)
            if (lost := (longer[1:] > 1 - 1e-9) & (ended > 0)).any():  # rounded away, far in the lower tail
                shorter = np.where(edges > 0, self.scipy.cdf(edges / self.step, **self.parameters), 0.0)
                inside = np.where(lost, np.diff(shorter), inside)
            chances = np.log(np.maximum([inside, longer[:-1]], 1e-300))
            return float(np.nan_to_num(-(chances[0] @ ended + chances[1] @ aged), nan=1e300))

        guess = np.array(family.start(self.glance))
        if start is None or len(start) != len(guess):
            start = guess
        with np.errstate(all="ignore"):
            simplex = np.vstack([start, start + 0.4 * np.eye(len(start))])
            options = {
                "initial_simplex": simplex,
                "xatol": 5e-3 if len(start) == 1 else 0.2,
                "fatol": 1e-3,
                "maxfev": 200 * len(start),
            }
            self.free = optimize.minimize(cost, start, method="Nelder-Mead", options=options).x
            self.log_likelihood = -cost(self.free)

    def survival(self, edges: np.ndarray) -> np.ndarray:
        """Return the mass above each edge. All below the first tick is recorded as zero, so at zero that is 1."""
        return np.where(edges > 0, self.scipy.sf(edges / self.step, **self.parameters), 1.0)

    def statistics(self, rng: np.random.Generator) -> np.ndarray:
        """Return KS, chi-squared and its cells, from a level for each value that the true law makes uniform.

        Each level is drawn within the value's bounds.
        """
        upper, lower = (self.survival(bound) for bound in self.sample.bounds())
        levels = 1 - (lower + rng.random(len(lower)) * (upper - lower))
        cells = int(np.clip(2 * len(levels) ** 0.4, 2, min(len(levels) // 5, 100)))
        counts = np.histogram(levels, cells, (0, 1))[0]
        return np.array([uniform_ks(levels), ((counts - counts.mean()) ** 2).sum() / counts.mean(), cells])

    def p_values(self, observed: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Find both p-values by a parametric bootstrap that refits each replicate, and stops once the answer is clear.

        Fitting makes both statistics smaller, so the textbook p-values are upper bounds. Where those are already
        below 0.01, they are returned.
        """
        sample = self.sample
        textbook = np.array(
            [stats.kstwobign.sf(observed[0] * len(sample.values) ** 0.5), stats.chi2.sf(observed[1], observed[2] - 1)]
        )
        wanted = textbook > _HOPELESS
        exceeded = np.zeros(2)
        tries = np.zeros(2)
        while (going := wanted & (exceeded < _EXCEEDANCES) & (tries < _REPLICATES)).any():
            drawn = self.step * self.scipy.rvs(size=len(sample.values), random_state=rng, **self.parameters)
            drawn = np.round(np.maximum(drawn, 0) / sample.tick) * sample.tick
            again = Sample(np.minimum(drawn, sample.limits), drawn > sample.limits, sample.limits, sample.tick)
            usable = len(np.unique(drawn[~again.is_open])) > 1
            exceeded += going & (
                _Fit(self.family, again, self.free).statistics(rng)[:2] >= observed[:2] if usable else True
            )
            tries += going
        sequential = np.where(exceeded < _EXCEEDANCES, (exceeded + 1) / (tries + 1), exceeded / np.maximum(tries, 1))
        return np.where(wanted, sequential, textbook)

    def code(self) -> str:
        arguments = ", ".join(
            f"{name}={value if isinstance(value, int) else f'{value:.6g}'}" for name, value in self.parameters.items()
        )
        line = f"scipy.stats.{self.family.scipy}({arguments}).rvs(size=1000)"
        chance_of_negative = self.scipy.cdf(-self.sample.tick / self.step / 2, **self.parameters)
        if chance_of_negative > 1e-9:
            line += ".clip(0)"
        return line if self.step == 1 else f"{line} * {self.step:g}"


def rank(source: Any, of: str = "duration", seed: int = 0) -> pd.DataFrame:
    """Fit every family that suits the data, and return one row for each, the lowest AIC first.

    They are the uniform, triangular, exponential, gamma, Weibull, normal, log-normal and beta. Where values are whole
    multiples of the clock's resolution, so are the Poisson, Bernoulli, binomial, discrete uniform and geometric. Every
    likelihood is that of the same binned values, so both kinds compare. An open row lasts at least its age.

    The p-values of the KS and chi-squared tests come from refitting up to 99 samples drawn from the fitted law. Where
    the textbook one is already below 0.01, that is given instead: with fitted parameters it is an upper bound.

    Args:
        source: A log, or an array of numbers.
        of: What to fit of a log: duration, gap or wait.

    The ``scipy``, ``step`` and ``parameters`` of a row are the arguments of ``Theoretical``, and ``code`` is a
    line that draws from it.
    """
    sample = Sample.of(source, of)
    rng = np.random.default_rng(whole_number("seed", seed))
    rows = []
    top = sample.values.max() / sample.tick
    for name, family in FAMILIES.items():
        if family.discrete and (sample.tick < 1 or top > (1 if name == "bernoulli" else 1e7)):
            continue
        fit = _Fit(family, sample)
        tests = fit.statistics(rng)
        size = family.size - 1 if name == "beta" and len(fit.free) == 2 else family.size
        row = {"family": name, "aic": 2 * size - 2 * fit.log_likelihood, "log_likelihood": fit.log_likelihood}
        row |= dict(zip(("ks", "chi2", "ks_p", "chi2_p"), (*tests[:2], *fit.p_values(tests, rng)), strict=True))
        parameters = {key: value if isinstance(value, int) else float(value) for key, value in fit.parameters.items()}
        rows.append(row | {"scipy": family.scipy, "step": fit.step, "parameters": parameters, "code": fit.code()})
    table = pd.DataFrame(rows).sort_values("aic", kind="stable", ignore_index=True)
    table.insert(2, "delta_aic", table["aic"] - table["aic"][0])
    return table
