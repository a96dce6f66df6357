"""One future as a synthetic log, which can go where the real one did."""

import heapq
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch

from dgst.errors import InputError
from dgst.logs.clock import snap
from dgst.logs.customers import (
    CASE,
    SERVER,
    STATION,
    TAG_SEPARATOR,
    Kind,
    labelled,
    sizes_of,
    split_tags,
)
from dgst.logs.writing.form import Form
from dgst.logs.writing.swf import swf_text
from dgst.model.fitted import Fitted
from dgst.model.system.visits import Visits
from dgst.simulation.result import serve_block
from dgst.simulation.rounding import Resolution, Rounding
from dgst.simulation.sampling import sample
from dgst.simulation.scenario import Scenario
from dgst.simulation.timeline import departures
from dgst.utils.files import parquet_in_parts, write_csv, write_text
from dgst.utils.seeds import stream_seed

FORMATS = ("csv", "parquet", "jsonl", "swf")
_WHOLE_SECONDS = Rounding(Resolution(1.0, False), Resolution(1.0, True), Resolution(1.0, True))


@dataclass(frozen=True)
class GeneratedLog:
    """The rows of one simulated path, with times as the training log's columns would record them.

    Args:
        rows: Those of ``Simulation.new``, with a ``SERVER`` if the log named one.
        format: The kind of file that ``write`` makes.
    """

    scenario: Scenario
    rows: pd.DataFrame
    form: Form
    format: str
    warnings: list[str]

    @classmethod
    @torch.no_grad()
    def of(cls, scenario: Scenario, seed: int, anonymous: Any, format: str = "csv") -> "GeneratedLog":
        """Simulate one path and round its times. The arguments are those of ``dgst.Model.generate``."""
        model = scenario.model
        _require_writable(model, anonymous, format)
        form = _form(scenario)
        rounding = Rounding.of(form, model.features.arrival_tick, model.worker.features.duration_tick)
        if format == "swf" and scenario.initial.clock.seconds and model.has_durations and model.mean_work >= 1:
            rounding = _WHOLE_SECONDS
        sampler = sample(scenario, 1, seed)  # it refuses a huge horizon, before a roster is laid out over that
        _ = scenario.queues  # a mistake in `servers` is refused before any visit is drawn
        simulation = serve_block(sampler, _in_whole_steps(sampler.whole(), scenario, rounding.end.step))

        rows = simulation.new.drop(columns="path")
        pools = _served_by_pool(scenario, rows)
        with_servers = []
        if model.shows_waits and not model.system.from_stays:  # whole stays do not show who is in service
            with_servers = [served for served, queue in zip(pools, scenario.queues, strict=True) if queue.server_pool]
        rows = rounding.apply(rows, with_servers, scenario.shown_clock)
        if any(field.holds == "server" for field in form.fields):
            rows[SERVER] = _servers(scenario, rows, pools)
        if CASE in rows:
            rows["case"] = pd.factorize(rows.pop(CASE))[0] + 1
        if anonymous:
            rows = anonymised(rows, model.kinds, np.random.default_rng(stream_seed(seed, "labels")))
        return cls(scenario, rows, form, format, simulation.warnings())

    def table(self) -> pd.DataFrame:
        """Return the rows in the training log's own columns."""
        model = self.scenario.model
        tags = [name for name, kind in model.kinds.items() if kind == "tags"]
        rows = self.rows.assign(**{name: self.rows[name].astype(object).map(split_tags) for name in tags})
        has_day_order = "dayfirst" in model.memory.options or "time_format" in model.memory.options
        form = model.routing.form if model.routing else self.form
        return form.table(rows, self.scenario.shown_clock, has_day_order)

    def write(self, folder: Path) -> Path:
        """Write the log into ``folder`` in its ``format``, and return the file."""
        path = folder / f"generated.{self.format}"
        model = self.scenario.model
        if self.format == "swf":
            write_text(path, swf_text(self.rows, self.scenario.shown_clock, _requests(model, self.rows)))
            return path
        table = self.table()
        if self.format == "parquet":
            with parquet_in_parts(path) as write:
                write(table)
        elif self.format == "jsonl":
            exact = {"date_format": "iso", "date_unit": "us", "double_precision": 15, "force_ascii": False}
            write_text(path, _with_text_times(table).to_json(orient="records", lines=True, **exact))
        else:
            tags = [name for name in table if len(table) and isinstance(table[name].iloc[0], list)]
            table = table.assign(**{name: table[name].map("|".join) for name in tags})
            has_commas = self.form.semicolons or model.memory.options.get("decimal") == ","
            marks = {"sep": ";", "decimal": model.memory.options.get("decimal", ",")} if has_commas else {}
            write_csv(path, table, float_format="%.15g", **marks)
        return path


def _require_writable(model: Fitted, anonymous: Any, format: str) -> None:
    if model.memory.interval is not None:
        raise InputError(
            "This model learned from a report of counts, which has no row for a customer. `forecast` gives counts "
            "like it, and `simulate` single customers."
        )
    if not isinstance(anonymous, bool):
        raise InputError(f"`anonymous` must be true or false; found {anonymous!r}.")
    if format == "swf" and model.is_network:
        raise InputError("SWF has a row for each job, and no stations. Choose format=csv, parquet or jsonl.")


