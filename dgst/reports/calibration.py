"""The report of a calibration: the laws that each start found, and whether they agree."""

from typing import Any

import numpy as np
import torch

from dgst.planning.calibration import AGREEMENT, Calibration, matched
from dgst.reports.drawing import BASELINE, MODEL, OBSERVED, Picture, drawing
from dgst.reports.page import Page, Section

_LEVELS = torch.linspace(0.005, 0.995, 199, dtype=torch.float64, device="cpu")


def _length(fit: Calibration, value: torch.Tensor) -> str:
    return f"{value.item():.4g}{' s' * fit.clock.seconds}"


def _verdict(fit: Calibration) -> list[str]:
    means, several = " and ".join(_length(fit, law.mean) for law in fit.services), len(fit.services) > 1
    sentences = [f"The mean service time{'s are' if several else ' is'} {means}.", fit.source]
    fitting = sum(each.fits for each in fit.starts)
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
    return sentences + ["Exit times seldom tell which station is which, so the order may be another."] * several


def _pictures(fit: Calibration) -> list[Picture]:
    pictures = []
    for station in range(len(fit.services)):
        caption = (
            "The inverted service times." if fit.exact else "The law that each start found. Dotted ones fit worse."
        )
        pictures.append(Picture(f"service{station + 1}", caption))
        with drawing(pictures[-1]) as axes:
            for place, start in reversed(list(enumerate(fit.starts))):
                style = {"color": BASELINE if place else MODEL, "ls": "-" if start.fits else ":"}
                axes.plot(
                    matched(start.services, fit.services)[station].icdf(_LEVELS),
                    _LEVELS,
                    label=["best", "others", None][min(place, 2)],
                    **style,
                )
            unit = " (s)" * fit.clock.seconds
            axes.set(title=f"Station {station + 1}", xlabel=f"service time{unit}", ylabel="share at most this long")
            if len(fit.starts) > 1:
                axes.legend(loc="lower right")
    if fit.observed is not None and fit.simulated is not None:
        pictures.append(
            Picture("qq", "Waits, or gaps between exits, as observed and as the best start simulates them.")
        )
        with drawing(pictures[-1]) as axes:
            seen, simulated = (np.quantile(each, _LEVELS) for each in (fit.observed, fit.simulated))
            axes.plot(seen, seen, color=OBSERVED, lw=1)
            axes.plot(seen, simulated, ".", color=MODEL)
            axes.set(title="Q-Q plot", xlabel="observed", ylabel="simulated")
    if fit.arrivals is not None and len(fit.arrivals.rates) > 1:
        pictures.append(Picture("arrivals", "The arrival rate of each start that fits."))
        with drawing(pictures[-1]) as axes:
            for place, start in reversed(list(enumerate(fit.starts))):
                if start.fits and start.arrivals is not None:
                    edges = start.arrivals.period * np.arange(len(start.arrivals.rates) + 1)
                    axes.stairs(start.arrivals.rates, edges, baseline=None, color=BASELINE if place else MODEL, lw=1.6)
            axes.set(title="Arrival rate", xlabel="time", ylabel="arrivals per unit of time", ylim=(0, None))
    return pictures


def calibration_page(fit: Calibration) -> tuple[Page, dict[str, Any]]:
    starts = [
        {"loss": each.loss, "fits": each.fits, "means": [law.mean.item() for law in each.services]}
        for each in fit.starts
    ]
    stations = [
        {"mean": law.mean.item(), "sd": law.variance.sqrt().item(), "spread": spread, "mean_spread": of_mean}
        | {"quantiles": {f"{level:g}": law.icdf(_LEVELS.new_tensor(level)).item() for level in np.arange(1, 20) / 20}}
        for law, spread, of_mean in zip(fit.services, fit.spread, fit.mean_spread, strict=True)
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
    rows = [
        [
            f"{each.loss:.3g}",
            "yes" if each.fits else "no",
            ", ".join(f"{law.mean:.4g} ± {law.variance.sqrt():.3g}" for law in each.services),
        ]
        for each in fit.starts
    ]
    levels = _LEVELS.new_tensor([0.05, 0.25, 0.5, 0.75, 0.95])
    laws = [
        [str(number), *(_length(fit, each) for each in (law.mean, law.variance.sqrt(), *law.icdf(levels)))]
        for number, law in enumerate(fit.services, 1)
    ]
    header = ["station", "mean", "standard deviation", *(f"{level:.0%}" for level in levels)]
    sections = [Section("Laws", header=header, rows=laws, pictures=_pictures(fit))]
    if not fit.exact:
        sections.append(Section("Starts", header=["loss", "fits", "mean ± standard deviation"], rows=rows))
    return Page("Calibration", _verdict(fit), sections), metrics
