"""The arrays and shapes that users pass, in one form."""

from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from dgst.errors import InputError


def floats(name: str, values: Any) -> np.ndarray:
    """A float64 copy of ``values``. Timestamps become Unix time and timedeltas seconds, whatever their resolution."""
    try:
        if hasattr(values, "detach"):
            values = values.detach().cpu().double().numpy()
        elif isinstance(getattr(values, "dtype", None), pd.DatetimeTZDtype):
            values = pd.DatetimeIndex(values).tz_convert(None)
        found = np.asarray(values)
        if found.dtype.kind == "M":
            found = found - np.datetime64(0, "s")
        return np.array(found / np.timedelta64(1, "s") if found.dtype.kind == "m" else found, float)
    except (TypeError, ValueError, RuntimeError) as error:
        raise InputError(
            f"{name} must be a tensor or an array of numbers, with rows of one length; found {values!r:.60}."
        ) from error


def sizes(shape: Any) -> tuple[int, ...]:
    found = tuple(shape) if np.iterable(shape) else (shape,)
    if not all(isinstance(each, Integral) and int(each) >= 0 for each in found):
        raise InputError(f"A shape is whole numbers, such as (20, 1000) for runs and customers; found {shape!r}.")
    return tuple(map(int, found))
