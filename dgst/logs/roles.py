"""Which column plays which role. A guess is made only when there is one sensible answer."""

import numpy as np
import pandas as pd

from dgst.errors import InputError
from dgst.logs.options import ROLES, Options, override
from dgst.logs.table import Table, is_missing, is_text, key, words
from dgst.logs.timeline import looks_numeric
from dgst.logs.values.durations import UNITS, parse_length, unit_in_name
from dgst.logs.values.numbers import parse_numbers
from dgst.logs.values.numeric_times import DESCRIPTIONS, numeric_format
from dgst.logs.values.times import Times, parse_times

# The first meaning whose words appear in a name wins.
_MEANINGS = {
    "decoy": "due updated update modified scheduled sched expected planned estimated deadline birth dob last "
    "sla target exported promised id count number code station location fee cost price amount",
    "departure": "departure departed depart closed close closing end ended ending finish finished completed complete "
    "completion resolved resolution solved dropoff drop exit exited left leave discharge discharged checkout out done "
    "stop stopped plugout delivered returned return hangup disconnect endtime stoptime enddate outtime ende fin",
    "arrival": "arrival arrivals arrived arrive created creation create opened open submitted submit submission "
    "received requested request pickup entered entry reported queued enqueued admitted admission admit checkin in "
    "posted asked plugin logged ordered raised registered intime ankunft eingang",
    "start": "start started starting begin began starttime startdate answered beginn début inicio",
    "wait": "wait waiting waited queue queueing",
    "duration": "duration durations elapsed length service handle handling talk processing runtime run latency "
    "stay los turnaround tripduration took spent dauer durée duración",
}
_ID_WORDS = {"id", "key", "number", "no", "nr", "ticket", "ref", "reference", "uuid", "customer", "case", "job"}
_GENERIC = {"date", "time", "day", "at", "of", "clock", "hour", "tm", "dt"}


def meaning(name: str) -> str | None:
    parts = set(words(name))
    if parts & {"duration", "elapsed"} and not parts & {"wait", "waiting", "queue", *_MEANINGS["decoy"].split()}:
        return "duration"
    found = next((each for each, spellings in _MEANINGS.items() if parts & set(spellings.split())), None)
    if (
        found not in ("decoy", "wait")
        and parts & {"seconds", "minutes", "hours", "days"}
        and parts & {"in", "to", "open"}
    ):
        return "duration" if not parts & {"arrival", "departure", "start", "end"} else found
    return found or ("duration" if unit_in_name(name) and parts & {"time", *UNITS} >= parts - {"charge"} else None)


