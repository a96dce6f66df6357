"""The table and the report of a comparison."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps

from dgst.logs.customers import Customers
from dgst.reports.drawing import Picture, drawing
from dgst.reports.figures import draw_quantiles
from dgst.reports.page import Page, Section, log_section

SCORES = ["log_crps", "crps", "error", "ks", "pit_ks", "coverage_90"]


def summarise(results: list[dict[str, Any]]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A row for each model and seed; and for each model, its means and their standard deviations over seeds."""
    rows = [{"seed": each["seed"], **each["metrics"]} for each in results]
    rows += {
        each["seed"]: {**each["metrics"]["resample"], "model": "resample", "seed": each["seed"]} for each in results
    }.values()
    each = pd.DataFrame(rows)[["model", "seed", *SCORES]].astype(dict.fromkeys(SCORES, float))
    groups = each.groupby("model", sort=False)[SCORES]
    table = groups.mean().join(groups.std().add_suffix("_sd"))[[name + end for name in SCORES for end in ("", "_sd")]]
    table.insert(0, "seeds", groups.size())
    return each, table.reset_index()


def _verdict(table: pd.DataFrame) -> list[str]:
    ranked = table.sort_values("log_crps").set_index("model")
    best, second = ranked.iloc[0], ranked.iloc[1]
    if best.name == "resample":
        return [f"No model beats resampling past durations, which has a log-CRPS of {best.log_crps:.3f}."]
    baseline = ranked.log_crps["resample"]
    sentences = [f"{best.name} has the lowest log-CRPS: {best.log_crps:.3f}, against {baseline:.3f} for resampling."]
    if best.seeds < 2:
        sentences.append("With one seed, small differences may be chance.")
    elif second.log_crps - best.log_crps < 2 * np.hypot(best.log_crps_sd, second.log_crps_sd) / best.seeds**0.5:
        sentences.append(f"Its lead over {second.name} is within the spread between seeds.")
    return sentences


def comparison_page(
    results: list[dict[str, Any]], table: pd.DataFrame, test: Customers, whole: Customers, warnings: Sequence[str]
) -> Page:
    def cell(row: Any, score: str) -> str:
        show = test.clock.length if score in ("crps", "error") else "{:.3f}".format
        return show(row[score]) + (f" ± {show(row[f'{score}_sd'])}" if row["seeds"] > 1 else "")

    rows = [[row["model"], *(cell(row, score) for score in SCORES)] for _, row in table.iterrows()]
    picture = Picture("qq", "Quantiles from 0.5% to 99.5%, for each model's first seed. The diagonal is right.", True)
    firsts = {each["metrics"]["model"]: np.array(each["quantiles"]) for each in reversed(results)}
    curves = {
        name: (firsts[name], {"color": colormaps["tab10"](place % 10), "ls": "-" if place < 10 else "--"})
        for place, name in enumerate(table["model"][:-1])
    }
    with drawing(picture, height=6) as axes:
        draw_quantiles(axes, test, curves)
        axes.set_title("Q-Q plot")
        axes.figure.legend(loc="outside right center")
    text = f"On {len(test):,} customers, {test.span_text}. Means over seeds, with their standard deviations."
    sections = [
        Section("Scores", text, ["model", *SCORES], rows),
        Section("Quantiles", pictures=[picture]),
        log_section(whole),
    ]
    return Page(f"Models on {whole.reading.source}", [*_verdict(table), *warnings], sections)
