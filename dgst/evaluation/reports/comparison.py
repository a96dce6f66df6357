"""The table and the report of a comparison."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps

from dgst.evaluation.reports.page import Page, Section, log_section
from dgst.evaluation.reports.panels import quantile_curves
from dgst.evaluation.reports.plotting import Picture, drawing
from dgst.logs.customers import Customers

SCORES = ["log_crps", "crps", "error", "ks", "pit_ks", "coverage_90"]
_COLOURS = colormaps["tab10"]


def summarise(results: list[dict[str, Any]]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return a table by model and seed, and one of each model's means and standard deviations over seeds."""
    rows = [{"seed": result["seed"], **result["metrics"]} for result in results]
    baselines = {result["seed"]: result["metrics"]["resample"] for result in results}
    rows += [{**scores, "model": "resample", "seed": seed} for seed, scores in baselines.items()]
    runs = pd.DataFrame(rows)[["model", "seed", *SCORES]].astype(dict.fromkeys(SCORES, float))
    by_model = runs.groupby("model", sort=False)[SCORES]
    table = by_model.mean().join(by_model.std().add_suffix("_sd"))
    table = table[[name + end for name in SCORES for end in ("", "_sd")]]
    table.insert(0, "seeds", by_model.size())
    return runs, table.reset_index()


def _verdict(table: pd.DataFrame) -> list[str]:
    ranked = table.sort_values("log_crps").set_index("model")
    best, second = ranked.iloc[0], ranked.iloc[1]
    if best.name == "resample":
        return [f"No model beats resampling past durations, which has a log-CRPS of {best.log_crps:.3f}."]
    baseline = ranked.log_crps["resample"]
    sentences = [f"{best.name} has the lowest log-CRPS: {best.log_crps:.3f}, against {baseline:.3f} for resampling."]
    standard_error = np.hypot(best.log_crps_sd, second.log_crps_sd) / best.seeds**0.5
    if best.seeds < 2:
        sentences.append("With one seed, small differences may be chance.")
    elif second.log_crps - best.log_crps < 2 * standard_error:
        sentences.append(f"Its lead over {second.name} is within the spread between seeds.")
    return sentences


def _quantiles(results: list[dict[str, Any]], names: Sequence[str], test: Customers) -> Picture:
    caption = "Quantiles from 0.5% to 99.5%, for each model's first seed. The diagonal is right."
    picture = Picture("qq", caption, wide=True)
    curves = {}
    for place, name in enumerate(names):
        first = next(result for result in results if result["metrics"]["model"] == name)
        style = {"color": _COLOURS(place % _COLOURS.N), "ls": "-" if place < _COLOURS.N else "--"}
        curves[name] = (np.array(first["quantiles"]), style)
    with drawing(picture, height=6) as axes:
        quantile_curves(axes, test, curves)
        axes.figure.legend(loc="outside right center")
    return picture


def comparison_page(
    results: list[dict[str, Any]], table: pd.DataFrame, test: Customers, whole: Customers, warnings: Sequence[str]
) -> Page:
    def cell(row: Any, score: str) -> str:
        show = test.clock.length if score in ("crps", "error") else "{:.3f}".format
        return show(row[score]) + (f" ± {show(row[f'{score}_sd'])}" if row["seeds"] > 1 else "")

    rows = [[row["model"], *(cell(row, score) for score in SCORES)] for _, row in table.iterrows()]
    picture = _quantiles(results, table["model"][:-1], test)  # the last row is the baseline
    text = f"On {len(test):,} customers, {test.span_text}. Means over seeds, with their standard deviations."
    sections = [
        Section("Scores", text, ["model", *SCORES], rows),
        Section("Quantiles", pictures=[picture]),
        log_section(whole),
    ]
    return Page(f"Models on {whole.reading.source}", [*_verdict(table), *warnings], sections)
