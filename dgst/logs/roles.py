"""Which column plays which role. A guess is made only when there is one sensible answer."""

import numpy as np
import pandas as pd

from dgst.errors import InputError
from dgst.logs.clock import DAY, MINUTE, tick_of
from dgst.logs.content import SAMPLE_ROWS, content, sample_rows
from dgst.logs.names import ID_WORDS, is_wait, may_be_length, meaning, stem
from dgst.logs.options import LISTS, NO_DURATION, ROLES, Options, override
from dgst.logs.table import Table, is_missing, key, words
from dgst.logs.timeline import MOMENTS, looks_numeric
from dgst.logs.values.durations import unit_in_name, unit_size
from dgst.logs.values.numbers import parse_numbers
from dgst.logs.values.numeric_times import clock_numbers
from dgst.logs.values.times import Times, parse_times

_ROUNDED_TICK = 5 * MINUTE  # times this coarse were rounded on purpose
_AGREEING_SHARE = 0.9  # of rows in which a duration must match the rounded times
_OUT_OF_ORDER = 0.05  # rows in the wrong order for each in the right one, since real logs have errors
_ID_ROWS = 5000
_ID_DISTINCT_SHARE = 0.98  # below 1, since exports repeat a few rows


def assign(table: Table, options: Options, known: bool, new_customers: bool) -> dict[str, str]:
    """The column behind each role.

    Args:
        known: Whether ``options`` already hold a known format's roles, so that nothing more is guessed.
        new_customers: Whether a table with no departure or duration is welcome.
    """
    named = {role: name for role in ROLES if (name := getattr(options, role))}
    is_alone = named.get("duration", "").lower() == NO_DURATION and not table.find(NO_DURATION)
    if is_alone:
        del named["duration"]
    roles = {role: table.require(name, role) for role, name in named.items()}
    if not known:
        given = dict(roles)
        _Guess(table, roles, options).run(new_customers, is_alone)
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
        self.table = table
        self.roles = roles
        self.options = options
        self.sample = sample_rows(table.frame)
        self.holds = {name: content(table.frame[name], self.sample[name]) for name in table.columns}
        if options.time_format and "%" in options.time_format:
            for name in self._holding("text", "number", "length"):
                if parse_times(table.frame[name].head(SAMPLE_ROWS), options.time_format).readable.any():
                    self.holds[name] = "moment"
        self._join_calendar()
        self.dates = self._pair_dates()

    def _join_calendar(self) -> None:
        """Make the dates for clock times out of columns for year, month and day."""
        parts = {part: name for part in ("year", "month", "day") if (name := self.table.find(part))}
        if len(parts) == 3 and self._holding("clock") and not self._holding("date"):
            numbers = {part: parse_numbers(self.table.frame[name], ".") for part, name in parts.items()}
            name = "-".join(parts.values())
            self.table.frame[name] = pd.to_datetime(pd.DataFrame(numbers), errors="coerce")
            self.sample[name] = self.table.frame[name].loc[self.sample.index]
            self.holds[name] = content(self.table.frame[name], self.sample[name])

    def _pair_dates(self) -> dict[str, str]:
        """For each column of clock times, its own column of dates: one named like it, or the one before it."""
        dates = [name for name, holds in self.holds.items() if holds == "date"]
        stems = {stem(date) for date in dates} - {""}
        for name, holds in self.holds.items():
            if holds == "number" and stem(name) in stems and "time" in key(name) and not self.options.time_format:
                self.holds[name] = "clock" if clock_numbers(parse_numbers(self.sample[name], ".")) else holds
        clocks = [name for name, holds in self.holds.items() if holds == "clock"]
        before = dict(zip(self.table.columns[1:], self.table.columns, strict=False))
        in_pairs = len(clocks) > 1 and all(before.get(clock) in dates for clock in clocks)
        paired = {clock: _date_of(clock, dates) or (before[clock] if in_pairs else None) for clock in clocks}
        return {clock: date for clock, date in paired.items() if date}

    def run(self, new_customers: bool, is_alone: bool) -> None:
        roles = self.roles
        all_given = "arrival" in roles and bool({"departure", "duration"} & set(roles))
        if "arrival" not in roles:
            roles["arrival"] = self._arrival()
        if not is_alone and not {"departure", "duration"} & set(roles):
            self._ending(new_customers)
        has_ending = new_customers or bool({"departure", "duration"} & set(roles))
        if has_ending and not all_given and not {"start", "wait"} & set(roles):
            self._waiting()
        if not self.options.arrival:
            self._warn_of_earlier_times()
        for role in (role for role in MOMENTS if role in roles):
            if self.holds[roles[role]] == "clock":
                self._date(role)
            elif clocks := [clock for clock in self._free() if self.dates.get(clock) == roles[role]]:
                self.table.warn(f"{roles[role]!r} has no time of day. For that, use {override(role, clocks[0])}")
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
        numbered = [name for name in self._holding("number") if meaning(name) in ("arrival", "gap", "start")]
        return dated if meant or (dated and not numbered) else self._holding("number")

    def _arrival(self) -> str:
        times = self._times()
        # A moment named for the queue is when the customer joined it.
        for wanted in ("arrival", "wait", "gap", "start"):
            named = [name for name in times if meaning(name) == wanted]
            if wanted == "wait":
                named = [name for name in named if self.holds[name] == "moment" and "queue" in key(name)]
            if named:
                plain = [name for name in named if "answer" not in key(name)]
                return self._only("arrival", plain or named)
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
        taken = [name for name in self._free() if may_be_length(name) and self._is_length(name)]
        named = [name for name in named if name not in taken]
        lengths = [*lengths, *(set(taken) - set(lengths))]
        lengths = lengths or [name for name in self._holding("length") if meaning(name) is None]
        if not named and not lengths:
            lengths = [name for name in self._holding("empty") if meaning(name) == "duration"]
        # A departure known only to the day is coarser than a duration beside it.
        coarse = [self.holds[name] for name in named] in (["date"], ["empty"]) and len(lengths) == 1
        if named and not coarse:
            self.roles["departure"] = self._only("departure", named)
            self._prefer_exact_duration()
        elif lengths:
            self.roles["duration"] = self._only("duration", lengths)
        elif len(times) == 1 and meaning(times[0]) is None and self._precedes(self.roles["arrival"], times[0]):
            self.roles["departure"] = times[0]
        elif not new_customers:
            self._without_ending(times)

    def _without_ending(self, times: list[str]) -> None:
        """The arrivals are read alone only if no other column could well be their end."""
        listed = {key(name) for kind in LISTS for name in getattr(self.options, kind) or []}
        others = [name for name in self._free() if key(name) not in listed and not self._is_id(name)]
        times = [name for name in times if name in others]
        lengths = [
            name for name in self._holding("number", "length", "clock") if name in others and meaning(name) != "decoy"
        ]
        unread = [name for name in others if meaning(name) in ("departure", "duration")]
        # Whoever names the arrival and nothing else, in a table with no other times, has only covariates besides.
        are_covariates = self.options.arrival and all(self.holds[name] == "number" for name in [*times, *lengths])
        if unread or ((times or lengths) and not are_covariates):
            choices = [override("departure", name) for name in times] + [override("duration", name) for name in lengths]
            alone = [f"{override('duration', NO_DURATION)}  (for the arrivals alone)"] if choices else []
            raise self._undecided("`departure` or the `duration`", choices[:19] + alone)
        say = self.table.warn if lengths else self.table.note
        hint = f" If {lengths[0]!r} is one, add {override('duration', lengths[0])}" if lengths else ""
        say(f"No column gives a departure or a duration, so this is a log of arrivals alone.{hint}")

    def _is_length(self, name: str) -> bool:
        """Times of day follow those of the arrivals. Lengths written the same way do not."""
        arrival = self.roles["arrival"]
        if self.holds[name] != "clock" or name in self.dates:
            return self.holds[name] == "length" or self.holds[name] == "number" != self.holds[arrival]
        clock = self._seconds(name)
        return bool(pd.Series((clock - self._seconds(arrival)) % DAY).median() > pd.Series(clock).median())

    def _seconds(self, name: str) -> np.ndarray:
        """A sample of a column of times, in whichever day order reads more of it."""
        return min(parse_times(self.sample[name]).wall.values(), key=lambda wall: np.isnan(wall).sum())

    def _prefer_exact_duration(self) -> None:
        """Where the times are rounded, as for privacy, a duration that agrees with them is better."""
        pair = [self.roles[role] for role in ("arrival", "departure")]
        if any(self.holds[name] != "moment" for name in pair):
            return
        stays = self._seconds(pair[1]) - self._seconds(pair[0])
        if (tick := tick_of(stays, True)) < _ROUNDED_TICK:
            return
        for name in self._holding("number"):
            lengths = parse_numbers(self.sample[name], self.options.decimal or ".") * (
                unit_size(unit_in_name(name)) or 0
            )
            if (
                lengths.any()
                and np.mean(np.abs(lengths - stays) <= tick) > _AGREEING_SHARE
                and tick_of(lengths, True) < tick
            ):
                self.roles["duration"] = name
                self.table.note(f"The times in {self.roles.pop('departure')!r} are rounded, so {name!r} was used.")
                return

    def _warn_of_earlier_times(self) -> None:
        arrival = self.roles["arrival"]
        for name in self._holding("moment") if self.holds[arrival] == "moment" else []:
            if meaning(name) is None and "." not in name and self._precedes(name, arrival):
                self.table.warn(
                    f"{name!r} comes before {arrival!r}. If customers arrive then, add {override('arrival', name)}"
                )

    def _waiting(self) -> None:
        arrival = self.roles["arrival"]
        starts = [name for name in self._times() if meaning(name) == "start"]
        starts = _outermost(starts)
        waits = [name for name in self._holding("number", "length") if is_wait(name)]
        if (
            len(starts) == 1
            and (meaning(arrival) in ("arrival", "wait") or "answer" in key(starts[0]))
            and (self.holds[starts[0]] != "date" or self.holds[arrival] == "date")  # a bare date is a plan
            and self._precedes(arrival, starts[0], clocks=True)
        ):
            self.roles["start"] = starts[0]
        elif waits and set(words(self.roles.get("duration", ""))) & {"total", "stay", "los", "turnaround"}:
            self.table.note(f"{waits[0]!r} was not used, since {self.roles['duration']!r} seems to include it.")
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
        rows = self.sample
        if self.holds[first] == "clock" or self.holds[second] == "clock":
            return clocks
        if looks_numeric(rows[first]):
            pair = [Times({"any": parse_numbers(rows[name], self.options.decimal)}) for name in (first, second)]
        else:
            pair = [parse_times(rows[name]) for name in (first, second)]
        stays = [pair[1].under(order) - pair[0].under(order) for order in ("day_first", "month_first")]
        stay = max(stays, key=lambda each: (each >= 0).sum())
        return bool((stay > 0).any() and (stay < 0).sum() <= _OUT_OF_ORDER * (stay >= 0).sum())

    def _is_id(self, name: str) -> bool:
        parts = words(name)
        sample = self.table.frame[name].head(_ID_ROWS)
        named = bool(parts) and parts[-1] in ID_WORDS and self.holds[name] in ("number", "text")
        return named and sample.nunique() >= _ID_DISTINCT_SHARE * len(sample)

    def _only(self, role: str, names: list[str], others: list[str] | None = None) -> str:
        if len(_outermost(names)) != 1:
            raise self._undecided(f"`{role}`", [override(role, name) for name in names or others or []])
        return _outermost(names)[0]

    def _undecided(self, what: str, choices: list[str]) -> InputError:
        start = f"Cannot tell which column of {self.table.source} is the {what}."
        if choices:
            return InputError("\n  ".join([f"{start} Add one of:", *choices[:20]]))
        listed = ", ".join(map(repr, self.table.columns[:60]))
        unread = [name for name in self._holding("text") if meaning(name) in (*MOMENTS, "duration")]
        cells = {name: self.table.frame[name][~is_missing(self.table.frame[name])].iloc[0] for name in unread[:2]}
        shown = "".join(f" {name!r} holds {cell!r:.60}." for name, cell in cells.items())
        return InputError(
            f"{start} No other column holds times; `time_format` takes an unusual form.{shown} Columns: {listed}."
        )


def _outermost(names: list[str]) -> list[str]:
    """Without those that repeat a record's own field for something inside it, as user.created_at does."""
    return [name for name in names if "." not in name or name.rpartition(".")[2] not in names]


def _date_of(clock: str, dates: list[str]) -> str | None:
    """The date column named like this column of clock times, as "End Date" is like "End Time"."""
    alike = [date for date in dates if stem(date) == stem(clock)]
    alike = alike or [date for date in dates if meaning(date) == meaning(clock) is not None]
    return alike[0] if len(alike) == 1 else None
