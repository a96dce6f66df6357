"""The report of a calibration: the laws that each start found, and whether they agree."""

from typing import Any

import numpy as np
import torch

from dgst.distributions.calibration.calibrate import AGREEMENT, Calibration, matched
from dgst.evaluation.reports.page import Page, Section
from dgst.evaluation.reports.plotting import BASELINE, MODEL, OBSERVED, Picture, drawing

_LEVELS = torch.linspace(0.005, 0.995, 199, dtype=torch.float64, device="cpu")
_TABLE_LEVELS = _LEVELS.new_tensor([0.05, 0.25, 0.5, 0.75, 0.95])
_SAVED_LEVELS = np.arange(1, 20) / 20


def _length(fit: Calibration, value: torch.Tensor) -> str:
    unit = " s" if fit.clock.seconds else ""
    return f"{value.item():.4g}{unit}"


def _verdict(fit: Calibration) -> list[str]:
    means = " and ".join(_length(fit, law.mean) for law in fit.services)
    several = len(fit.services) > 1
    sentences = [
        f"The mean service times are {means}." if several else f"The mean service time is {means}.",
        fit.source,
    ]
    fitting = sum(start.fits for start in fit.starts)
    if fit.exact:
        given = "Every service time was inverted exactly, given FIFO order and that number of servers throughout."
        return [*sentences, given, *fit.warnings]
    sentences += fit.warnings
    if not fit.matches:
        return sentences
    if fitting < 2 and not fit.warnings:
        sentences.append(
            "Only one start fits this well, so it is not known whether another law would too. Add `starts`."
        )
    elif fit.identified:
        sentences.append(
            f"{fitting} starts fit and agree to {max(fit.spread):.0%} of the mean, so the law is identified."
        )
    elif max(fit.spread) > AGREEMENT:
        sentences.append(
            f"The data do not identify the law: {fitting} starts fit equally well, yet differ by up to "
            f"{max(fit.spread):.0%} of the mean. Their means differ by up to {max(fit.mean_spread):.0%}."
        )
    if several:
        sentences.append("Exit times seldom tell which station is which, so the order may be another.")
    return sentences


def _service_picture(fit: Calibration, station: int) -> Picture:
    caption = "The inverted service times." if fit.exact else "The law that each start found. Dotted ones fit worse."
    picture = Picture(f"service{station + 1}", caption)
    labels = {0: "best", 1: "others"}
    with drawing(picture) as axes:
        # The best start is drawn last, so that it lies on top.
        for place, start in reversed(list(enumerate(fit.starts))):
            law = matched(start.services, fit.services)[station]
            colour = BASELINE if place else MODEL
            axes.plot(law.icdf(_LEVELS), _LEVELS, label=labels.get(place), color=colour, ls="-" if start.fits else ":")
        unit = " (s)" if fit.clock.seconds else ""
        axes.set(title=f"Station {station + 1}", xlabel=f"service time{unit}", ylabel="share at most this long")
        if len(fit.starts) > 1:
            axes.legend(loc="lower right")
    return picture


def _qq_picture(observed: torch.Tensor, simulated: torch.Tensor) -> Picture:
    picture = Picture("qq", "Waits, or gaps between exits, as observed and as the best start simulates them.")
    quantiles = np.quantile(observed, _LEVELS)
    with drawing(picture) as axes:
        axes.plot(quantiles, quantiles, color=OBSERVED, lw=1)
        axes.plot(quantiles, np.quantile(simulated, _LEVELS), ".", color=MODEL)
        axes.set(title="Q-Q plot", xlabel="observed", ylabel="simulated")
    return picture


def _arrivals_picture(fit: Calibration) -> Picture:
    picture = Picture("arrivals", "The arrival rate of each start that fits.")
    with drawing(picture) as axes:
        for place, start in reversed(list(enumerate(fit.starts))):
            if start.fits and start.arrivals is not None:
                edges = start.arrivals.period * np.arange(len(start.arrivals.rates) + 1)
                axes.stairs(start.arrivals.rates, edges, baseline=None, color=BASELINE if place else MODEL, lw=1.6)
        axes.set(title="Arrival rate", xlabel="time", ylabel="arrivals per unit of time", ylim=(0, None))
    return picture


def _laws_section(fit: Calibration) -> Section:
    pictures = [_service_picture(fit, station) for station in range(len(fit.services))]
    if fit.observed is not None and fit.simulated is not None:
        pictures.append(_qq_picture(fit.observed, fit.simulated))
    if fit.arrivals is not None and len(fit.arrivals.rates) > 1:
        pictures.append(_arrivals_picture(fit))
    header = ["station", "mean", "standard deviation", *(f"{level:.0%}" for level in _TABLE_LEVELS)]
    rows = []
    for number, law in enumerate(fit.services, 1):
        lengths = [law.mean, law.variance.sqrt(), *law.icdf(_TABLE_LEVELS)]
        rows.append([str(number), *(_length(fit, length) for length in lengths)])
    return Section("Laws", header=header, rows=rows, pictures=pictures)


def _starts_section(fit: Calibration) -> Section:
    rows = []
    for start in fit.starts:
        laws = ", ".join(f"{law.mean:.4g} ± {law.variance.sqrt():.3g}" for law in start.services)
        rows.append([f"{start.loss:.3g}", "yes" if start.fits else "no", laws])
    return Section("Starts", header=["loss", "fits", "mean ± standard deviation"], rows=rows)


def _metrics(fit: Calibration) -> dict[str, Any]:
    starts = [
        {"loss": start.loss, "fits": start.fits, "means": [law.mean.item() for law in start.services]}
        for start in fit.starts
    ]
    stations = [
        {
            "mean": law.mean.item(),
            "sd": law.variance.sqrt().item(),
            "spread": spread,
            "mean_spread": mean_spread,
            "quantiles": {f"{level:g}": law.icdf(_LEVELS.new_tensor(level)).item() for level in _SAVED_LEVELS},
        }
        for law, spread, mean_spread in zip(fit.services, fit.spread, fit.mean_spread, strict=True)
    ]
    metrics = {
        "identified": fit.identified,
        "matches": fit.matches,
        "exact": fit.exact,
        "warnings": fit.warnings,
        "stations": stations,
        "starts": starts,
    }
    if fit.arrivals is not None:
        metrics["arrivals"] = {"rates": fit.arrivals.rates.tolist(), "period": fit.arrivals.period}
    return metrics


def calibration_page(fit: Calibration) -> tuple[Page, dict[str, Any]]:
    """Return the report on a calibration, and what ``metrics.json`` holds."""
    sections = [_laws_section(fit)]
    if not fit.exact:
        sections.append(_starts_section(fit))
    return Page("Calibration", _verdict(fit), sections), _metrics(fit)
