"""Describes a log in words: how it was read, what it holds, and which columns could help or mislead."""

import numpy as np
import pandas as pd

from dgst.logs.customers import CASE, KIND_OF_OPTION, MADE_UP, SERVER, STATION, Customers
from dgst.logs.options import list_override, override
from dgst.logs.roles.content import content, sample_rows
from dgst.logs.roles.names import meaning
from dgst.logs.rows.covariates import holds_lists
from dgst.logs.table import Table, is_missing, key, words
from dgst.logs.values.numbers import parse_numbers
from dgst.utils.occupancy import number_present

_SAMPLE = 20_000
_LABEL_WORDS = {"id", "code", "type", "zone", "class", "category", "user", "zip", "station", "priority", "queue"}
# Words for what is only settled when the customer has left.
_AFTERWARDS = set(
    "status state outcome result resolution fare tip total tolls payment score surcharge extra kwh comment comments "
    "view views".split()
)


def facts(log: Customers) -> list[tuple[str, str]]:
    if log.interval:
        return _interval_facts(log, log.interval)
    reading = log.reading
    clock = log.clock
    count = len(log)
    finished = log.duration[~log.is_open & ~log.is_lost]
    aside = sum(entry["count"] for entry in reading.set_aside.values())
    ticks = [clock.length(tick) if tick > 1e-5 else "continuous" for tick in (log.arrival_tick, log.duration_tick)]
    rows = [
        ("source", f"{reading.source} (format: {reading.format})"),
        ("rows", f"{reading.rows:,} customers, {reading.rows - aside:,} kept, {aside:,} set aside"),
        ("roles", ", ".join(f"{role} = {name!r}" for role, name in reading.roles.items())),
        ("span", log.span_text + (f" ({clock.timezone})" if clock.timezone else "")),
        ("observed until", clock.moment(log.until)),
        ("resolution", f"arrivals {ticks[0]}, durations {ticks[1]}"),
        ("ties", f"{np.mean(log.gap == 0):.1%} arrive with the one before; {np.sum(finished == 0):,} zero durations"),
        ("open", f"{count - len(finished):,} ({1 - len(finished) / count:.1%})"),
        ("lost", _lost(log)),
        ("duration quantiles", _quantiles(finished, log)),
        ("wait quantiles", _quantiles(log.rows["wait"].dropna().to_numpy(), log) if "wait" in log.rows else ""),
        ("groups", f"{len(np.unique(log.group)):,}" if "group" in log.rows else ""),
        ("covariates", ", ".join(f"{name} ({kind})" for name, kind in log.kinds.items()) or "none"),
    ]
    if log.is_network:
        cases, stations = (log.rows[name].nunique() for name in (CASE, STATION))
        rows[1] = ("rows", f"{rows[1][1].replace('customers', 'visits')}; {cases:,} cases at {stations:,} stations")
    if log.abandoned is not None:
        rows.insert(2, ("abandoned", f"{reading.abandoned:,} of those set aside left unserved, and count as demand"))
    if not log.has_durations:
        arrivals_alone = {
            "resolution": f"arrivals {ticks[0]}",
            "ties": f"{np.mean(log.gap == 0):.1%} arrive with the one before",
        }
        arrivals_alone |= {"open": "", "duration quantiles": ""}
        rows = [(name, arrivals_alone.get(name, text)) for name, text in rows]
    if reading.roles.get("arrival") == MADE_UP:
        rows = [(name, text) for name, text in rows if name not in ("span", "observed until", "resolution", "ties")]
    return [(name, text) for name, text in rows if text]


def station_facts(log: Customers) -> list[list[str]]:
    """Tabulate a network's stations, with a header. Unnamed servers show in how many are busy when a wait ends."""
    rows = [["station", "visits", "mean wait", "waited", "mean duration", "servers"]]
    for name, places in log.rows.groupby(STATION, observed=True).indices.items():
        visits = log.take(places)
        waits = visits.rows["wait"].dropna()
        done = visits.take(np.flatnonzero(~visits.is_open & ~visits.is_lost))
        after_waits = done.start[done.start > done.arrival] + done.duration_tick / 2
        busy = number_present(done.start, done.departure, after_waits)
        servers = f"about {np.median(busy):.0f}" if len(busy) else "nobody waited"
        if SERVER in visits.rows and visits.rows[SERVER].notna().any():
            servers = f"{visits.rows[SERVER].nunique():,} named"
        mean_wait = log.clock.length(waits.mean())
        mean_duration = log.clock.length(pd.Series(done.duration).mean())
        rows.append([str(name), f"{len(visits):,}", mean_wait, f"{(waits > 0).mean():.0%}", mean_duration, servers])
    return rows


