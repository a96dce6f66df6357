"""Single-precision arithmetic in a form that the compiler turns into vector instructions. The C library's is scalar."""

import numpy as np
from numpy import float32

from dgst.utils.kernels import inlined

_ZERO, _HALF, _ONE = float32(0), float32(0.5), float32(1)
_WIDEST = float32(80)  # exponent
_LOG2_E, _LN2_HIGH, _LN2_LOW = float32(1.44269504), float32(0.693359375), float32(-2.12194440e-4)
_TAYLOR = tuple(float32(1 / each) for each in (720, 120, 24, 6, 2, 1, 1))
# Chebyshev's fit to log(erfc(x) / t) + x², in t = 1 / (1 + x / 2). The error of erfc is 1.2e-7 of its value.
_FIT = (0.17087277, -0.82215223, 1.48851587, -1.13520398, 0.27886807, -0.18628806, 0.09678418, 0.37409196, 1.00002368)
_ERFC = tuple(float32(each) for each in (*_FIT, -1.26551223))
_ROOT_HALF = float32(0.5**0.5)


@inlined
def exp(value: float32) -> float32:
    value = min(max(value, -_WIDEST), _WIDEST)
    power = np.floor(value * _LOG2_E + _HALF)
    rest = value - power * _LN2_HIGH - power * _LN2_LOW
    series = _ZERO
    for coefficient in _TAYLOR:
        series = series * rest + coefficient
    two_to_the_power = np.int32((np.int32(power) + 127) << 23).view(float32)
    return series * two_to_the_power


@inlined
def sigmoid(value: float32) -> float32:
    return _ONE / (_ONE + exp(-value))


@inlined
def tanh(value: float32) -> float32:
    half = sigmoid(value + value) - _HALF
    return half + half


@inlined
def normal_cdf(value: float32) -> float32:
    distance = abs(value) * _ROOT_HALF
    t = _ONE / (_ONE + _HALF * distance)
    series = _ZERO
    for coefficient in _ERFC:
        series = series * t + coefficient
    tail = _HALF * t * exp(series - distance * distance)
    return tail if value < _ZERO else _ONE - tail
