"""Parses plain decimal numbers to the nearest float64, in compiled code.

A number is digits × 10^power. With 10^power cut to 64 bits, one multiplication gives the top 64
bits of that product, less than 2 too low. That decides the rounding to 53 bits unless the rest is
next to a tie (D. Lemire, "Number parsing at a gigabyte per second", 2021). The C library's strtod,
which is exact but slow, takes those few.
"""

import math
from fractions import Fraction
from typing import Any

import numpy as np
from llvmlite import ir  # type: ignore[import-untyped]
from numba import types
from numba.cpython.unsafe.numbers import leading_zeros
from numba.extending import intrinsic

from safemargin.cdm.bytescan import LF, Bytes, Floats, byte_at, find
from safemargin.compiled import inlined, short_kernel

_PLUS, _MINUS, _POINT, _ZERO, _NINE, _E, _SMALL_E = b"+-.09Ee"
_MAX_DIGITS, _MAX_POWER = 19, 64
_ONE, _TEN = np.uint64(1), np.uint64(10)
_strtod = types.ExternalFunction("strtod", types.float64(types.intp, types.intp))

# 10^power = (leading + under 1) × scale / 2^64. Leading has 64 bits, and scale is a power of 2.
_POWERS = [Fraction(10) ** power for power in range(-_MAX_POWER, _MAX_POWER + 1)]
_SCALES = np.array([2.0 ** math.frexp(power)[1] for power in _POWERS])
_LEADING = np.array(
    [int(power * 2**64 / Fraction(scale)) for power, scale in zip(_POWERS, _SCALES, strict=True)],
    np.uint64,
)
_HALVINGS = 0.5 ** np.arange(64)


@intrinsic  # type: ignore[untyped-decorator]
def _top_of_product(_: Any, a: Any, b: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        wide = ir.IntType(128)
        product = builder.mul(*(builder.zext(factor, wide) for factor in arguments))
        return builder.trunc(builder.lshr(product, wide(64)), ir.IntType(64))

    return types.uint64(types.uint64, types.uint64), generate


@inlined
def _nearest(digits: np.uint64, power: int) -> float:
    """Return the float nearest to digits × 10^power, or NaN if one product cannot decide it."""
    if not -_MAX_POWER <= power <= _MAX_POWER:
        return math.nan
    shift = leading_zeros(digits)
    top = _top_of_product(digits << shift, _LEADING[power + _MAX_POWER])
    half = np.uint64(512) << (top >> np.uint64(63))  # of the last bit that a float64 keeps
    rest = top & (half + half - _ONE)
    if rest == half or rest + _ONE == half:
        return math.nan
    return float(top) * _SCALES[power + _MAX_POWER] * _HALVINGS[shift]  # type: ignore[no-any-return]


@inlined
def _read_digits(data: Bytes, at: int, digits: np.uint64) -> tuple[int, np.uint64]:
    while _ZERO <= byte_at(data, at) <= _NINE:
        digits = digits * _TEN + np.uint64(byte_at(data, at) - _ZERO)
        at += 1
    return at, digits


@inlined
def _read_number(data: Bytes, start: int) -> tuple[float, int]:
    """Parse the number at `start`, or return infinity. Also return where the reading stopped."""
    is_negative = byte_at(data, start) == _MINUS
    first = start + (is_negative or byte_at(data, start) == _PLUS)
    at, digits = _read_digits(data, first, np.uint64(0))
    count, power = at - first, 0
    if byte_at(data, at) == _POINT:
        point = at
        at, digits = _read_digits(data, at + 1, digits)
        power = point + 1 - at
        count -= power
    if byte_at(data, at) == _E or byte_at(data, at) == _SMALL_E:
        sign = byte_at(data, at + 1)
        first = at + 1 + (sign == _MINUS or sign == _PLUS)  # noqa: SIM109
        at, exponent = _read_digits(data, first, np.uint64(0))
        if not 0 < at - first < 9:
            return math.inf, at
        power += -np.int64(exponent) if sign == _MINUS else np.int64(exponent)  # type: ignore[assignment]
    if not count:
        return math.inf, at
    value = math.nan
    if count <= _MAX_DIGITS:
        value = _nearest(digits, power) if digits else 0.0
    if math.isnan(value):
        return _strtod(np.intp(data.ctypes.data) + start, 0), at
    return -value if is_negative else value, at


@short_kernel
def read_plain_numbers(lines: bytes, scales: Floats, bounds: Floats, out: Floats) -> bool:
    """Write each line times its scale to `out`, and return True if all lines were plain.

    An empty line gives NaN. One that is not plain, or is out of its bounds, gives infinity.
    """
    data = np.frombuffer(lines, np.uint8)
    start, are_plain = 0, True
    for i in range(len(out)):
        value, end = _read_number(data, start)  # at the latest, a zero byte after `lines` stops it
        value *= scales[i]
        if end < len(data) and byte_at(data, end) != LF:
            value, end = math.inf, find(data, LF, end, len(data))
        if end == start:
            value = math.nan
        elif not bounds[i, 0] <= value <= bounds[i, 1]:
            value, are_plain = math.inf, False
        out[i] = value
        start = min(end + 1, len(data))
    return are_plain