def _interval_facts(log: Customers, interval: float) -> list[tuple[str, str]]:
    """Describe an interval report by its totals and means, since the times of its single customers are made up."""
    reading = log.reading
    clock = log.clock
    abandoned = 0 if log.abandoned is None else len(log.abandoned)
    offered = len(log) + abandoned
    calls = f"{offered:,} offered"
    if log.abandoned is not None:
        calls += f": {len(log):,} served, {abandoned:,} abandoned ({abandoned / offered:.1%})"
    rows = [
        ("source", f"{reading.source} (format: {reading.format})"),
        ("customers", calls),
        ("intervals", clock.length(interval)),
        ("roles", ", ".join(f"{role} = {name!r}" for role, name in reading.roles.items())),
        ("span", log.span_text + (f" ({clock.timezone})" if clock.timezone else "")),
        ("mean duration", clock.length(log.rows["duration"].mean()) if log.has_durations else ""),
        ("groups", f"{len(np.unique(log.group)):,}" if "group" in log.rows else ""),
        ("covariates", ", ".join(f"{name} ({kind})" for name, kind in log.kinds.items())),
    ]
    return [(name, text) for name, text in rows if text]


def _lost(log: Customers) -> str:
    count = int(log.is_lost.sum())
    return f"{count:,} of the open rows are taken to have left, with no departure recorded" if count else ""


def _quantiles(values: np.ndarray, log: Customers) -> str:
    if not len(values):
        return "none has finished"
    levels = {"min": 0, "10%": 0.1, "median": 0.5, "90%": 0.9, "99%": 0.99, "max": 1}
    quantiles = dict(zip(levels, np.quantile(values, list(levels.values())), strict=True))
    exact = f" ({quantiles['median']:,.0f} s)" if log.clock.seconds and quantiles["median"] >= 60 else ""
    return ", ".join(
        f"{name} {log.clock.length(value)}{exact if name == 'median' else ''}" for name, value in quantiles.items()
    )


def removals(log: Customers) -> list[tuple[str, str]]:
    """Return a heading and a line for each reason why rows were set aside or left out."""
    lines = []
    for heading, counts in (("set aside", log.reading.set_aside), ("left out", log.reading.left_out)):
        for reason, entry in counts.items():
            examples = ", ".join(entry["examples"]) + (", ..." if entry["count"] > 5 else "")
            lines.append((heading, f"{entry['count']:,} × {reason}: {examples}"))
    return lines


