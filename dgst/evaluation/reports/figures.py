"""The pictures of the report on a model and a log, with their captions."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.ticker import MaxNLocator

from dgst.evaluation.reports import panels
from dgst.evaluation.reports.plotting import HEIGHT, MODEL, OBSERVED, Picture, drawing, drawing_grid, length_axis
from dgst.evaluation.scores.durations import off_zero
from dgst.evaluation.scores.evaluation import ArrivalEvaluation, Evaluation
from dgst.logs.customers import labelled
from dgst.model.fitted import LearningCurve

_MOST_CATEGORIES = 12
_FEWEST_IN_CATEGORY = 5  # customers
_SHIFT = 0.17  # of a category's two lines from its label, in rows
_STAGES_IN_A_ROW = 4
_LEAST_RISE = 0.01  # that the axis shows, so that noise does not look like an effect
_CAPTIONS = {
    "histogram": "Durations as observed and as generated for the same customers.",
    "qq": "Quantiles from 0.5% to 99.5%. A true model lies on the diagonal.",
    "tail": "The share who stay longer than each duration. Kaplan-Meier's curve counts open rows too.",
    "calibration": (
        "Where each observation fell among its draws (PIT). Flat is right, a U is overconfident, a slope biased."
    ),
    "arrivals": "Observed arrivals, and the point process running freely over stretches of the same time.",
    "rescaling": "Gaps rescaled by the fitted intensity. For a true model the curve stays near zero.",
    "in_system": "The log's own arrivals with observed and with generated durations. The band holds 90% of draws.",
}


def panel(name: str, result: ArrivalEvaluation) -> Picture:
    """Draw the function of ``panels`` that has this ``name``, as a picture with its caption."""
    caption = _CAPTIONS[name]
    if name == "histogram" and result.log.is_open.any():
        caption += " Only those that end before observation does are drawn."
    picture = Picture(name, caption, wide=name == "in_system")
    with drawing(picture, height=3.2 if picture.wide else HEIGHT) as axes:
        getattr(panels, name)(axes, result)
    return picture


def categories(result: Evaluation) -> Picture | None:
    """Draw durations by the first categorical covariate, or else by group. Return None with nothing to compare."""
    log, tally = result.tally.log, result.tally
    column = next((name for name, kind in log.kinds.items() if kind == "categorical"), "group")
    if column not in log.rows:
        return None
    labels = pd.Series(labelled(log.rows[column]))
    counts = labels.value_counts()
    common = counts[counts >= _FEWEST_IN_CATEGORY].index[:_MOST_CATEGORIES][::-1]
    if len(common) < 2:
        return None

    def deciles(durations: np.ndarray) -> np.ndarray:
        """Return each category's lowest decile, median and highest decile."""
        by_label = [np.quantile(durations[(labels == label).to_numpy()], [0.1, 0.5, 0.9]) for label in common]
        return off_zero(np.array(by_label), log.duration_tick)

    observed = deciles(tally.observed)
    generated = deciles(tally.cap(tally.kept))
    lines = [(observed, _SHIFT, OBSERVED, "observed"), (generated, -_SHIFT, MODEL, result.model.name)]
    picture = Picture("categories", f"The median and the middle 80% for the most common values of {column}.")
    with drawing(picture) as axes:
        for quantiles, shift, colour, name in lines:
            low, median, high = quantiles.T
            places = np.arange(len(common)) + shift
            axes.hlines(places, low, high, color=colour)
            axes.plot(median, places, "o", color=colour, ms=4, label=name)
        axes.set_yticks(range(len(common)), [picture.label(label) for label in common[::-1]][::-1])
        length_axis(axes, "x", log.clock, np.min([observed, generated]), np.max([observed, generated]))
        axes.set_title(f"By {picture.label(column, 40)}")
        axes.figure.legend(ncols=2, loc="outside lower center")
    return picture


def importance(table: pd.DataFrame) -> Picture:
    """Draw the table of ``dgst.Model.importance``."""
    table = table.head(_MOST_CATEGORIES)
    caption = "How much worse the predicted durations get when one input is shuffled, and which way each pulls."
    picture = Picture("importance", caption, wide=True)
    with drawing(picture, height=1.2 + 0.32 * len(table)) as axes:
        places = np.arange(len(table))
        rises = table["log_crps_rise"].clip(lower=0)
        bars = axes.barh(places, rises, color=MODEL)
        axes.bar_label(bars, [picture.label(each, 60) for each in table["direction"]], padding=5)
        axes.set_yticks(places, [picture.label(each) for each in table["input"]])
        axes.invert_yaxis()
        axes.grid(False, axis="y")
        axes.set(xlim=(0, 1.6 * max(rises.max(), _LEAST_RISE)), xlabel="rise in log-CRPS", title="What matters")
    return picture


def training(result: ArrivalEvaluation) -> Picture:
    model = result.model
    stages = model.memory.stages + (model.worker.memory.stages if model.is_network else [])
    picture = Picture("training", "The loss in each stage. A ring marks the weights that were kept.", wide=True)
    with drawing_grid(picture, len(stages), _STAGES_IN_A_ROW, height=2.9) as grid:
        for axes, stage in zip(grid, stages, strict=False):
            _draw_losses(axes, stage)
        grid[0].legend()
    return picture


def _draw_losses(axes: Any, stage: LearningCurve) -> None:
    training_loss, validation_loss = np.array(stage.curve, float).reshape(-1, 2).T
    epochs = np.arange(len(stage.curve)) + 1
    axes.plot(epochs, training_loss, ".-", color=OBSERVED, label="training")
    axes.plot(epochs, validation_loss, ".-", color=MODEL, label="validation")
    if stage.kept:
        axes.plot(stage.kept, validation_loss[stage.kept - 1], "o", color=MODEL, mfc="none", ms=10)
    title = stage.stage if stage.kept else f"{stage.stage} (no gain, not kept)"
    axes.set(title=title, xlabel="epoch", ylabel=stage.measure)
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True, min_n_ticks=1))
