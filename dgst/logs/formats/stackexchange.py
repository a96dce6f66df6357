"""Reads Stack Exchange posts. A question arrives, and departs when the answer that was accepted is posted."""

import numpy as np
import pandas as pd

from dgst.logs.formats.layout import FormatLayout
from dgst.logs.options import Options
from dgst.logs.table import Table, concatenate, is_missing
from dgst.logs.values.numbers import parse_numbers
from dgst.logs.values.times import parse_times
from dgst.utils.text import TEXT

_COLUMNS = ("Id", "PostTypeId", "AcceptedAnswerId", "CreationDate")


def recognise(table: Table) -> bool:
    return all(table.find(name) for name in _COLUMNS)


def adapt(tables: list[Table]) -> tuple[Table, FormatLayout]:
    table = concatenate(tables)
    names = [table.require(name, "format") for name in _COLUMNS]
    ids, kinds, accepted = (parse_numbers(table.frame[name], ".") for name in names[:3])
    created = table.frame[names[3]]
    # Each site counts its posts from 1, so files whose ids clash are different sites.
    sites = len(tables) > 1 and bool(pd.Series(ids).duplicated().any())
    shift = table.files * 1e12 * sites
    rows = pd.Series(np.arange(len(table)), index=ids + shift)
    answers = rows[~rows.index.duplicated() & ~np.isnan(ids)].reindex(accepted + shift).fillna(-1).to_numpy(int)
    table.frame["AcceptedAnswerDate"] = created.array.take(answers, allow_fill=True)
    lost = ~is_missing(table.frame[names[2]]) & is_missing(table.frame["AcceptedAnswerDate"])
    if sites:
        table.frame["site"] = pd.Series(np.array(table.names)[table.files], dtype=TEXT)
    last = np.fmax.reduce(parse_times(created.tail(1000)).wall.get("any", np.empty(0)), initial=np.nan)
    table.drop(table.left_out, "answer or other post", kinds != 1)
    tags = table.find("Tags")
    options = Options(
        arrival=names[3],
        departure="AcceptedAnswerDate",
        id=names[0],
        group="site" if sites else None,
        tags=["tags"] if tags and not is_missing(table.frame[tags]).all() else None,
        timezone="UTC",
    )
    return table, FormatLayout(
        defaults=options, unusable={"accepted answer not in the file": lost[kinds == 1]}, until=last
    )