class Advice:
    """Advice on covariates, from what a sample of the table's other columns says about the duration.

    Attributes:
        warnings: For each covariate in use that seems to give the duration away, a sentence.
        avoid: The unused columns that do, with the reason.
        suggestion: The overrides that would add the promising ones.
    """

    def __init__(self, log: Customers, table: Table, unused: bool = True) -> None:
        step = len(log) // _SAMPLE + 1
        self._duration = pd.Series(log.duration[::step]).mask(log.is_lost[::step]).rank(pct=True)
        self._open = pd.Series(log.is_listed_open[::step], dtype=float)
        self.warnings: list[str] = []
        self.avoid: dict[str, str] = {}
        kinds = {name: kind for name, kind in log.kinds.items() if not log.is_network or name != STATION}
        used = {key(name): kind for name, kind in kinds.items()}
        promising: list[tuple[float, str, str]] = []
        for name in table.columns if log.has_durations and not log.interval else []:
            if name.startswith("("):  # a reader's own
                continue
            if key(name) not in used and (name in log.reading.roles.values() or not unused):
                continue
            column = table.frame[name].take(log.rows.index[::step]).reset_index(drop=True)
            kind = used.get(key(name)) or _kind(name, column)
            if kind is None or (key(name) not in used and _is_offered(log, name, "start", "wait", "group")):
                continue
            strength, reason = self._weigh(name, column, kind)
            if _is_offered(log, name, "duration"):
                reason = "it is a part of the stay"
            if name in table.outcomes:
                reason = "it comes from the case's last row"
            if key(name) in table.foreknown:
                reason = ""
            if key(name) in used:
                if reason:
                    self.warnings.append(
                        f"The covariate {name!r} may give away the duration: {reason}. Unless it is known at "
                        "arrival, the scores will be too good to be true."
                    )
            elif reason:
                self.avoid[name] = reason
            elif strength > 0.005 or kind == "tags":
                promising.append((strength, name, kind))
        best = [(name, kind) for _, name, kind in sorted(promising, reverse=True)[:6]]
        overrides = []
        for option, wanted in KIND_OF_OPTION.items():
            if best and (names := [name for name, kind in [*kinds.items(), *best] if kind == wanted]):
                overrides.append(list_override(option, names))
        self.suggestion = " ".join(overrides)

    def _weigh(self, name: str, column: pd.Series, kind: str) -> tuple[float, str]:
        """Return the share of the variance of duration ranks that the column explains, and why to avoid it."""
        strength = self._explained(column, self._duration)
        if kind == "numeric":
            numbers = pd.Series(_numbers(column)).rank(pct=True)
            both = numbers.notna() & self._duration.notna()
            varies = numbers[both].nunique() > 1 and self._duration[both].nunique() > 1
            correlation = numbers.corr(self._duration) if varies and both.sum() >= 10 else 0.0
            strength = max(correlation**2 - 4 / max(both.sum(), 1), self._explained(numbers // 0.1, self._duration))
            if abs(correlation) > 0.8:
                return strength, f"its rank correlation with the duration is {correlation:.2f}"
        telling = column if kind != "numeric" else pd.Series(is_missing(column))
        if self._open.sum() >= 5 and self._explained(telling, self._open) > 0.9:
            return strength, "it tells which rows are still open"
        if strength > 0.98:
            return strength, f"it explains {strength:.0%} of the duration"
        if meaning(name) in ("departure", "duration") and "drop" not in key(name) and "requested" not in key(name):
            return strength, "its name suggests the end of service"
        return strength, "its name suggests an outcome" if set(words(name)) & _AFTERWARDS else ""

    @staticmethod
    def _explained(labels: pd.Series, values: pd.Series) -> float:
        """Return the share of variance that labels explain, adjusted for their number so that an id explains none."""
        known = values.notna()
        groups = values[known].groupby(labels[known], dropna=False)
        spare = known.sum() - groups.ngroups
        if spare < 10 or not values.var() > 0:
            return 0.0
        return float(1 - ((values[known] - groups.transform("mean")) ** 2).sum() / spare / values.var())


def _is_offered(log: Customers, name: str, *roles: str) -> bool:
    """Whether a note offers the column for one of these roles."""
    return any(f"{override(role, name)} " in f"{note} " for note in log.reading.notes for role in roles)


def _numbers(column: pd.Series) -> np.ndarray:
    return max((parse_numbers(column, mark) for mark in ".,"), key=lambda numbers: np.isfinite(numbers).sum())


def _kind(name: str, column: pd.Series) -> str | None:
    holds = content(column, sample_rows(column))
    distinct = column.nunique()
    if holds not in ("number", "text") or distinct < 2:
        return None
    if holds_lists(column):
        return "tags"
    if holds == "number" and not set(words(name)) & _LABEL_WORDS:
        return "numeric"
    return "categorical" if distinct <= len(column) / 4 else None


def inference_offer(log: Customers) -> str | None:
    """Return a sentence on how the durations of a log that has none could be learned."""
    if log.has_durations:
        return None
    if log.interval is not None:
        return "`dgst train` can learn stays from a census: add observed=FILE, with the columns `time` and `present`."
    counts = "observed=FILE, with the columns `time` and `present`, or with each `exit`"
    if "wait" in log.rows:
        return f"`dgst train` can learn durations from these waits: add servers=N or servers=ROSTER. Or add {counts}."
    return f"`dgst train` can learn durations through the queue: add {counts}. Or name the waits, and add servers=N."
