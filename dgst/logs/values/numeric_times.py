"""Parses moments written as numbers: Unix time, Excel's days, YYYYMMDD, or the log's own clock."""

import numpy as np
import pandas as pd

from dgst.errors import InputError
from dgst.logs.clock import DAY
from dgst.logs.options import override
from dgst.logs.table import words
from dgst.logs.values.times import Times, parse_times

EPOCHS = {"epoch_s": 1.0, "epoch_ms": 1e3, "epoch_us": 1e6, "epoch_ns": 1e9}
NUMERIC_FORMATS = (*EPOCHS, "excel", "ticks", "digits", "number")
DESCRIPTIONS = {name: f"Unix time in {name[6:]}" for name in EPOCHS} | {"excel": "Excel dates", "digits": "YYYYMMDD"}
DESCRIPTIONS["ticks"] = ".NET ticks"
# Each with the number of distinct values that would not all fit it by chance.
_PATTERNS = {"%y%m%d%H%M%S": 20, "%y%m%d%H%M": 30, "%d%m%Y": 5, "%m%d%Y": 5, "%H%M": 30}
_EXCEL_1970 = 25569
# Only numbers between these two days are taken for Excel's dates.
_EXCEL_1990 = 32874
EXCEL_2050 = 55_000


def numeric_format(name: str, numbers: np.ndarray, has_unit: bool = False) -> str:
    """Return which of ``NUMERIC_FORMATS`` a column is in, or "ambiguous" for Excel dates or plain numbers."""
    numbers = numbers[numbers > 0]  # among Unix times, 0 and -1 stand for none
    numbers = numbers[:: len(numbers) // 5000 + 1]
    if not len(numbers):
        return "number"
    low, high = np.quantile(numbers, [0.05, 0.95], method="nearest")
    for digits in (1, 1e4, 1e6):
        if low > 1.97e7 * digits and high < 2.1e7 * digits and _digits(numbers[:200]).readable.mean() > 0.95:
            return "digits"
    if low > 6.3e17 and high < 6.5e17:
        return "ticks"
    for epoch, per_second in EPOCHS.items():
        if low > 3e8 * per_second and high < min(4.2e9 * per_second, 3 * low):
            return epoch
    if low < _EXCEL_1990 or high > EXCEL_2050:
        return "number"
    if "date" in words(name) or _whole_seconds(numbers):
        return "excel"
    return "number" if has_unit else "ambiguous"


def clock_numbers(numbers: np.ndarray) -> Times | None:
    """Parse times of day written as HHMM, HHMMSS, HH.MM or Excel's fractions of a day; return None if they are not."""
    known = numbers[~np.isnan(numbers)]
    if not len(known) or known.min() < 0 or known.max() > 240_000:
        return None
    if known.max() <= 1:
        return Times({"any": np.round(numbers * DAY, 3)}, clock_only=True)
    # Decimal hours would show, among ten different fractions, one of .60 or more.
    if known.max() <= 24 and np.allclose(known, known.round(2)) and len(np.unique((known % 1).round(2))) >= 10:
        numbers = (numbers * 100).round()
        known = (known * 100).round()
    hhmmss = numbers * (100 if known.max() <= 2400 else 1)
    hours = hhmmss // 10_000
    minutes = hhmmss // 100 % 100
    seconds = hhmmss % 100
    if known.max() < 100 or (known % 1).any() or (minutes > 59).any() or (seconds > 59).any():
        return None
    return Times({"any": hours * 3600 + minutes * 60 + seconds}, clock_only=True)


def ambiguous_numbers(name: str) -> InputError:
    return InputError(
        f"The numbers in the column {name!r} could be Excel dates or plain times. Say which with `time_format`: "
        f"{override('time_format', 'excel')} or {override('time_format', 'number')}"
    )


def refuse_digits(name: str, numbers: np.ndarray, form: str) -> None:
    """Stop if numbers that pass for ``form`` also spell dates or clocks, such as 2403141305 or 1305."""
    sample = np.unique(numbers[:: len(numbers) // 300 + 1])
    sample = sample[~np.isnan(sample)]
    if not len(sample) or (sample % 1).any() or sample[0] < 0 or sample[-1] < 100:
        return
    for pattern, least in _PATTERNS.items():
        width = len(pattern) + 2 * pattern.count("Y")
        varied = "Y" in pattern or len(np.unique(sample % 100)) >= 10
        possible = len(sample) >= least and varied and 10.0 ** (width - 2) <= sample[-1] < 10.0**width
        if possible and parse_times(pd.Series(sample), pattern).readable.all():
            raise InputError(
                f"The numbers in the column {name!r}, such as {sample[-1]:.0f}, may spell a date or a time of day. "
                f"Say how with `time_format`: {override('time_format', pattern)} or {override('time_format', form)}"
            )


def _whole_seconds(days: np.ndarray) -> bool:
    """Whether these fractions of a day are whole seconds, as far as their decimals can tell."""
    days = days[~np.isnan(days)]
    decimals = next((count for count in range(9) if np.allclose(days, days.round(count), rtol=0, atol=1e-10)), 9)
    off = np.abs(days * DAY - np.round(days * DAY))
    return decimals > 3 and bool(np.mean(off < 0.6 * DAY * 10.0**-decimals + 1e-3) > 0.95)


def _digits(numbers: np.ndarray) -> Times:
    return parse_times(pd.Series(numbers))


def dated_numbers(numbers: np.ndarray, form: str) -> Times:
    if form == "digits":
        return _digits(numbers)
    if form == "excel":
        seconds = np.round((numbers - _EXCEL_1970) * DAY, 0 if _whole_seconds(numbers) else 3)
        return Times({"any": np.where((numbers > 60) & (numbers < 110_000), seconds, np.nan)})
    if form == "ticks":
        return Times(
            {"any": np.where((numbers > 6e17) & (numbers < 7e17), (numbers / 1e7 - 62135596800).round(3), np.nan)}
        )
    seconds = numbers / EPOCHS[form]
    return Times({"any": np.where(np.abs(seconds) < 7.2e9, seconds, np.nan)}, 0.0, zone="UTC")
