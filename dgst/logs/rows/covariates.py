"""Reads covariate columns: numbers, categories and lists of tags."""

import json
import re

import numpy as np
import pandas as pd

from dgst.errors import InputError
from dgst.logs.customers import MAX_TAGS, RESERVED, TAG_SEPARATOR, Kind
from dgst.logs.options import Options
from dgst.logs.table import MISSING, Table, as_text, is_missing, is_text
from dgst.logs.values.numbers import parse_numbers
from dgst.logs.values.timeline import looks_numeric
from dgst.utils.text import TEXT


def read_covariates(
    table: Table, roles: dict[str, str], options: Options
) -> tuple[dict[str, pd.Series], dict[str, Kind]]:
    """Return each covariate under the name it was asked for, and its kind."""
    columns: dict[str, pd.Series] = {}
    kinds: dict[str, Kind] = {}
    categorical = options.categorical or []
    tags = options.tags or []
    for asked in dict.fromkeys([*(options.covariates or []), *categorical, *tags]):
        source = table.require(asked, "covariates")
        for role in ("departure", "duration"):
            if roles.get(role) == source:
                raise InputError(f"{source!r} is the `{role}`, so as a covariate it would give away the answer.")
        column = table.frame[source]
        name = f"{asked}_" if asked in RESERVED else asked
        if name != asked:
            table.note(f"The covariate {asked!r} is called {name!r}, since a log has a column {asked!r} of its own.")
        if asked in tags or holds_lists(column):
            columns[name] = tag_lists(column)
            kinds[name] = "tags"
        elif not (asked in categorical or source in table.categorical) and (
            looks_numeric(column) or is_missing(column).all()
        ):
            numbers = parse_numbers(column, options.decimal, table.semicolons)
            if (unreadable := np.isnan(numbers) & ~is_missing(column)).any():
                row = int(unreadable.argmax())
                table.warn(
                    f"{unreadable.sum():,} values of {source!r} are no numbers and count as missing, such as "
                    f"{column.iloc[row]!r:.40} on {table.place(row)}. If they are labels, list it under `categorical`."
                )
            columns[name] = pd.Series(numbers)
            kinds[name] = "numeric"
        else:
            columns[name] = categories(column)
            kinds[name] = "categorical"
    return columns, kinds


def holds_lists(column: pd.Series) -> bool:
    return is_text(column) and bool(column.head(100_000).str.endswith(TAG_SEPARATOR).any())


def categories(column: pd.Series) -> pd.Series:
    """Return a column as labels without padding. Whole numbers are integers, however the file stored them."""
    codes, values = pd.factorize(column)
    labels = as_text(values).str.strip()
    missing = labels.isin(MISSING)
    # Among codes such as EU and APAC, NA is a region.
    if labels[~missing].str.fullmatch(r"[A-Z]{2,5}").all() and not missing.all():
        missing &= labels != "NA"
    labels = labels.mask(missing)
    if labels.dropna().str.fullmatch(r"(0|-?[1-9][0-9]{0,17})(\.0+)?").all():
        labels = labels.str.replace(r"\.0+$", "", regex=True).astype("Int64")
    merged, names = pd.factorize(labels, sort=True)
    return pd.Series(pd.Categorical.from_codes(np.append(merged, -1)[codes], list(names)))


def tag_lists(column: pd.Series) -> pd.Series:
    """Return the first five of each row's tags, from a list, <a><b>, |a|b| or a,b."""
    codes, values = pd.factorize(column)
    joined = [TAG_SEPARATOR.join(_split(text)[:MAX_TAGS]) for text in as_text(values)]
    merged, names = pd.factorize(pd.Series([*joined, ""], dtype=TEXT))
    return pd.Series(pd.Categorical.from_codes(merged[codes], names))


def _split(text: str) -> list[str]:
    text = text.strip(" ")
    if TAG_SEPARATOR in text:
        parts = text.split(TAG_SEPARATOR)
    elif text.startswith("[") and text.endswith("]"):
        try:
            parts = [str(part) for part in json.loads(text)]
        except (ValueError, RecursionError):
            parts = [part.strip(" '\"") for part in text[1:-1].split(",")]
    else:
        parts = re.split(r"[<>]" if text.startswith("<") else r"[|,;]", "" if text in MISSING else text)
    return list(dict.fromkeys(part.strip() for part in parts if part.strip()))
