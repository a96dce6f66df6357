"""The one error a user's mistake raises, and checks shared by the public functions."""

from numbers import Integral, Real
from typing import Any


class InputError(ValueError):
    """A mistake in a log, an argument or a setting. The message names the cause and the mend."""


def whole_number(name: str, value: Any, least: int = 0) -> int:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise InputError(f"{name} must be a whole number of at least {least}; found {value!r}.")
    return int(value)


def positive_number(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < float("inf"):
        raise InputError(f"{name} must be a positive number; found {value!r}.")
    return float(value)
