"""Guesses which column plays which role. A guess is made only when there is one sensible answer."""

import numpy as np

from dgst.errors import InputError
from dgst.logs.clock import MINUTE, tick_of
from dgst.logs.options import NO_DURATION, ROLES, Options, override
from dgst.logs.roles import judging, offers
from dgst.logs.roles.columns import Columns
from dgst.logs.roles.names import is_ready, is_summons, is_wait, may_be_length, may_be_wait, meaning, names_time
from dgst.logs.roles.open_marks import survival_offers, take_durations_alone
from dgst.logs.table import Table, is_missing, key, words
from dgst.logs.values.durations import unit_in_name, unit_size
from dgst.logs.values.timeline import MOMENTS

_ROUNDED_TICK = 5 * MINUTE  # times this coarse were rounded on purpose
_MOST_CHOICES = 20  # that an error lists
_AGREEING_SHARE = 0.9  # of rows in which a duration must match the rounded times


def assign(table: Table, options: Options, known: bool, new_customers: bool) -> dict[str, str]:
    """Return the column behind each role, as ``options`` name it or else as guessed.

    Args:
        known: Whether ``options`` already hold a known format's roles, so that nothing more is guessed.
        new_customers: Whether a table with no departure or duration is welcome.
    """
    named = {role: name for role in ROLES if (name := getattr(options, role))}
    arrivals_alone = named.get("duration", "").lower() == NO_DURATION and not table.find(NO_DURATION)
    if arrivals_alone:
        del named["duration"]
    roles = {role: table.require(name, role) for role, name in named.items()}
    if not known:
        given = dict(roles)
        _Guess(table, roles, options).run(new_customers, arrivals_alone)
        if guessed := [f"{role} = {name!r}" for role, name in roles.items() if role not in given]:
            table.note(f"Guessed from names and values: {', '.join(guessed)}.")
        for role, name in roles.items():
            table.require(name, role)
    elif {"arrival", "start"} <= set(roles) and any(
        is_ready(name) for name in table.columns if name not in roles.values()
    ):
        offers.offer_later_arrival(Columns(table, roles, options))
    timed = [roles[role] for role in ("arrival", "start", "departure", "duration", "wait") if role in roles]
    if len(set(timed)) < len(timed):
        raise InputError(f"One column cannot play two roles: {', '.join(f'{k} = {v!r}' for k, v in roles.items())}.")
    return roles


