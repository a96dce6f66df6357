"""One future as a synthetic log, which can go where the real one did."""

import heapq
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from dgst.errors import InputError
from dgst.logs.clock import snap
from dgst.logs.customers import SERVER, TAG_SEPARATOR, Customers, sizes_of, split_tags
from dgst.logs.writing.form import Form
from dgst.logs.writing.swf import swf_text
from dgst.model.fitted import Fitted
from dgst.simulation.carried import departures
from dgst.simulation.futures import simulate
from dgst.simulation.initial import InitialConditions
from dgst.utils.files import parquet_in_parts, write_csv, write_text
from dgst.utils.seeds import stream_seed

FORMATS = ("csv", "parquet", "jsonl", "swf")


@dataclass(frozen=True)
class Generated:
    """
    Args:
        log: Its rows have ``abandoned`` too.
    """

    model: Fitted
    log: Customers
    warnings: list[str]

    @classmethod
    def of(
        cls,
        initial: InitialConditions,
        horizon: Any,
        seed: int,
        anonymous: bool,
        demand: float,
        servers: Any,
        speed: Any = None,
    ) -> "Generated":
        """See ``dgst.Model.generate``."""
        model = initial.model
        if model.memory.interval is not None:
            raise InputError(
                "This model learned from a report of counts, which has no row for a customer. `forecast` gives counts "
                "like it, and `simulate` single customers."
            )
        if not isinstance(anonymous, bool):
            raise InputError(f"`anonymous` must be true or false; found {anonymous!r}.")
        futures = simulate(initial, horizon, 1, seed, demand, servers, speed)
        rows = futures.new.drop(columns="path")
        for name in {"wait", "duration"} & set(rows):
            rows[name] = snap(rows[name].to_numpy(), model.features.duration_tick).round(9)
        if model.memory.durations.min(initial=np.inf) > 0:  # the real log has no zeros
            rows["duration"] = rows["duration"].clip(lower=model.features.duration_tick).mask(rows["abandoned"], 0)
        if SERVER not in rows:
            rows[SERVER] = first_free_servers(rows)
        if anonymous:
            rows = anonymised(rows, futures.like, np.random.default_rng(stream_seed(seed, "labels")))
        return cls(model, replace(futures.like, rows=rows), futures.warnings)

    @property
    def form(self) -> Form:
        """A model from before format 4 does not know its log's, and takes that of ``dgst.Log.to_frame``."""
        abandoned = self.log.rows[:0] if self.model.system.has_patience else None
        return self.model.memory.form or Form.of(replace(self.log, abandoned=abandoned), own=True)

    def table(self) -> pd.DataFrame:
        options, rows = self.model.memory.options, self.log.rows
        tags = {
            name: rows[name].astype(object).map(split_tags) for name, kind in self.log.kinds.items() if kind == "tags"
        }
        return self.form.table(rows.assign(**tags), self.log.clock, "dayfirst" in options or "time_format" in options)

    def write(self, folder: Path, format: str) -> Path:
        if format != "swf":
            return write_table(folder, format, self.table(), self.form, self.model.memory.options)
        limit = self.model.features.rules.limit
        known = {} if limit is None else {"requested_time": limit.lengths(self.log.rows)}
        if (server_pool := self.model.system.server_pool) is not None and server_pool.size is not None:
            known["requested_processors"] = sizes_of(self.log.rows, server_pool.size)
        write_text(folder / "generated.swf", swf_text(self.log.rows, self.log.clock, known))
        return folder / "generated.swf"


def write_table(folder: Path, format: str, table: pd.DataFrame, form: Form, options: dict[str, Any]) -> Path:
    """In any format but SWF. ``options`` are those that the training log was read with."""
    path = folder / f"generated.{format}"
    if format == "parquet":
        with parquet_in_parts(path) as write:
            write(table)
    elif format == "jsonl":
        exact = {"date_format": "iso", "date_unit": "us", "double_precision": 15, "force_ascii": False}
        write_text(path, _with_text_times(table).to_json(orient="records", lines=True, **exact))
    else:
        tags = [name for name in table if len(table) and isinstance(table[name].iloc[0], list)]
        table = table.assign(**{name: table[name].map("|".join) for name in tags})
        has_commas = form.semicolons or options.get("decimal") == ","
        marks = {"sep": ";", "decimal": options.get("decimal", ",")} if has_commas else {}
        write_csv(path, table, float_format="%.15g", **marks)
    return path


def _with_text_times(table: pd.DataFrame) -> pd.DataFrame:
    """JSON has no type for them, and pandas would move them to UTC."""
    times = [name for name in table if table[name].dtype.kind in "mM"]
    return table.assign(**{name: table[name].astype(str).mask(table[name].isna()) for name in times})


def first_free_servers(rows: pd.DataFrame, word: str = "server") -> pd.Categorical:
    """Each service goes to whoever has been free the longest, or else to one more."""
    start, end = (rows["arrival"] + rows.get("wait", 0)).to_numpy(), departures(rows)
    taker, free_at = np.full(len(rows), -1), list[tuple[float, int]]()
    for row in np.argsort(start, kind="stable")[~rows["abandoned"].to_numpy()[np.argsort(start, kind="stable")]]:
        taker[row] = heapq.heappop(free_at)[1] if free_at and free_at[0][0] <= start[row] else len(free_at)
        heapq.heappush(free_at, (end[row], taker[row]))
    return pd.Categorical.from_codes(taker, [f"{word} {number + 1}" for number in range(len(free_at))])


def anonymised(rows: pd.DataFrame, like: Customers, rng: np.random.Generator) -> pd.DataFrame:
    """Each label and each tag is numbered at random. Whole numbers stay whole numbers, beyond the real ones."""
    rows = rows.copy()
    for name in rows.select_dtypes("category"):
        labels, word = rows[name].cat.categories, name.strip("()")
        if like.kinds.get(name) == "tags":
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
