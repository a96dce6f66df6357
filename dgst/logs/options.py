"""Holds the arguments of ``read_log``, and checks them once."""

import json
import os
import re
import shlex
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, fields
from typing import Any

import pandas as pd
import yaml

from dgst.errors import InputError

ROLES = ("arrival", "departure", "duration", "start", "wait", "date", "group", "id", "server", "priority", "size")
COVARIATE_ROLES = ("priority", "size")  # whose columns are covariates too
NO_DURATION = "none"  # as `duration`, it asks for the arrivals alone
SHAPES = ("case", "count")  # columns which say that a row is not one customer
OFF = "none"  # as one of those, it says that a row is one
OPEN_ROWS = ("auto", "lost", "staying")
LISTS = ("covariates", "categorical", "tags")
MAX_FAILED = 0.2  # the default of `max_failed`


@dataclass
class Options:
    """The checked arguments of ``dgst.read_log``, which describes each of them."""

    format: str | None = None
    arrival: str | None = None
    departure: str | None = None
    duration: str | None = None
    start: str | None = None
    wait: str | None = None
    date: str | None = None
    group: str | None = None
    id: str | None = None
    server: str | None = None
    abandoned: Any = None
    priority: str | None = None
    covariates: list[str] | None = None
    categorical: list[str] | None = None
    tags: list[str] | None = None
    unit: str | None = None
    dayfirst: bool | None = None
    timezone: str | None = None
    time_format: str | None = None
    decimal: str | None = None
    still_open: list[str] | None = None
    until: Any = None
    where: Any = None
    sheet: str | int | None = None
    encoding: str | None = None
    max_failed: float | None = None
    case: str | None = None
    count: str | None = None
    open_rows: str | None = None
    within: Any = None
    size: str | None = None
    station: str | None = None
    stations: dict[str, list[str]] | None = None

    def __post_init__(self) -> None:
        if isinstance(self.duration, bool) and not self.duration:
            self.duration = NO_DURATION
        for name in (*SHAPES, "size"):
            if str(getattr(self, name)).lower() in (OFF, "false") and getattr(self, name) is not None:
                setattr(self, name, OFF)
        for name in (*ROLES, *SHAPES, "station"):
            if (value := getattr(self, name)) is not None:
                if not isinstance(value, str | int):
                    raise InputError(f"`{name}` must be one column name; found {value!r}.")
                setattr(self, name, str(value))
        for name in (*LISTS, "still_open"):
            if (value := getattr(self, name)) is not None:
                many = pd.api.types.is_list_like(value)
                setattr(self, name, list(dict.fromkeys(map(str, value))) if many else [str(value)])
        if self.dayfirst not in (None, True, False):
            raise InputError(f"`dayfirst` must be true or false; found {self.dayfirst!r}.")
        if self.decimal not in (None, ".", ","):
            raise InputError(f"`decimal` must be '.' or ','; found {self.decimal!r}.")
        if self.max_failed is not None and not (isinstance(self.max_failed, int | float) and 0 <= self.max_failed <= 1):
            raise InputError(f"`max_failed` must be a share between 0 and 1; found {self.max_failed!r}.")
        if self.start and self.wait:
            raise InputError("Give `start` or `wait`, not both: each follows from the other.")
        if self.open_rows not in (None, *OPEN_ROWS):
            raise InputError(f"`open_rows` must be one of {', '.join(OPEN_ROWS)}; found {self.open_rows!r}.")
        if self.case not in (None, OFF) and self.count not in (None, OFF):
            raise InputError("Give `case` or `count`, not both: a row is a part of one customer, or it is many.")
        if self.departure and self.duration and self.count in (None, OFF):
            raise InputError("Give `departure` or `duration`, not both: each follows from the other.")
        if self.station is not None or self.stations is not None:
            self._check_network()
        if self.timezone is not None:
            self.timezone = str(self.timezone)
            try:
                pd.Timestamp(0, tz="UTC").tz_convert(self.timezone)
            except (KeyError, ValueError, OSError) as error:
                raise InputError(f"Unknown `timezone` {self.timezone!r}. Use a name such as Europe/Oslo.") from error

    def _check_network(self) -> None:
        if self.station is not None and self.stations is not None:
            raise InputError("Give `station` or `stations`, not both: a row is one visit, or a whole case.")
        if self.group or self.count not in (None, OFF) or self.duration == NO_DURATION:
            raise InputError(
                "A network takes no `group` or `count`, and needs durations. Select one site with `where`."
            )
        if self.stations is None:
            return
        self.stations = _checked_stations(self.stations)
        for role in ("start", "wait", "departure", "duration", "server", "abandoned"):
            if getattr(self, role) is not None:
                raise InputError(f"With `stations` a row is a whole case, so it has no `{role}`. Leave that out.")

    @property
    def covariate_names(self) -> list[str]:
        """The columns that are listed as covariates of any kind."""
        return [name for kind in LISTS for name in getattr(self, kind) or []]

    @property
    def allowed_failure_share(self) -> float:
        return MAX_FAILED if self.max_failed is None else self.max_failed

    def reusable(self) -> dict[str, Any]:
        """Return the given options that hold for another log of the same kind, and not only for this file."""
        given = {option.name: getattr(self, option.name) for option in fields(self)}
        return {
            name: value
            for name, value in given.items()
            if value is not None and name not in ("until", "where", "sheet", "encoding", "format", "id", "max_failed")
        }


def _checked_stations(stations: Any) -> dict[str, list[str]]:
    if isinstance(stations, str):  # as the command line has it
        with suppress(yaml.YAMLError):
            stations = yaml.safe_load(stations)
    lists = stations.values() if isinstance(stations, Mapping) else []
    if not lists or not all(isinstance(columns, list | tuple) and len(columns) in (2, 3) for columns in lists):
        raise InputError(
            '`stations` must give each station its columns, such as {"desk": ["desk in", "desk out"]}: the start and '
            f"the end, or its arrival before those. Found {stations!r:.80}."
        )
    return {str(station): list(map(str, names)) for station, names in stations.items()}


def list_override(key: str, names: list[str]) -> str:
    are_simple = all(re.fullmatch(r"[\w .:-]+", name) for name in names)
    return override(key, ",".join(names) if are_simple else json.dumps(names, ensure_ascii=False))


def override(key: str, value: str | os.PathLike[str]) -> str:
    """Return an option as the words to paste on the command line, such as data.unit=min."""
    return f"data.{key}={shlex.quote(str(value))}"