def content(column: pd.Series) -> str:
    """What a sample of the column holds: moment, date, clock, length, number, empty or text."""
    sample = column.iloc[:: len(column) // 300 + 1]
    if is_missing(sample).all():
        sample = column[~is_missing(column)].head(300)
    sample = sample[~is_missing(sample)]
    if not len(sample):
        return "empty"
    if sample.dtype.kind == "m":
        return "length"
    if looks_numeric(sample):
        numbers = np.fmax(parse_numbers(sample, "."), parse_numbers(sample, ",") if is_text(sample) else np.nan)
        if is_text(sample) and not np.isnan(plain := parse_numbers(sample, ".")).any():
            numbers = plain
        form = numeric_format(str(column.name), numbers)
        name = set(words(str(column.name)))
        timely = meaning(str(column.name)) in ("arrival", "start", "departure") or name & {*_GENERIC, "timestamp", "ts"}
        if "date" in name and (form in ("digits", "excel") or numbers.min() > 55_000) and numbers.max() < 1e8:
            return "date" if (numbers % 1 == 0).all() else "moment"
        return "moment" if form in DESCRIPTIONS and timely else "number"
    times = parse_times(sample)
    if times.readable.mean() > 0.3:
        if times.clock_only:
            return "length" if meaning(str(column.name)) in ("duration", "wait") else "clock"
        return "date" if times.date_only else "moment"
    lengths = [
        not np.isnan(parse_length(text[:200])) or text.replace(":", "", 1).isdigit() for text in sample.astype(str)
    ]
    return "length" if np.mean(lengths) > 0.5 else "text"


def assign(table: Table, options: Options, known: bool, new_customers: bool) -> dict[str, str]:
    """The column behind each role.

    Args:
        known: Whether ``options`` already hold a known format's roles, so that nothing more is guessed.
        new_customers: Whether a table with no departure or duration is welcome.
    """
    roles = {role: table.require(name, role) for role in ROLES if (name := getattr(options, role))}
    if not known:
        given = dict(roles)
        _Guess(table, roles, options).run(new_customers)
        if guessed := [f"{role} = {name!r}" for role, name in roles.items() if role not in given]:
            table.note(f"Guessed from names and values: {', '.join(guessed)}.")
        for role, name in roles.items():
            table.require(name, role)
    timed = [roles[role] for role in ("arrival", "start", "departure", "duration", "wait") if role in roles]
    if len(set(timed)) < len(timed):
        raise InputError(f"One column cannot play two roles: {', '.join(f'{k} = {v!r}' for k, v in roles.items())}.")
    return roles


class _Guess:
    def __init__(self, table: Table, roles: dict[str, str], options: Options) -> None:
        self.table, self.roles, self.options = table, roles, options
        self.holds = {name: content(table.frame[name]) for name in table.columns}
        if options.time_format and "%" in options.time_format:
            for name in self._holding("text", "number", "length"):
                if parse_times(table.frame[name].head(300), options.time_format).readable.any():
                    self.holds[name] = "moment"
        dates = self._holding("date")
        self.dates = {name: date for name in self._holding("clock") if (date := _date_of(name, dates))}

    def run(self, new_customers: bool) -> None:
        roles = self.roles
        all_given = "arrival" in roles and bool({"departure", "duration"} & set(roles))
        if "arrival" not in roles:
            roles["arrival"] = self._arrival()
        if not {"departure", "duration"} & set(roles):
            self._ending(new_customers)
        if not all_given and not {"start", "wait"} & set(roles):
            self._waiting()
        for role in ("arrival", "start", "departure"):
            if self.holds.get(roles.get(role, "")) == "clock":
                self._date(role)
        # Numbers beside a column of dates start again each day, so they must not pass for a running clock.
        dates = [name for name in self._holding("date") if meaning(name) in (None, "arrival", "start")]
        if self.holds[roles["arrival"]] == "number" and dates and not self.options.time_format:
            roles.setdefault("date", dates[0])
        if "id" not in roles and (names := [name for name in self._free() if self._is_id(name)]):
            roles["id"] = names[0]

    def _free(self) -> list[str]:
        return [name for name in self.holds if name not in self.roles.values()]

    def _holding(self, *kinds: str) -> list[str]:
        return [name for name in self._free() if self.holds[name] in kinds]

    def _times(self) -> list[str]:
        """Columns that could be times of the kind that the arrivals are. Numbers count only where no dates do."""
        clocks = self._holding("clock")
        dates = [name for name in self._holding("date") if name not in self.dates.values()]
        if clocks or self.holds.get(self.roles.get("arrival", "")) == "clock":
            dates = [name for name in dates if meaning(name) == "departure"]
        dated = [name for name in self._free() if name in dates or name in clocks or self.holds[name] == "moment"]
        if "arrival" in self.roles:
            return self._holding("number") if self.holds[self.roles["arrival"]] == "number" else dated
        meant = [name for name in dated if self.holds[name] != "date" or meaning(name) in ("arrival", "start")]
        numbered = [name for name in self._holding("number") if meaning(name) in ("arrival", "start")]
        return dated if meant or (dated and not numbered) else self._holding("number")

    def _arrival(self) -> str:
        times = self._times()
        for wanted in ("arrival", "start"):
            if named := [name for name in times if meaning(name) == wanted]:
                return self._only("arrival", named)
        unnamed = [name for name in times if meaning(name) is None and self.holds[name] != "number"]
        unnamed = unnamed or [name for name in times if key(name) in ("time", "t", "timestamp")]
        if len(unnamed) == len(times) == 2:
            unnamed = [first for first, second in (unnamed, unnamed[::-1]) if self._precedes(first, second)] or unnamed
        return self._only("arrival", unnamed, times)

    def _ending(self, new_customers: bool) -> None:
        times = self._times()
        named = [name for name in times if meaning(name) == "departure"]
        named = named or [name for name in self._holding("empty") if meaning(name) == "departure"]
        lengths = [name for name in self._holding("number", "length") if meaning(name) == "duration"]
        lengths = lengths or [name for name in self._holding("length") if meaning(name) is None]
        if not named and not lengths:
            lengths = [name for name in self._holding("empty") if meaning(name) == "duration"]
        # A departure known only to the day is coarser than a duration beside it.
        coarse = [self.holds[name] for name in named] in (["date"], ["empty"]) and len(lengths) == 1
        if named and not coarse:
            self.roles["departure"] = self._only("departure", named)
        elif lengths:
            self.roles["duration"] = self._only("duration", lengths)
        elif len(times) == 1 and meaning(times[0]) is None and self._precedes(self.roles["arrival"], times[0]):
            self.roles["departure"] = times[0]
        elif not new_customers:
            choices = [override("departure", name) for name in times]
            choices += [override("duration", name) for name in self._holding("number", "length")]
            raise self._undecided("`departure` or the `duration`", choices)

    def _waiting(self) -> None:
        arrival = self.roles["arrival"]
        starts = [name for name in self._times() if meaning(name) == "start"]
        waits = [
            name
            for name in self._holding("number", "length")
            if set(words(name)) - {"time", *UNITS} in ({"wait"}, {"waiting"})
        ]
        if len(starts) == 1 and meaning(arrival) == "arrival" and self._precedes(arrival, starts[0], clocks=True):
            self.roles["start"] = starts[0]
        elif len(waits) == 1 and (
            self.holds[waits[0]] == "length"
            or self.holds[arrival] == "number"
            or (arrival, waits[0]) == ("arrival", "wait")
            or unit_in_name(waits[0])
            or self.options.unit
        ):
            self.roles["wait"] = waits[0]
        elif starts or waits:
            role, name = ("start", starts[0]) if starts else ("wait", waits[0])
            self.table.note(f"{name!r} was not used. If it marks the end of a wait, add {override(role, name)}")

    def _date(self, role: str) -> None:
        date = self.dates.get(self.roles[role])
        if role != "arrival":
            if date and date != self.roles.get("date"):
                self.roles[f"{role}_date"] = date
        elif "date" not in self.roles and (dates := [date] if date else self._holding("date")):
            self.roles["date"] = self._only("date", [name for name in dates if meaning(name) != "decoy"], dates)

    def _precedes(self, first: str, second: str, clocks: bool = False) -> bool:
        rows = self.table.frame.iloc[:: len(self.table) // 300 + 1]
        if self.holds[first] == "clock" or self.holds[second] == "clock":
            return clocks
        if looks_numeric(rows[first]):
            pair = [Times({"any": parse_numbers(rows[name], self.options.decimal)}) for name in (first, second)]
        else:
            pair = [parse_times(rows[name]) for name in (first, second)]
        stays = [pair[1].under(order) - pair[0].under(order) for order in ("day_first", "month_first")]
        stay = max(stays, key=lambda each: (each >= 0).sum())
        return bool((stay > 0).any() and (stay < 0).sum() <= 0.05 * (stay >= 0).sum())

    def _is_id(self, name: str) -> bool:
        parts, sample = words(name), self.table.frame[name].head(5000)
        named = bool(parts) and parts[-1] in _ID_WORDS and self.holds[name] in ("number", "text")
        return named and sample.nunique() >= 0.98 * len(sample)

    def _only(self, role: str, names: list[str], others: list[str] | None = None) -> str:
        if len(names) != 1:
            raise self._undecided(f"`{role}`", [override(role, name) for name in names or others or []])
        return names[0]

    def _undecided(self, what: str, choices: list[str]) -> InputError:
        start = f"Cannot tell which column of {self.table.source} is the {what}."
        if choices:
            return InputError("\n  ".join([f"{start} Add one of:", *choices[:20]]))
        listed = ", ".join(map(repr, self.table.columns[:60]))
        return InputError(
            f"{start} No other column holds times; `time_format` takes an unusual form. Columns: {listed}."
        )


def _date_of(clock: str, dates: list[str]) -> str | None:
    """The date column named like this column of clock times, as "End Date" is like "End Time"."""
    alike = [date for date in dates if set(words(date)) - _GENERIC == set(words(clock)) - _GENERIC]
    alike = alike or [date for date in dates if meaning(date) == meaning(clock) is not None]
    return alike[0] if len(alike) == 1 else None