def _form(scenario: Scenario) -> Form:
    """Return the training log's form, or that of ``Log.to_frame`` for a model from before format 4, which lacks it."""
    model = scenario.model
    if form := model.routing.form.form if model.routing else model.memory.form:
        return form
    columns = ["wait"] * model.shows_waits + ["group"] * any(scenario.groups) + list(model.kinds)
    return Form.of_frame(model.features, columns + ["abandoned"] * model.system.has_patience)


def _in_whole_steps(visits: Visits, scenario: Scenario, step: float) -> Visits:
    """Round the work before it is served, so that the queue makes room for each duration as it will be written."""
    model = scenario.model
    work = snap(visits.work.numpy(), step)
    if model.has_durations and model.worker.memory.durations.min() > 0:  # the real log has no zeros
        teams = [queue.server_pool.team for queue in scenario.queues if queue.server_pool and queue.server_pool.team]
        fastest = max((max(team.speeds) for team in teams), default=1)
        work = work.clip(min=step * np.ceil(fastest))
    is_begun = visits.at_first_visits(visits.in_service)
    return replace(visits, work=torch.from_numpy(np.where(is_begun, visits.work, work)))


def _served_by_pool(scenario: Scenario, rows: pd.DataFrame) -> list[np.ndarray]:
    """Return for each pool the places of the rows that it served."""
    layout = scenario.layout
    station = np.zeros(len(rows), int)
    if len(layout.pools) > 1:
        station = layout.numbers_of(rows[STATION if scenario.model.is_network else "group"], "A simulation")
    pool = np.where(rows["abandoned"], -1, layout.pool_of[station])
    return [np.flatnonzero(pool == number) for number in range(len(layout.pools))]


def _servers(scenario: Scenario, rows: pd.DataFrame, pools: list[np.ndarray]) -> pd.Categorical:
    """Name who served each row. Members of a team are known, and equal servers are numbered."""
    names = np.asarray(labelled(rows[SERVER]), object) if SERVER in rows else np.full(len(rows), None)
    start, end = (rows["arrival"] + rows.get("wait", 0)).to_numpy(), departures(rows)
    numbered = 0  # the servers of the groups so far; each pool of a network counts from 1
    for served, pool, queue in zip(pools, scenario.layout.pools, scenario.queues, strict=True):
        if queue.server_pool is not None and queue.server_pool.team is not None:
            continue
        concurrency = queue.server_pool.concurrency if queue.server_pool else 1
        numbers = _first_free(start[served], end[served]) // concurrency
        word = scenario.layout.stations[pool.stations[0]] if scenario.model.is_network else "server"
        count = numbers.max(initial=-1) + 1
        names[served] = np.array([f"{word} {numbered + number + 1}" for number in range(count)], object)[numbers]
        if not scenario.model.is_network:
            numbered += count
    return pd.Categorical(names)


def _first_free(start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """Give each service to whoever has been free the longest, or else to one more, and return their numbers."""
    end = end - 16 * np.spacing(np.abs(start))  # a tie is no overlap, whatever its last bits
    takers = np.empty(len(start), int)
    free_at: list[tuple[float, int]] = []
    for row in np.lexsort((end, start)).tolist():
        takers[row] = heapq.heappop(free_at)[1] if free_at and free_at[0][0] <= start[row] else len(free_at)
        heapq.heappush(free_at, (end[row], takers[row]))
    return takers


def _requests(model: Fitted, rows: pd.DataFrame) -> dict[str, np.ndarray]:
    """Return the fields of SWF that the model knows better than a column's name tells."""
    limit = model.features.rules.limit
    server_pool = model.system.server_pool
    known = {} if limit is None else {"requested_time": limit.lengths(rows)}
    if server_pool is not None and server_pool.size is not None:
        known["requested_processors"] = sizes_of(rows, server_pool.size)
    return known


def _with_text_times(table: pd.DataFrame) -> pd.DataFrame:
    """Write times as text, since JSON has no type for them and pandas would move them to UTC."""
    times = [name for name in table if table[name].dtype.kind in "mM"]
    return table.assign(**{name: table[name].astype(str).mask(table[name].isna()) for name in times})


def anonymised(rows: pd.DataFrame, kinds: dict[str, Kind], rng: np.random.Generator) -> pd.DataFrame:
    """Number each label and each tag at random. Whole numbers stay whole numbers, beyond the real ones.

    A network's stations keep their names, since the options for reading it may hold those.
    """
    rows = rows.copy()
    for name in [name for name in rows.select_dtypes("category") if name != STATION or name in kinds]:
        labels = rows[name].cat.categories
        word = name.strip("()")
        if kinds.get(name) == "tags":
            tags = sorted({tag for joined in labels for tag in split_tags(joined)})
            made_up = dict(zip(tags, rng.permutation(len(tags)) + 1, strict=True))
            names = [TAG_SEPARATOR.join(f"{word}-{made_up[tag]}" for tag in split_tags(joined)) for joined in labels]
        elif labels.dtype.kind == "i":
            names = list(10 ** len(str(np.abs(labels).max())) + rng.permutation(len(labels)) + 1)
        else:
            names = [f"{word}-{number + 1}" for number in rng.permutation(len(labels))]
        renamed = rows[name].cat.rename_categories(names).cat.remove_unused_categories()
        rows[name] = renamed.cat.reorder_categories(sorted(renamed.cat.categories))  # their order would tell too
    return rows
