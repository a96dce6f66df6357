"""What Slurm's ``sacct`` prints, in columns or with ``--parsable``."""

from dgst.logs.formats.layout import Layout
from dgst.logs.options import Options
from dgst.logs.table import Table, as_text, concatenate, holds_any

_JOB = ("JobID", "JobIDRaw")


def recognise(table: Table) -> bool:
    names = set(table.columns)
    return bool(names & set(_JOB)) and (names >= {"Submit", "Start", "End"} or names >= {"Start", "Elapsed", "State"})


def adapt(tables: list[Table]) -> tuple[Table, Layout]:
    table = concatenate(tables)
    job = next(name for name in _JOB if name in table.frame)
    ids = as_text(table.frame[job]).str.strip()
    parents = ids.str.replace(r"\..*", "", regex=True)
    table.drop(table.left_out, "step of a job", ((parents != ids) & parents.isin(ids.dropna())).to_numpy())
    frame = table.frame
    if "Elapsed" in frame and "State" in frame:  # it counts while a job runs
        frame["Elapsed"] = frame["Elapsed"].mask(holds_any(frame["State"], ["RUNNING", "PENDING", "SUSPENDED"]))
    options = Options(
        arrival="Submit" if "Submit" in frame else "Start",
        start="Start" if "Submit" in frame else None,
        departure="End" if "End" in frame else None,
        duration=None if "End" in frame else "Elapsed",
        id=job,
        still_open=["Unknown"],
    )
    return table, Layout(defaults=options)
