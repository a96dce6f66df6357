"""Reads GitHub issues: REST or GraphQL pages, ``gh issue list --json``, or a CSV of these."""

import numpy as np
import pandas as pd

from dgst.logs.formats.columns import lift, text
from dgst.logs.formats.layout import FormatLayout
from dgst.logs.options import Options
from dgst.logs.table import Table, concatenate, is_missing, key
from dgst.logs.values.numbers import parse_numbers
from dgst.logs.values.times import parse_times
from dgst.utils.text import TEXT

_REPOSITORY = ("repository_url", "repository.nameWithOwner", "repository.full_name", "repository", "repo", "repo_name")
_EDGE = "node."  # the wrapper of each issue among GraphQL's edges


def recognise(table: Table) -> bool:
    return all(table.find(name, _EDGE + name) for name in ("number", "created_at", "closed_at"))


def adapt(tables: list[Table]) -> tuple[Table, FormatLayout]:
    for part in tables:
        lift(part, _EDGE)
    table = concatenate(tables)
    created = table.require("created_at", "arrival")
    closed = table.require("closed_at", "departure")
    table.drop(table.left_out, "pull request", _pull_requests(table))
    repository = _repositories(table)
    if repository is not None:
        table.frame["repository"] = repository
    updated = _instants(table, "updated_at")
    # Pages overlap when issues arrive during a download. The copy that was updated last is the one to keep.
    identity = pd.DataFrame({"number": text(table, "number"), "created": text(table, created), "in": repository})
    order = np.lexsort((~is_missing(table.frame[closed]), np.nan_to_num(updated)))
    table.drop(table.left_out, "repeated issue", identity.iloc[order].duplicated(keep="last").sort_index().to_numpy())
    state = text(table, "state").str.lower()
    unclosed = is_missing(table.frame[closed])
    if (reopened := (state == "open").to_numpy() & ~unclosed).any():
        table.frame[closed] = table.frame[closed].mask(reopened)
        table.note(f"{reopened.sum():,} issues were closed and then reopened. They count as open.")
    options = Options(
        arrival=created, departure=closed, id=table.find("number"), group=None if repository is None else "repository"
    )
    unusable = {"closed at an unknown time": (state == "closed").to_numpy() & unclosed}
    return table, FormatLayout(defaults=options, unusable=unusable, until=np.fmax.reduce(updated, initial=np.nan))


def _instants(table: Table, name: str) -> np.ndarray:
    """Return the column in UTC, where it is written as GitHub does; else NaN."""
    times = parse_times(text(table, name))
    return times.wall["any"] - times.offset if "any" in times.wall else np.full(len(table), np.nan)


def _pull_requests(table: Table) -> np.ndarray:
    is_pull = text(table, "html_url", "url").str.contains(r"/pulls?/\d+$").to_numpy()
    is_pull = is_pull | text(table, "__typename").eq("PullRequest").to_numpy()
    is_pull = is_pull | text(table, "array").str.endswith("pullRequests").to_numpy()
    for name in table.columns:
        if key(name.split(".")[0]) in ("pullrequest", "ispullrequest", "pullrequesturl", "ispr"):
            values = text(table, name)
            is_pull = is_pull | (~is_missing(values) & ~values.str.lower().isin(["false", "0", "no"]).to_numpy())
    return is_pull


def _repositories(table: Table) -> pd.Series | None:
    for name in (*_REPOSITORY, "html_url", "url"):
        values = text(table, name)
        if "url" in name:
            values = values.str.extract(r"^\w+://[^/]+/(?:api/v3/)?(?:repos/)?([^/]+/[^/]+)", expand=False).fillna("")
        if len(values) and (values != "").all():
            return values
    if len(table.names) == 1:
        return None
    # Within one repository, numbers rise with time.
    order = pd.DataFrame({"number": parse_numbers(text(table, "number")), "time": _instants(table, "created_at")})
    if not order.corr("spearman").iloc[0, 1] < 0.995:
        return None
    table.note("The files' issue numbers do not form one series, so each file was taken as a repository.")
    return pd.Series(np.array(table.names)[table.files], dtype=TEXT)
