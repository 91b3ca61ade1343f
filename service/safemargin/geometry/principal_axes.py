"""The principal axes of a summed covariance A Aᵀ + B Bᵀ.

They are found from the roots A and B without forming the sum, so thin shapes stay accurate.
"""

import math

from safemargin.compiled import inlined
from safemargin.geometry.algebra import ZERO, Mat, Vec, add, dot, norm, scale, transposed

# One row of the 3×6 root [A B], as its two halves, and the axis along which it is measured.
AxisRow = tuple[Vec, Vec, Vec]


@inlined
def inner(x: AxisRow, y: AxisRow) -> float:
    """Return the inner product of two rows of [A B]. With itself, a row gives its variance."""
    return dot(x[0], y[0]) + dot(x[1], y[1])


@inlined
def _mix(s: float, x: AxisRow, t: float, y: AxisRow) -> AxisRow:
    """Return s·x + t·y."""
    return (
        add(scale(s, x[0]), scale(t, y[0])),
        add(scale(s, x[1]), scale(t, y[1])),
        add(scale(s, x[2]), scale(t, y[2])),
    )


@inlined
def _is_rounding(a: Vec, columns: Vec) -> bool:
    """Return True if each entry of a is negligible beside the norm of its column."""
    limit = scale(1e-14, columns)
    return abs(a[0]) <= limit[0] and abs(a[1]) <= limit[1] and abs(a[2]) <= limit[2]


@inlined
def _column_norms(m: Mat) -> Vec:
    x, y, z = transposed(m)
    return norm(x), norm(y), norm(z)


@inlined
def principal_rows(a: Mat, b: Mat) -> tuple[AxisRow, AxisRow, AxisRow]:
    """Rotate the axes until the rows of [A B] are orthogonal, by one-sided Jacobi rotations."""
    x, y, z = (
        (a[0], b[0], (1.0, 0.0, 0.0)),
        (a[1], b[1], (0.0, 1.0, 0.0)),
        (a[2], b[2], (0.0, 0.0, 1.0)),
    )
    columns_a, columns_b = _column_norms(a), _column_norms(b)
    settled = 0
    for _ in range(60):
        xx, xy, yy = inner(x, x), inner(x, y), inner(y, y)
        settled += 1
        if abs(xy) > 1e-15 * math.sqrt(xx) * math.sqrt(yy):
            settled = 0
            cot_twice = (yy - xx) / (2.0 * xy)
            tan = 1.0 / (cot_twice + math.copysign(math.sqrt(1.0 + cot_twice**2), cot_twice))
            cos = 1.0 / math.sqrt(1.0 + tan * tan)
            x, y = _mix(cos, x, -cos * tan, y), _mix(cos * tan, x, cos, y)
        if _is_rounding(x[0], columns_a) and _is_rounding(x[1], columns_b):
            x = ZERO, ZERO, x[2]  # a flat shape must stay flat
        x, y, z = y, z, x
        if settled > 3:
            break
    return x, y, z
