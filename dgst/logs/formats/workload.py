"""Reads the Parallel Workloads Archive's Standard Workload Format: 18 numbers for each job, and -1 for missing."""

import re

import numpy as np
import pandas as pd

from dgst.logs.containers.workload_lines import EXTRA_FIELDS
from dgst.logs.formats.layout import FormatLayout
from dgst.logs.options import Options
from dgst.logs.table import Table, concatenate
from dgst.logs.values.numbers import parse_numbers

FIELDS = (
    "job submit_time wait_time run_time processors cpu_time memory requested_processors requested_time "
    "requested_memory status user user_group executable queue partition preceding_job think_time"
).split()
CANCELLED = 5
_EARLIEST_UNIX_TIME = 3e8  # 1979; a log whose clock starts later than this does not count from its own beginning


def recognise(table: Table) -> bool:
    numbered = [f"column {place}" for place in range(1, len(FIELDS) + 1)]
    return table.columns in (numbered, [*numbered, EXTRA_FIELDS]) and all(
        re.fullmatch(r"-?[\d.]+", cell) for cell in table.frame[numbered].head(1).to_numpy().ravel()
    )


def adapt(tables: list[Table]) -> tuple[Table, FormatLayout]:
    headers = [dict(re.findall(r";\s*(\w+):\s*(\S+)", "\n".join(part.comments))) for part in tables]
    origins = [_origin(part, header) for part, header in zip(tables, headers, strict=True)]
    dated = None not in origins
    for part, origin in zip(tables, origins, strict=True):
        numbers = (parse_numbers(part.frame[name], ".") for name in part.columns)
        frame = pd.DataFrame(dict(zip(FIELDS, numbers, strict=False)))
        frame = frame.mask(frame == -1)
        if dated:
            frame["submit_time"] = pd.to_datetime(frame["submit_time"] + origin, unit="s", utc=True)
        if EXTRA_FIELDS in part.frame:
            part.note(f"Fields after the standard {len(FIELDS)} were not read.")
        frame["requested_processors"] = frame["requested_processors"].fillna(frame["processors"])
        frame["response_time"] = frame["wait_time"] + frame["run_time"]
        part.frame = frame
        part.notes = {note: warns for note, warns in part.notes.items() if "no header" not in note}
        part.left_out.pop("blank row", None)
    table = concatenate(tables)
    # Statuses 2 to 4 are the parts of a job that was swapped out. The job has a line of its own as well.
    table.drop(table.left_out, "part of a job", table.frame["status"].isin([2, 3, 4]).to_numpy())
    known = [name for name in FIELDS if table.frame[name].notna().any()]
    run_time = table.frame["run_time"]
    withdrawn = (table.frame["status"] == CANCELLED) & ~(run_time > 0)
    table.frame["cancelled_in_queue"] = withdrawn
    if withdrawn.any():
        table.note(f"{withdrawn.sum():,} jobs were cancelled before they ran. They count as abandoned.")
    options = Options(
        arrival="submit_time",
        duration="run_time",
        wait="wait_time" if "wait_time" in known else None,
        id="job",
        abandoned={"cancelled_in_queue": True} if withdrawn.any() else None,
        categorical=[name for name in ["user"] if name in known],
        covariates=[name for name in ("requested_processors", "requested_time") if name in known],
        size="requested_processors" if "requested_processors" in known else None,
        unit="s",
        time_format=None if dated else "number",
        timezone=headers[0].get("TimeZoneString") if dated else None,
    )
    unusable = {"never ran": (run_time.isna() | withdrawn).to_numpy()}
    return table, FormatLayout(defaults=options, unusable=unusable, complete=True)


def _origin(table: Table, header: dict[str, str]) -> int | None:
    """Return the Unix time that the submit times count from, if it is known."""
    submitted = parse_numbers(table.frame["column 2"], ".")
    if np.min(submitted[submitted >= 0], initial=np.inf) > _EARLIEST_UNIX_TIME:
        return 0
    start = header.get("UnixStartTime", "")
    return int(start) if start.isdigit() else None
