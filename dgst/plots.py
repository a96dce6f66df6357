"""Figures of a model on a log, drawn on matplotlib axes of your own.

Every function returns the axes that it drew on. They share their arguments:

    model: From ``dgst.fit`` or ``dgst.load``.
    log: The customers to show: a ``Log``, or a table or path that is read as the training log was.
    history: What happened before ``log``. Without it the system starts empty.
    ax: Where to draw; by default on a new pyplot figure.
    draws: Generated durations for each customer. ``arrivals`` and ``rescaling`` take it too, but show no durations.
    seed: The same seed gives the same figure.

"Resampling" in a legend is the baseline that draws durations from the training log at random.
"""

from collections.abc import Callable
from typing import Any

from matplotlib import pyplot
from matplotlib.axes import Axes

from dgst.api import Model, fitted_of, read_for, read_history
from dgst.errors import InputError
from dgst.evaluation.reports import panels
from dgst.evaluation.scores.evaluation import assess, assess_any
from dgst.logs.log import Log
from dgst.logs.read import Source
from dgst.model.routing.cases import entries_of

__all__ = ["arrivals", "calibration", "histogram", "in_system", "intensity", "qq", "rescaling", "tail"]


def intensity(model: Model, log: Log | Source, history: Log | Source | None = None, *, ax: Axes | None = None) -> Axes:
    """Plot the model's rate of arrivals at each moment, given those before, over the observed. Nothing is random."""
    fitted = fitted_of(model)
    customers = read_for(fitted, log, new_customers=True)
    past = read_history(fitted, history)
    fitted.features.check_clock(customers)
    ax = _axes(ax)
    panels.intensity(ax, fitted.entries, entries_of(fitted, customers), past and entries_of(fitted, past))
    return ax


def qq(
    model: Model,
    log: Log | Source,
    history: Log | Source | None = None,
    *,
    ax: Axes | None = None,
    draws: int = 100,
    seed: int = 0,
) -> Axes:
    """Plot generated against observed quantiles, from 0.5% to 99.5%. A true model lies on the diagonal."""
    return _draw(panels.qq, model, log, history, ax, draws, seed)


def histogram(
    model: Model,
    log: Log | Source,
    history: Log | Source | None = None,
    *,
    ax: Axes | None = None,
    draws: int = 100,
    seed: int = 0,
) -> Axes:
    """Plot the observed durations, and those generated for the same customers."""
    return _draw(panels.histogram, model, log, history, ax, draws, seed)


def tail(
    model: Model,
    log: Log | Source,
    history: Log | Source | None = None,
    *,
    ax: Axes | None = None,
    draws: int = 100,
    seed: int = 0,
) -> Axes:
    """Plot the share of customers who stay longer than each duration. The observed curve counts open ones too."""
    return _draw(panels.tail, model, log, history, ax, draws, seed)


def calibration(
    model: Model,
    log: Log | Source,
    history: Log | Source | None = None,
    *,
    ax: Axes | None = None,
    draws: int = 100,
    seed: int = 0,
) -> Axes:
    """Plot where each duration fell among its draws. Flat is right, a U is overconfident, and a slope is biased."""
    return _draw(panels.calibration, model, log, history, ax, draws, seed)


def in_system(
    model: Model,
    log: Log | Source,
    history: Log | Source | None = None,
    *,
    ax: Axes | None = None,
    draws: int = 100,
    seed: int = 0,
) -> Axes:
    """Plot the number present over time, with observed and with generated durations. The band holds 90% of draws."""
    return _draw(panels.in_system, model, log, history, ax, draws, seed)


def arrivals(
    model: Model,
    log: Log | Source,
    history: Log | Source | None = None,
    *,
    ax: Axes | None = None,
    draws: int = 100,
    seed: int = 0,
) -> Axes:
    """Plot observed and simulated arrivals by hour of the day, or over time where the log has no time of day."""
    return _draw(panels.arrivals, model, log, history, ax, draws, seed)


def rescaling(
    model: Model,
    log: Log | Source,
    history: Log | Source | None = None,
    *,
    ax: Axes | None = None,
    draws: int = 100,
    seed: int = 0,
) -> Axes:
    """Plot the share of gaps below each predicted quantile, less its level. A true model stays within the band."""
    return _draw(panels.rescaling, model, log, history, ax, draws, seed)


def _draw(
    panel: Callable[[Axes, Any], None],
    model: Model,
    log: Log | Source,
    history: Log | Source | None,
    ax: Axes | None,
    draws: int,
    seed: int,
) -> Axes:
    fitted = fitted_of(model)
    if panel is panels.in_system and fitted.is_network:
        raise InputError("`in_system` is for one station. For a network, `dgst replay` draws the number present.")
    score = assess_any if panel in (panels.arrivals, panels.rescaling) else assess
    result = score(fitted, read_for(fitted, log), read_history(fitted, history), draws, seed)
    ax = _axes(ax)
    panel(ax, result)
    return ax


def _axes(ax: Axes | None) -> Axes:
    if ax is None:
        return pyplot.figure(layout="constrained").add_subplot()
    if not isinstance(ax, Axes):
        raise InputError(f"ax must be one matplotlib Axes; found {type(ax).__name__}. Get one from pyplot.subplots().")
    return ax