class _Guess(Columns):
    """The guessing of the roles that were not named. ``run`` adds them to ``roles``."""

    @property
    def has_ending(self) -> bool:
        return "departure" in self.roles or "duration" in self.roles

    @property
    def has_waiting(self) -> bool:
        return "start" in self.roles or "wait" in self.roles

    def run(self, new_customers: bool, arrivals_alone: bool) -> None:
        roles = self.roles
        all_given = "arrival" in roles and self.has_ending
        if "arrival" not in roles and not (new_customers or arrivals_alone) and take_durations_alone(self):
            return
        if "arrival" not in roles:
            roles["arrival"] = self._guess_arrival()
        self._use_half_dated_clocks()
        if not arrivals_alone and not self.has_ending:
            self._guess_ending(new_customers)
        if (new_customers or self.has_ending) and not all_given and not self.has_waiting:
            self._guess_waiting()
        if not self.options.arrival:
            self._warn_of_earlier_times()
            if "start" in roles:
                offers.offer_later_arrival(self)
        self._warn_of_lengths()
        if "departure" in roles and not self.has_waiting:
            offers.offer_start(self, self._times())
            offers.offer_service_time(self)
        if "group" not in roles and self.holds[roles["arrival"]] == "number":
            offers.offer_group(self)
        for role in (role for role in MOMENTS if role in roles):
            if self.holds[roles[role]] == "clock":
                self._guess_date(role)
            elif clocks := [clock for clock in self.free() if self.dates.get(clock) == roles[role]]:
                self.table.warn(f"{roles[role]!r} has no time of day. For that, use {override(role, clocks[0])}")
        # Numbers beside a column of dates start again each day, so they must not pass for a running clock.
        dates = [name for name in self.holding("date") if meaning(name) in (None, "arrival", "start")]
        if self.holds[roles["arrival"]] == "number" and dates and not self.options.time_format:
            roles.setdefault("date", dates[0])
        if "id" not in roles and (names := [name for name in self.free() if self.is_id(name)]):
            roles["id"] = names[0]

    def _use_half_dated_clocks(self) -> None:
        """Complete a column of dates that has times in some rows only by its column of clock times."""
        for clock, date in self.dates.items():
            for role in (role for role in MOMENTS if self.roles.get(role) == date and clock in self.free()):
                if self.is_half_dated(clock) or not self.times(date).date_only:
                    self.roles[role] = clock
                    self.table.note(f"The times of day for {date!r} were taken from {clock!r}.")

    def _times(self) -> list[str]:
        """Return the free columns that could be times of the arrivals' kind. Numbers count only if no dates do."""
        clocks = self.holding("clock")
        dates = [name for name in self.holding("date") if name not in self.dates.values()]
        if clocks or self.holds.get(self.roles.get("arrival", "")) == "clock":
            dates = [name for name in dates if meaning(name) == "departure"]
        dated = [name for name in self.free() if name in dates or name in clocks or self.holds[name] == "moment"]
        if "arrival" in self.roles:
            return self.holding("number") if self.holds[self.roles["arrival"]] == "number" else dated
        meant = [name for name in dated if self.holds[name] != "date" or meaning(name) in ("arrival", "start")]
        numbered = [name for name in self.holding("number") if meaning(name) in ("arrival", "gap", "start")]
        return dated if meant or (dated and not numbered) else self.holding("number")

    def _guess_arrival(self) -> str:
        times = self._times()
        times = [name for name in times if not any(self._is_summons(name, other) for other in times)]
        times = [name for name in times if not any(judging.is_date_of(self, name, other) for other in times)]
        # A moment named for the queue is when the customer joined it.
        for wanted in ("arrival", "wait", "gap", "start"):
            named = [name for name in times if meaning(name) == wanted and not offers.holds_lengths(self, name)]
            if wanted == "wait":
                named = [name for name in named if self.holds[name] == "moment" and "queue" in key(name)]
            if named:
                not_answers = [name for name in named if "answer" not in key(name)]
                return self._only("arrival", not_answers or named)
        unnamed = [name for name in times if meaning(name) is None and self.holds[name] != "number"]
        unnamed = unnamed or [name for name in times if key(name) in ("time", "t", "timestamp")]
        if len(unnamed) == len(times) > 1:
            earliest = [name for name in times if all(self.precedes(name, other) for other in times if other != name)]
            unnamed = earliest or unnamed
        if unnamed:
            return self._only("arrival", unnamed)
        possible = offers.possible_arrivals(self, times)
        survivals = survival_offers(self)
        if len(possible) == 1 and not survivals:
            return possible[0]
        raise self._undecided("`arrival`", [*(override("arrival", name) for name in possible), *survivals])

    def _is_summons(self, name: str, arrival: str) -> bool:
        """Whether ``name`` is a call to service. A patient is "called in" after arriving, but a fault before."""
        if name == arrival or not is_summons(name) or (meaning(arrival) != "arrival" and "arrival" not in self.roles):
            return False
        if "clock" in (self.holds[name], self.holds[arrival]):
            return self.comes_soon(name, arrival)
        return self.precedes(arrival, name)

    def _guess_ending(self, new_customers: bool) -> None:
        times = self._times()
        departures = [name for name in times if meaning(name) == "departure"]
        blank = [name for name in self.holding("empty") if meaning(name) == "departure"]
        departures = departures or blank
        lengths = [name for name in self.holding("number", "length") if meaning(name) == "duration"]
        named_as_lengths = [name for name in self.free() if may_be_length(name) and self._is_length(name)]
        departures = [name for name in departures if name not in named_as_lengths]
        lengths = [*lengths, *(set(named_as_lengths) - set(lengths))]
        lengths = lengths or [name for name in self.holding("length") if meaning(name) is None]
        lengths = [name for name in lengths if not may_be_wait(name)]
        if not departures and not lengths:
            lengths = [name for name in self.holding("empty") if meaning(name) == "duration"]
        # A departure known only to the day is coarser than a duration beside it.
        coarse = [self.holds[name] for name in departures] in (["date"], ["empty"]) and len(lengths) == 1
        if blank and (countdowns := self._countdowns(departures, lengths)):
            choices = [f"{override('departure', blank[0])}  (all are open)", *countdowns]
            raise self._undecided("`departure` or the `duration`", choices)
        later = [name for name in times if self.holds[name] == "moment" and self._could_be_departure(name)]
        for name in list(lengths) if later and not departures else []:
            if judging.counts_down(self, name, offers.lengths_in(self, name), later):
                lengths.remove(name)
                self.holds[name] = "countdown"
        if not departures and not lengths and "group" not in self.roles and (sequence := judging.sequence_column(self)):
            self.roles["group"] = sequence
            times = [name for name in times if name != sequence]
        if departures and not coarse:
            self.roles["departure"] = self._only("departure", departures)
            self._prefer_exact_duration()
            if departures == blank and not new_customers:
                self._warn_of_blank_departure(times)
        elif lengths:
            self.roles["duration"] = self._only("duration", lengths)
        elif len(times) == 1 and self._could_be_departure(times[0]):
            self.roles["departure"] = times[0]
        elif not new_customers:
            if not self.has_waiting:
                self._guess_waiting()
            self._without_ending(times)

    def _could_be_departure(self, name: str) -> bool:
        arrival = self.roles["arrival"]
        is_later = self.precedes(arrival, name) and judging.runs_with(self, arrival, name)
        return meaning(name) is None and not is_summons(name) and is_later

    def _countdowns(self, departures: list[str], lengths: list[str]) -> list[str]:
        """Offer the endings that, beside an empty departure, may well be the time left to meet a target."""
        if all(self.holds[name] == "empty" for name in departures):
            return [override("duration", name) for name in lengths if words(name)[:2] == ["time", "to"]]
        return [override("departure", name) for name in departures if self._is_undated_clock(name)]

    def _is_undated_clock(self, name: str) -> bool:
        """Whether a column has times of day alone, in a table that gives its arrivals in full."""
        return self.holds[name] == "clock" and name not in self.dates and self.holds[self.roles["arrival"]] == "moment"

    def _without_ending(self, times: list[str]) -> None:
        """Accept a log of arrivals alone, or ask for the ending if another column could well be it."""
        others = [name for name in self.free() if not self.is_covariate(name) and not self.is_id(name)]
        times = [name for name in times if name in others]
        lengths = [
            name for name in self.holding("number", "length", "clock") if name in others and meaning(name) != "decoy"
        ]
        unread = [name for name in others if meaning(name) in ("departure", "duration")]
        unread = [name for name in unread if offers.could_be_time(self, name)]
        endings = offers.ending_offers(self, times, lengths)
        waiting = next((role for role in ("start", "wait") if role in self.roles), None)
        # Whoever names the arrival and nothing else, in a table with no other times, has only covariates besides.
        # So has a table of waits, unless a name speaks of time.
        are_covariates = all(
            self.holds[name] == "number" and (self.options.arrival or (waiting and not names_time(name)))
            for _, name in endings
        )
        if not waiting:
            waits = [("wait", name) for role, name in endings if role == "duration" and may_be_wait(name)]
            place = next((place for place, (_, name) in enumerate(endings) if ("wait", name) in waits), len(endings))
            endings[place:place] = waits
        feed = None if waiting else judging.feed_advice(self)
        has_likely_ending = bool(endings) and not are_covariates
        if feed and has_likely_ending and not unread:
            alone = override("duration", NO_DURATION)
            raise InputError(f"{feed} If the rows are customers after all, add {override(*endings[0])} or {alone}")
        if unread or has_likely_ending:
            raise self._undecided("`departure` or the `duration`", self._ending_choices(endings, waiting))
        hint = ""
        if feed:
            hint = f" But {feed}"
        elif endings:
            role, name = endings[0]
            hint = f" If {name!r} is {'the wait' if role == 'wait' else 'one'}, add {override(role, name)}"
        say = self.table.warn if endings else self.table.note
        contents = "arrivals and waits" if waiting else "arrivals"
        say(f"No column gives a departure or a duration, so this is a log of {contents} alone.{hint}")

    def _ending_choices(self, endings: list[tuple[str, str]], waiting: str | None) -> list[str]:
        """List the options that name an ending, and the one that asks for none. ``waiting`` is the wait's role."""
        if not endings:
            return []
        choices = [override(role, name) for role, name in endings[: _MOST_CHOICES - 1]]
        alone = override("duration", NO_DURATION)
        if not waiting:
            return [*choices, f"{alone}  (for the arrivals alone)"]
        alone += f" {override(waiting, self.roles[waiting])}  (for the arrivals and waits alone)"
        # Beside the wait itself, another length of waiting is the least likely of all.
        return [alone, *choices] if may_be_wait(endings[0][1]) else [*choices, alone]

    def _warn_of_blank_departure(self, times: list[str]) -> None:
        endings = offers.ending_offers(self, [name for name in times if self.holds[name] == "moment"], [])
        hint = f" If they left at {endings[0][1]!r}, add {override(*endings[0])}" if endings else ""
        self.table.warn(f"{self.roles['departure']!r} is empty, so every customer is open.{hint}")

    def _is_length(self, name: str) -> bool:
        has_running_clock = self.holds[self.roles["arrival"]] == "number"
        return self.holds[name] == "length" or (self.holds[name] == "number" and not has_running_clock)

    def _warn_of_lengths(self) -> None:
        """Warn of a column that was read as times of day but may hold lengths of time."""
        timed = [self.roles[role] for role in MOMENTS if role in self.roles]
        for name in (name for name in timed if self.holds[name] == "clock" and name not in self.dates):
            others = [other for other in timed if other != name and self.holds[other] in ("clock", "moment")]
            if others and self.looks_like_length(name, others[0]):
                self.table.warn(
                    f"{name!r} was read as times of day, nearly all soon after midnight. If it holds lengths of time, "
                    f"add {override('arrival', others[0])} {override('duration', name)}"
                )
            elif self._is_undated_clock(name) and not self.options.departure and not self.comes_soon(name, others[0]):
                self.table.warn(
                    f"{name!r} was read as times of day, which come many hours after {others[0]!r}. If it is a length "
                    "of time or a countdown, name the `duration` or the `departure`."
                )

    def _prefer_exact_duration(self) -> None:
        """Replace a departure that was rounded, as for privacy, by a finer duration that agrees with it."""
        pair = [self.roles[role] for role in ("arrival", "departure")]
        if any(self.holds[name] != "moment" for name in pair):
            return
        stays = self.seconds(pair[1]) - self.seconds(pair[0])
        if (tick := tick_of(stays, True)) < _ROUNDED_TICK:
            return
        for name in self.holding("number"):
            lengths = self.numbers(name) * (unit_size(unit_in_name(name)) or 0)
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
        for name in self.holding("moment") if self.holds[arrival] == "moment" else []:
            if meaning(name) is None and "." not in name and self.precedes(name, arrival):
                self.table.warn(
                    f"{name!r} comes before {arrival!r}. If customers arrive then, add {override('arrival', name)}"
                )

    def _guess_waiting(self) -> None:
        arrival = self.roles["arrival"]
        starts = [name for name in self._times() if meaning(name) == "start"]
        summons = [name for name in self._times() if not self.has_ending and self._is_summons(name, arrival)]
        starts = [name for name in _outermost(starts or summons) if not self.is_covariate(name)]
        waits = [name for name in self.holding("number", "length") if is_wait(name) and not self.is_covariate(name)]
        is_arrival = meaning(arrival) in ("arrival", "wait") or is_ready(arrival)
        is_arrival |= bool(self.options.arrival) and not self.has_ending
        if (
            len(starts) == 1
            and (is_arrival or "answer" in key(starts[0]) or starts == summons)
            and (self.holds[starts[0]] != "date" or self.holds[arrival] == "date")  # a bare date is a plan
            and self.precedes(arrival, starts[0], clocks=True)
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
        elif waits:
            self.table.note(f"{waits[0]!r} was not used. If it is the wait, add {override('wait', waits[0])}")
        elif later := [name for name in starts if offers.could_follow_arrival(self, name)]:
            if "departure" not in self.roles:  # otherwise the times that lie before it are offered
                hint = override("start", later[0])
                self.table.note(f"{later[0]!r} was not used. If it marks the end of a wait, add {hint}")
        elif delays := [name for name in self.holding("length") if meaning(name) == "start"]:
            self.table.note(f"{delays[0]!r} was not used. If it is the wait, add {override('wait', delays[0])}")

    def _guess_date(self, role: str) -> None:
        date = self.dates.get(self.roles[role])
        if role != "arrival":
            if date and date != self.roles.get("date"):
                self.roles[f"{role}_date"] = date
        elif "date" not in self.roles and (dates := [date] if date else self.holding("date")):
            self.roles["date"] = self._only("date", [name for name in dates if meaning(name) != "decoy"], dates)

    def _only(self, role: str, names: list[str], others: list[str] | None = None) -> str:
        if len(_outermost(names)) == 1:
            return _outermost(names)[0]
        possible = self._possible(role, names or others or [])
        if len(possible) != 1:
            raise self._undecided(f"`{role}`", [override(role, name) for name in possible])
        return possible[0]

    def _possible(self, role: str, names: list[str]) -> list[str]:
        """Return the columns among ``names`` whose values suit the role, the likeliest first."""
        if role == "arrival":
            return offers.possible_arrivals(self, names)
        if role == "date":
            return names
        times, lengths = (names, []) if role == "departure" else ([], names)
        return [name for _, name in offers.ending_offers(self, times, lengths)]

    def _undecided(self, what: str, choices: list[str]) -> InputError:
        start = f"Cannot tell which column of {self.table.source} is the {what}."
        if choices:
            return InputError("\n  ".join([f"{start} Add one of:", *choices[:_MOST_CHOICES]]))
        listed = ", ".join(map(repr, self.table.columns[:60]))
        unread = [name for name in self.holding("text") if meaning(name) in (*MOMENTS, "duration")]
        cells = {name: self.table.frame[name][~is_missing(self.table.frame[name])].iloc[0] for name in unread[:2]}
        shown = "".join(f" {name!r} holds {cell!r:.60}." for name, cell in cells.items())
        return InputError(
            f"{start} No other column holds times; `time_format` takes an unusual form.{shown} Columns: {listed}."
        )


def _outermost(names: list[str]) -> list[str]:
    """Drop the names that repeat a record's own field for something inside it, as user.created_at does."""
    return [name for name in names if "." not in name or name.rpartition(".")[2] not in names]
