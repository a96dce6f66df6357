"""Check the argument ``quantiles``, and name the columns that it asks for."""

from collections.abc import Sequence
from numbers import Real

import pandas as pd

from dgst.errors import InputError


def quantile_levels(quantiles: Sequence[float]) -> list[float]:
    if not pd.api.types.is_list_like(quantiles) or not all(isinstance(q, Real) and 0 < q < 1 for q in quantiles):
        raise InputError(
            f"quantiles must be a list of levels between 0 and 1, such as [0.5, 0.9]; found {quantiles!r}."
        )
    return sorted(set(quantiles))


def quantile_name(level: float) -> str:
    return f"q{100 * level:02g}"
