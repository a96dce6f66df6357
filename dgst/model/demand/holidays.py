"""The holidays of a country, or of the user's own list."""

import os
import re
from dataclasses import dataclass, field
from datetime import date, timedelta
from pathlib import Path
from typing import Any

import pandas as pd

from dgst.errors import InputError
from dgst.model.demand.recurring import MARGIN

_EPOCH = date(1970, 1, 1)
_ISO_DATE = re.compile(r"(\d{4})[-/.]?(\d\d)[-/.]?(\d\d)(?:[T ]00:00(?::00)?)?")
_UNNAMED = "holiday"
_SEPARATOR = r"[-_/]"  # between a country and its region


def date_of(day: int) -> date:
    return _EPOCH + timedelta(int(day))


@dataclass(frozen=True)
class Holidays:
    """A calendar of holidays, from a country's code or from a list of dates.

    Args:
        country: A code such as "US", or "US-NY" with a region.
        dates: A name for each date, in the form 2024-12-25. Days of one name share an effect.
    """

    country: str | None = None
    dates: dict[str, str] = field(default_factory=dict)

    @classmethod
    def given(cls, value: Any) -> "Holidays":
        """Read the argument ``holidays``: a country code, a file, a list of dates or a mapping of dates to names."""
        if value is None or value is False or (isinstance(value, str) and value.lower() == "none"):
            return cls()
        if isinstance(value, str | os.PathLike):
            path = Path(value).expanduser()
            if path.is_file():
                return cls(dates=_read(path))
            if not re.fullmatch(r"[A-Za-z]{2,3}([-_/][\w .'-]+)?", str(value)):
                raise InputError(f"`holidays` must be a country code such as US, or a file of dates; found {value!r}.")
            _of_country(str(value), [2000])
            return cls(country=str(value))
        try:
            named = value.items() if isinstance(value, dict) else ((listed, _UNNAMED) for listed in value)
            return cls(dates={f"{pd.Timestamp(str(day)):%Y-%m-%d}": str(name) for day, name in named})
        except (TypeError, ValueError) as error:
            raise InputError(f"`holidays` must be a country code, a file or a list of dates: {error}") from error

    def __bool__(self) -> bool:
        return bool(self.country or self.dates)

    def between(self, first: int, last: int) -> dict[int, str]:
        """Return the name of each holiday from day ``first`` to day ``last``, by the number of its day."""
        named = {date.fromisoformat(text): name for text, name in self.dates.items()}
        if self.country:
            named |= _of_country(self.country, list(range(date_of(first).year, date_of(last).year + 1)))
        return {(day - _EPOCH).days: name for day, name in named.items() if first <= (day - _EPOCH).days <= last}

    def around(self, first: int, last: int) -> dict[int, str]:
        """Return the holidays that bear on days ``first`` to ``last``, as a closure does on the day after it."""
        return self.between(first - MARGIN, last + MARGIN)

    def better_region(self, empty: set[int], busy: set[int]) -> tuple[str, list[int]] | None:
        """Return the region whose holidays best fit the ``empty`` and ``busy`` days, and the empty ones among them."""
        if not self.country or not empty or re.search(_SEPARATOR, self.country):
            return None
        first, last = min(empty | busy), max(empty | busy)
        national = self.between(first, last).keys()
        best, most = None, 0
        for region in _calendar(self.country).subdivisions:
            code = f"{self.country.upper()}-{region}"
            regional = Holidays(code).between(first, last).keys() - national
            if (fit := len(regional & empty) - len(regional & busy)) > most:
                best, most = (code, sorted(regional & empty)), fit
        return best


def _calendar(country: str, region: str | None = None, years: list[int] | None = None) -> Any:
    import holidays  # it takes a while to load, and most models have none

    # A fixed language, so that the names do not follow the machine's locale.
    return holidays.country_holidays(country.upper(), region, years, language="en_US")


def _of_country(code: str, years: list[int]) -> dict[date, str]:
    country, region = [*re.split(_SEPARATOR, code, maxsplit=1), ""][:2]
    try:
        national = _calendar(country)
        spellings = {name.casefold(): name for name in (*national.subdivisions_aliases, *national.subdivisions)}
        return dict(_calendar(country, spellings.get(region.casefold(), region) or None, years))
    except NotImplementedError as error:
        raise InputError(
            f"`holidays` names no file, and no known country or region: {code!r}. Use a code such as US, GB or DE-BY."
        ) from error


def _read(path: Path) -> dict[str, str]:
    """Read one date from each line, with an optional name before or after it. The first line may be a header."""
    data = path.read_bytes()
    text = data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig", errors="replace")
    lines = [(number, line) for number, line in enumerate(text.splitlines(), 1) if line.strip(" ,;\t")]
    dates = {}
    for place, (number, line) in enumerate(lines):
        if line.startswith("#") or (place == 0 and not re.search(r"\d", line)):
            continue
        match = _ISO_DATE.search(line)
        try:
            day = date(*map(int, match.groups() if match else (0, 0, 0)))
        except ValueError:
            raise InputError(f"Line {number} of {path} has no date of the form 2024-12-25: {line[:60]!r}.") from None
        dates[day.isoformat()] = _ISO_DATE.sub("", line).strip(" ,;\t\"'") or _UNNAMED
    if not dates:
        raise InputError(f"{path} has no dates. Give one on each line, in the form 2024-12-25.")
    return dates
