"""Bring the arrays and shapes that users pass into one form."""

from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from dgst.errors import InputError


def floats(name: str, values: Any) -> np.ndarray:
    """Copy ``values`` to float64. Timestamps become Unix time and timedeltas seconds, whatever their resolution."""
    try:
        if hasattr(values, "detach"):
            values = values.detach().cpu().double().numpy()
        elif isinstance(getattr(values, "dtype", None), pd.DatetimeTZDtype):
            values = pd.DatetimeIndex(values).tz_convert(None)
        array = np.asarray(values)
        if array.dtype.kind == "M":
            array = array - np.datetime64(0, "s")
        return np.array(array / np.timedelta64(1, "s") if array.dtype.kind == "m" else array, float)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(
            f"{name} must be a tensor or an array of numbers, with rows of one length; found {values!r:.60}."
        ) from error


def sizes(shape: Any) -> tuple[int, ...]:
    lengths = tuple(shape) if np.iterable(shape) else (shape,)
    if not all(isinstance(length, Integral) and int(length) >= 0 for length in lengths):
        raise InputError(f"A shape is whole numbers, such as (20, 1000) for runs and customers; found {shape!r}.")
    return tuple(map(int, lengths))
