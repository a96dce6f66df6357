"""Which inputs matter: each in turn is shuffled among the customers, and the draws are scored again."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import pandas as pd
import torch

from dgst.errors import InputError, whole_number
from dgst.logs.customers import Customers, labelled, split_tags
from dgst.model.fitted import Fitted, Prepared
from dgst.model.routing.cases import work_log
from dgst.nn.features import load_loop
from dgst.nn.features.calendar import HARMONICS, cycles, hour_of_week
from dgst.nn.features.inputs import Inputs
from dgst.simulation.prediction.visits import VisitDraws
from dgst.utils.crps import crps

_SCORED, _HISTORY = 4000, 20_000  # the latest rows that are scored, and those before them that the load inputs read
_FEWEST_WITH_LABEL = 10
_CLEAR = 0.3  # the rank correlation between an input and its effect, from which the effect has one direction
_WEEKDAYS = np.array(["Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday"])
# The load inputs in groups. The first of each stands for the group's direction.
_LOADS = {
    "number present": [load_loop.NUMBER_PRESENT, load_loop.MEAN_AGE],
    "recent durations": [load_loop.MEDIUM_AVERAGE, *load_loop.ANCHORS, load_loop.DEVIATION],
}

# An input's name, all inputs with that one shuffled, and its true values as numbers or labels.
Shuffled = tuple[str, Inputs, pd.Series]
Blocks = Callable[[Prepared, int, int], Iterator[tuple[np.ndarray, np.ndarray]]]


def importance(model: Fitted, log: Customers, history: Customers | None, draws: int, seed: int) -> pd.DataFrame:
    """Return the table of ``dgst.Model.importance``."""
    draws, seed = whole_number("draws", draws, 2), whole_number("seed", seed)
    model.require_durations()
    log.require_durations("The importance of inputs")
    blocks: Blocks = model.blocks
    if model.is_network:
        log = work_log(model, log, "log")[0]
        blocks = replace(VisitDraws.after(model, history, log), persistence=0.0).blocks
        model, history = model.worker, None
    model.features.check(log)
    joined, rows = log.after(history)
    rows = rows[(joined.observed[rows] > 0) & ~joined.is_lost[rows]][-_SCORED:]
    if len(rows) < 2:
        raise InputError("The importance of inputs needs at least two customers with a positive duration.")
    first = max(rows[0] - _HISTORY, 0)
    joined, rows = joined.take(slice(first, None)), rows - first
    inputs = model.prepare(joined, None).inputs
    scores, means = _scored(model, blocks, Prepared(joined, rows, inputs), draws, seed)
    table = []
    for name, shuffled, values in _shuffles(model, joined, rows, inputs, np.random.default_rng([seed, 6])):
        worse, blind = _scored(model, blocks, Prepared(joined, rows, shuffled), draws, seed)
        rises = worse - scores
        is_clear = rises.mean() > 2 * rises.std() / len(rises) ** 0.5
        direction = _direction(values.iloc[rows], means - blind) if is_clear else "no clear effect"
        table.append((name, float(rises.mean()), direction))
    frame = pd.DataFrame(table, columns=["input", "log_crps_rise", "direction"])
    return frame.sort_values("log_crps_rise", ascending=False, ignore_index=True)


def _scored(model: Fitted, blocks: Blocks, prepared: Prepared, draws: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's log-CRPS, and the mean logarithm of its draws."""
    log, rows = prepared.joined, prepared.rows
    drawn = np.empty((len(rows), draws))
    for places, block in blocks(prepared, draws, seed):
        drawn[places] = block
    if log.is_open[rows].any() or model.features.never:
        drawn = np.minimum(drawn, log.limit[rows, None])
    logs = np.log(np.maximum(np.sort(drawn, axis=1), log.duration_tick / 2))
    return crps(logs, np.log(log.observed[rows])), logs.mean(1)


def _shuffles(
    model: Fitted, log: Customers, rows: np.ndarray, inputs: Inputs, rng: np.random.Generator
) -> Iterator[Shuffled]:
    """Yield each input in turn, shuffled among ``rows``."""
    features, settings = model.features, model.settings.model
    order = np.arange(len(log))
    order[rows] = rng.permutation(rows)

    def shuffled(name: str, columns: list[int] | slice) -> Inputs:
        tensor = inputs[name].clone()
        tensor[:, columns] = tensor[torch.from_numpy(order)][:, columns]
        return inputs | {name: tensor}

    for name, kind in features.covariates.kinds.items():
        other = replace(log, rows=log.rows.assign(**{name: log.rows[name].array.take(order)}))
        # The load is followed for each value of a covariate, so it changes too. A group stays a system of its own.
        changed = features.fixed_inputs(other) if name == "group" else features.inputs(other)
        values = log.rows[name] if kind == "numeric" else pd.Series(labelled(log.rows[name])).astype(object)
        if kind == "tags":
            values = values.map(lambda joined: next(iter(split_tags(joined)), None))
        yield name, inputs | changed, values
    if settings.calendar and features.clock.dated:
        daily, weekly = cycles(features.arrival_tick, features.span)
        day, hour = np.divmod(hour_of_week(log.wall(features.clock)), 24)
        if daily:
            yield "time of day", shuffled("calendar", slice(2 * HARMONICS)), pd.Series(hour).map("{:02}:00".format)
        if weekly:
            yield "weekday", shuffled("calendar", slice(2 * HARMONICS, None)), pd.Series(_WEEKDAYS[day])
    if settings.arrival_state:
        gaps = pd.Series(log.gap).groupby(log.group).transform(lambda gap: gap.ewm(span=10).mean())
        yield "recent arrivals", shuffled("state", slice(None)), -gaps
    for name, places in _LOADS.items() if settings.load else ():
        load = inputs["load"].clone().unflatten(1, (-1, load_loop.PER_SLOT))
        values = pd.Series(load[..., places[0]].float().mean(1).numpy())
        # Only among like customers, or what a category is would count as what happened in it lately.
        for slot, keys in enumerate(features.follow(log).stays.keys[rows].T):
            in_order, at_random = rows[np.argsort(keys)], rows[np.lexsort((rng.random(len(rows)), keys))]
            load[in_order[:, None], slot, places] = load[at_random[:, None], slot, places]
        yield name, inputs | {"load": load.flatten(1)}, values - load[..., places[0]].float().mean(1).numpy()


def _direction(values: pd.Series, effects: np.ndarray) -> str:
    """Describe an input's effect in words. ``effects`` is how much longer each customer's draws are for its value."""
    table = pd.DataFrame({"value": values.to_numpy(), "effect": effects}).dropna()
    if table["value"].nunique() < 2:
        return "mixed"
    if pd.api.types.is_numeric_dtype(values):
        correlation = table["value"].rank().corr(table["effect"].rank())
        if not abs(correlation) >= _CLEAR:
            return "mixed"
        return "more means longer" if correlation > 0 else "more means shorter"
    groups = table.groupby("value")["effect"]
    means = groups.mean()[groups.size() >= _FEWEST_WITH_LABEL]
    return f"longest: {means.idxmax()}; shortest: {means.idxmin()}" if len(means) > 1 else "mixed"
