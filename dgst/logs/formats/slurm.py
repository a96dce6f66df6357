"""Reads the accounting records that Slurm's ``sacct`` prints, in columns or with ``--parsable``."""

import numpy as np
import pandas as pd

from dgst.logs.formats.columns import text
from dgst.logs.formats.layout import FormatLayout
from dgst.logs.options import Options
from dgst.logs.table import Table, concatenate, holds_any, is_missing

_JOB = ("JobID", "JobIDRaw")
_SIZES = ("ReqCPUS", "NCPUS", "AllocCPUS", "ReqNodes", "NNodes", "AllocNodes")
_STEP_NAMES = ("batch", "extern", "interactive")
_WITHDRAWN = ("CA", "DEADLINE", "DL", "REVOKED", "RV")  # how these states begin, in full or abbreviated
_NEVER_STARTED = "never_started"
_ONLY_OF_JOBS = ("User", "Partition", "Timelimit", "QOS")  # sacct leaves these empty for a step


def recognise(table: Table) -> bool:
    names = set(table.columns)
    return bool(names & set(_JOB)) and (names >= {"Submit", "Start", "End"} or names >= {"Start", "Elapsed", "State"})


def adapt(tables: list[Table]) -> tuple[Table, FormatLayout]:
    table = concatenate(tables)
    job = next(name for name in _JOB if name in table.frame)
    ids = text(table, job)
    parents = ids.str.replace(r"\..*", "", regex=True)
    steps = ((parents != ids) & parents.isin(ids)).to_numpy()
    if (cut := ids.str.endswith("+").to_numpy() & ~steps).any():
        steps = steps | (cut & _are_steps(table, ids))
    table.drop(table.left_out, "step of a job", steps)
    frame = table.frame
    if "Elapsed" in frame and "State" in frame:  # it counts while a job runs
        frame["Elapsed"] = frame["Elapsed"].mask(holds_any(frame["State"], ["RUNNING", "PENDING", "SUSPENDED"]))
    options = Options(
        arrival="Submit" if "Submit" in frame else "Start",
        start="Start" if "Submit" in frame else None,
        departure="End" if "End" in frame else None,
        duration=None if "End" in frame else "Elapsed",
        id=job,
        size=next((name for name in _SIZES if name in frame), None) if "Submit" in frame else None,
        still_open=["Unknown"],
    )
    if (unstarted := _never_started(table)).any():
        frame[_NEVER_STARTED] = unstarted.astype(int)
        options.abandoned = _NEVER_STARTED
        table.note("Jobs that ended before they started were taken to have abandoned.")
    return table, FormatLayout(defaults=options)


def _never_started(table: Table) -> np.ndarray:
    """Mark the jobs that were cancelled in the queue. They have no start, or one that equals their end."""
    starts = text(table, "Start")
    ends = text(table, "End")
    is_withdrawn = text(table, "State").str.upper().str.match("|".join(_WITHDRAWN))
    has_ended = ends.str.contains(r"\d")
    took_no_time = (starts == ends) if "End" in table.frame else text(table, "Elapsed").str.fullmatch(r"[0:]+")
    return ((has_ended & ~starts.str.contains(r"\d")) | (is_withdrawn & took_no_time)).to_numpy(bool)


def _are_steps(table: Table, ids: pd.Series) -> np.ndarray:
    """Mark the steps of jobs where sacct has cut long ids short with a +, which may take away a step's dot."""
    if "JobIDRaw" in table.frame and not (raw := text(table, "JobIDRaw")).str.fullmatch(r"\d+\+").any():
        return raw.str.contains(".", regex=False).to_numpy()
    for name in _ONLY_OF_JOBS:
        if name in table.frame and not (empty := is_missing(table.frame[name])).all():
            return empty
    table.warn(
        "Some ids are cut short with a +, so steps were told from jobs by their names and times. To be sure, run "
        "sacct with --allocations or --parsable2."
    )
    names = text(table, "JobName")
    starts = text(table, "Start")
    steps = (names.isin(_STEP_NAMES) | ids.str.contains(".", regex=False)).to_numpy(copy=True)
    # A step is listed below its job, starts as it is submitted, and is named after its program.
    at_once = (text(table, "Submit", "Start") == starts) & starts.str.contains(r"\d")
    job_id = ""
    job_name = ""
    for row, (row_id, name, is_at_once) in enumerate(zip(ids, names, at_once, strict=True)):
        shares_id = row_id.endswith("+") and job_id.startswith(row_id[:-1])
        steps[row] |= shares_id and is_at_once and (not name or name != job_name)
        if not steps[row]:
            job_id = row_id
            job_name = name
    return steps
