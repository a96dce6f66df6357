"""A number that carries its derivatives, so that a delay's formula gives dt/dθ by itself."""

import math
from functools import total_ordering
from typing import Any

import numpy as np


def parts(number: Any) -> tuple[float, Any]:
    return (number.value, number.slope) if isinstance(number, Dual) else (float(number), 0.0)


@total_ordering
class Dual:
    """A number with its derivatives. It has no ``__float__``, so a function that would drop them fails instead."""

    __slots__ = ("slope", "value")

    def __init__(self, value: float, slope: np.ndarray) -> None:
        self.value, self.slope = value, slope

    def __add__(self, other: Any) -> "Dual":
        value, slope = parts(other)
        return Dual(self.value + value, self.slope + slope)

    def __mul__(self, other: Any) -> "Dual":
        value, slope = parts(other)
        return Dual(self.value * value, self.slope * value + self.value * slope)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> "Dual":
        return self * -1

    def __sub__(self, other: Any) -> "Dual":
        return self + -other

    def __rsub__(self, other: Any) -> "Dual":
        return -self + other

    def __truediv__(self, other: Any) -> "Dual":
        return self * other**-1.0

    def __rtruediv__(self, other: Any) -> "Dual":
        return self**-1.0 * other

    def __pow__(self, other: Any) -> "Dual":
        if isinstance(other, Dual):
            return (other * self.log()).exp()
        return Dual(self.value**other, other * self.value ** (other - 1) * self.slope)

    def __rpow__(self, other: Any) -> "Dual":
        return (self * math.log(other)).exp()

    def __abs__(self) -> "Dual":
        return -self if self.value < 0 else self

    def __eq__(self, other: object) -> bool:
        return self.value == parts(other)[0]

    def __lt__(self, other: Any) -> bool:
        return self.value < parts(other)[0]

    # numpy's functions of the same names call these.
    def exp(self) -> "Dual":
        return Dual(math.exp(self.value), math.exp(self.value) * self.slope)

    def log(self) -> "Dual":
        return Dual(math.log(self.value), self.slope / self.value)

    def sqrt(self) -> "Dual":
        return self**0.5
