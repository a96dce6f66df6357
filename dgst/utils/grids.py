"""Find the grid that numbers lie on, such as whole numbers, minutes counted in seconds, or cents."""

import numpy as np

_MOST_DECIMALS = 4
_FEWEST_FOR_MULTIPLES = 8  # distinct values. Fewer may have a common divisor by chance.


def grid_step(values: np.ndarray) -> float:
    """Return the largest step that all finite ``values`` are multiples of, or 0 if they are continuous."""
    values = np.unique(np.abs(values[np.isfinite(values)]))
    for decimals in range(_MOST_DECIMALS + 1):
        scaled = values * 10**decimals
        if len(scaled) and scaled[-1] < 2**53 and np.allclose(scaled, scaled.round(), rtol=1e-12, atol=1e-9):
            divisor = np.gcd.reduce(scaled.round().astype(np.int64)) if len(values) >= _FEWEST_FOR_MULTIPLES else 1
            return float(divisor) / 10**decimals
    return 0.0


def on_grid(values: np.ndarray, step: float) -> np.ndarray:
    """Round ``values`` to multiples of ``step``, as a person would type them: 0.3, and not 0.30000000000000004."""
    return (np.round(values / step) * step).round(_MOST_DECIMALS) if step else values
