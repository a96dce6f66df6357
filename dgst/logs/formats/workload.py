"""The Standard Workload Format of the Parallel Workloads Archive: 18 numbers for each job, and -1 for missing."""

import re

import numpy as np
import pandas as pd

from dgst.logs.formats.layout import Layout
from dgst.logs.options import Options
from dgst.logs.table import Table, concatenate
from dgst.logs.values.numbers import parse_numbers

_FIELDS = (
    "job submit_time wait_time run_time processors cpu_time memory requested_processors requested_time "
    "requested_memory status user user_group executable queue partition preceding_job think_time"
).split()


def recognise(table: Table) -> bool:
    return table.columns == [f"column {place}" for place in range(1, 19)] and all(
        re.fullmatch(r"-?[\d.]+", cell) for cell in table.frame.head(1).to_numpy().ravel()
    )


def adapt(tables: list[Table]) -> tuple[Table, Layout]:
    headers = [dict(re.findall(r";\s*(\w+):\s*(\S+)", "\n".join(each.comments))) for each in tables]
    dated = all(header.get("UnixStartTime", "").isdigit() for header in headers)
    for each, header in zip(tables, headers, strict=True):
        frame = pd.DataFrame(
            dict(zip(_FIELDS, (parse_numbers(each.frame[name], ".") for name in each.columns), strict=True))
        )
        frame = frame.mask(frame == -1)
        if dated:
            frame["submit_time"] = pd.to_datetime(
                frame["submit_time"] + int(header["UnixStartTime"]), unit="s", utc=True
            )
        frame["requested_processors"] = frame["requested_processors"].fillna(frame["processors"])
        frame["response_time"] = frame["wait_time"] + frame["run_time"]
        each.frame = frame
        each.notes = {note: warns for note, warns in each.notes.items() if "no header" not in note}
        each.left_out.pop("blank row", None)
    table = concatenate(tables)
    # Statuses 2 to 4 are the parts of a job that was swapped out. The job has a line of its own as well.
    table.drop(table.left_out, "part of a job", table.frame["status"].isin([2, 3, 4]).to_numpy())
    known = [name for name in _FIELDS if table.frame[name].notna().any()]
    options = Options(
        arrival="submit_time",
        duration="run_time",
        wait="wait_time" if "wait_time" in known else None,
        id="job",
        categorical=[name for name in ["user"] if name in known],
        covariates=[name for name in ("requested_processors", "requested_time") if name in known],
        unit="s",
        time_format=None if dated else "number",
        timezone=headers[0].get("TimeZoneString") if dated else None,
    )
    unusable = {"never ran": np.isnan(table.frame["run_time"].to_numpy())}
    return table, Layout(defaults=options, unusable=unusable, complete=True)
