"""What the values of a column say about it."""

import numpy as np
import pandas as pd

from dgst.logs.clock import DAY
from dgst.logs.names import GENERIC, meaning
from dgst.logs.table import is_missing, is_text, words
from dgst.logs.timeline import MOMENTS, looks_numeric
from dgst.logs.values.durations import parse_length
from dgst.logs.values.numbers import parse_numbers
from dgst.logs.values.numeric_times import DESCRIPTIONS, numeric_format
from dgst.logs.values.times import parse_times


def content(column: pd.Series) -> str:
    """What a sample of the column holds: moment, date, clock, length, number, empty or text."""
    sample = column.iloc[:: len(column) // 300 + 1]
    if is_missing(sample).all():
        sample = column[~is_missing(column)].head(300)
    sample = sample[~is_missing(sample)]
    if not len(sample):
        return "empty"
    if meaning(str(column.name)) == "gap":
        return "number"
    if sample.dtype.kind == "m":
        return "number" if meaning(str(column.name)) in MOMENTS else "length"
    if looks_numeric(sample):
        numbers = np.fmax(parse_numbers(sample, "."), parse_numbers(sample, ",") if is_text(sample) else np.nan)
        if is_text(sample) and not np.isnan(plain := parse_numbers(sample, ".")).any():
            numbers = plain
        form = numeric_format(str(column.name), numbers)
        name = set(words(str(column.name)))
        timely = meaning(str(column.name)) in MOMENTS or name & {*GENERIC, "timestamp", "ts"}
        if "date" in name and (form in ("digits", "excel") or numbers.min() > 55_000) and numbers.max() < 1e8:
            return "date" if (numbers % 1 == 0).all() else "moment"
        return "moment" if form in DESCRIPTIONS and timely else "number"
    times = parse_times(sample)
    if times.readable.mean() > 0.3:
        if times.clock_only:
            return "length" if meaning(str(column.name)) in ("duration", "wait") else "clock"
        if meaning(str(column.name)) == "duration" and np.nanmax(times.under("day_first"), initial=-1) // DAY in range(
            365
        ):
            return "length"
        return "date" if times.date_only else "moment"
    lengths = [
        not np.isnan(parse_length(text[:200])) or text.replace(":", "", 1).isdigit() for text in sample.astype(str)
    ]
    return "length" if np.mean(lengths) > 0.5 else "text"
