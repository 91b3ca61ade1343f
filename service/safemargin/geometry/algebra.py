"""Linear algebra on 3-vectors and 3×3 matrices held as tuples, which stay in registers."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from safemargin.compiled import inlined, mul_add

Floats = NDArray[np.float64]
Records = NDArray[Any]  # an array with a structured dtype
Record = Any  # one row of such an array, whose fields numba exposes as attributes
Vec = tuple[float, float, float]
Mat = tuple[Vec, Vec, Vec]  # by rows
Sym = tuple[float, float, float, float, float, float]  # lower triangle: 00, 10, 11, 20, 21, 22

ZERO: Vec = (0.0, 0.0, 0.0)
TINY = 1e-150  # keeps a divisor off zero; its square is still a normal number


@inlined
def vec_of(values: Floats) -> Vec:
    """Read a vector from the first three entries of an array."""
    return values[0], values[1], values[2]


@inlined
def set_vec(values: Floats, a: Vec) -> None:
    """Write a vector to the first three entries of an array."""
    values[0], values[1], values[2] = a


@inlined
def mat_of(values: Floats) -> Mat:
    """Read a matrix from a (3, 3) array."""
    return vec_at(values, 0), vec_at(values, 1), vec_at(values, 2)


@inlined
def vec_at(stack: Floats, i: int) -> Vec:
    """Read vector i of an (N, 3) array."""
    return stack[i, 0], stack[i, 1], stack[i, 2]


@inlined
def mat_at(stack: Floats, i: int) -> Mat:
    """Read matrix i of an (N, 3, 3) array."""
    return (
        (stack[i, 0, 0], stack[i, 0, 1], stack[i, 0, 2]),
        (stack[i, 1, 0], stack[i, 1, 1], stack[i, 1, 2]),
        (stack[i, 2, 0], stack[i, 2, 1], stack[i, 2, 2]),
    )


@inlined
def put_vec(stack: Floats, i: int, a: Vec) -> None:
    """Write vector i of an (N, 3) array."""
    stack[i, 0], stack[i, 1], stack[i, 2] = a


@inlined
def put_mat(stack: Floats, i: int, m: Mat) -> None:
    """Write matrix i of an (N, 3, 3) array."""
    stack[i, 0, 0], stack[i, 0, 1], stack[i, 0, 2] = m[0]
    stack[i, 1, 0], stack[i, 1, 1], stack[i, 1, 2] = m[1]
    stack[i, 2, 0], stack[i, 2, 1], stack[i, 2, 2] = m[2]


@inlined
def add(a: Vec, b: Vec) -> Vec:
    return a[0] + b[0], a[1] + b[1], a[2] + b[2]


@inlined
def sub(a: Vec, b: Vec) -> Vec:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@inlined
def scale(s: float, a: Vec) -> Vec:
    return s * a[0], s * a[1], s * a[2]


@inlined
def times(a: Vec, b: Vec) -> Vec:
    """Multiply two vectors entry by entry."""
    return a[0] * b[0], a[1] * b[1], a[2] * b[2]


@inlined
def dot(a: Vec, b: Vec) -> float:
    return mul_add(a[2], b[2], mul_add(a[1], b[1], a[0] * b[0]))


@inlined
def cross(a: Vec, b: Vec) -> Vec:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@inlined
def norm(a: Vec) -> float:
    return math.sqrt(dot(a, a))


@inlined
def unit(a: Vec) -> Vec:
    """Return a/|a|, or the zero vector if a is zero."""
    return scale(1.0 / max(norm(a), TINY), a)


@inlined
def apply(m: Mat, a: Vec) -> Vec:
    """Return M a."""
    return dot(m[0], a), dot(m[1], a), dot(m[2], a)


@inlined
def apply_transposed(m: Mat, a: Vec) -> Vec:
    """Return Mᵀ a."""
    return apply(transposed(m), a)


@inlined
def transposed(m: Mat) -> Mat:
    return (m[0][0], m[1][0], m[2][0]), (m[0][1], m[1][1], m[2][1]), (m[0][2], m[1][2], m[2][2])


@inlined
def product(a: Mat, b: Mat) -> Mat:
    """Return A B."""
    return apply_transposed(b, a[0]), apply_transposed(b, a[1]), apply_transposed(b, a[2])


@inlined
def scale_mat(s: float, m: Mat) -> Mat:
    return scale(s, m[0]), scale(s, m[1]), scale(s, m[2])


@inlined
def gram(m: Mat) -> Sym:
    """Return M Mᵀ."""
    x, y, z = m
    return dot(x, x), dot(y, x), dot(y, y), dot(z, x), dot(z, y), dot(z, z)


@inlined
def blend(shift: float, s: float, a: Sym, t: float, b: Sym) -> Sym:
    """Return shift·I + s·A + t·B."""
    return (
        mul_add(s, a[0], mul_add(t, b[0], shift)),
        mul_add(s, a[1], t * b[1]),
        mul_add(s, a[2], mul_add(t, b[2], shift)),
        mul_add(s, a[3], t * b[3]),
        mul_add(s, a[4], t * b[4]),
        mul_add(s, a[5], mul_add(t, b[5], shift)),
    )


@inlined
def ldl(m: Sym) -> tuple[Vec, Vec]:
    """Factor M as L D Lᵀ. Return L's entries (10, 20, 21) and the diagonal of D⁻¹."""
    inverse0 = 1.0 / max(m[0], TINY)
    l10, l20 = m[1] * inverse0, m[3] * inverse0
    inverse1 = 1.0 / max(m[2] - l10 * m[1], TINY)
    rest = m[4] - l20 * m[1]
    l21 = rest * inverse1
    inverse2 = 1.0 / max(m[5] - l20 * m[3] - l21 * rest, TINY)
    return (l10, l20, l21), (inverse0, inverse1, inverse2)


@inlined
def solve_ldl(factors: tuple[Vec, Vec], b: Vec) -> Vec:
    """Return M⁻¹ b, given the factors of M from `ldl`."""
    (l10, l20, l21), inverse = factors
    y1 = mul_add(-l10, b[0], b[1])
    x2 = mul_add(-l21, y1, mul_add(-l20, b[0], b[2])) * inverse[2]
    x1 = mul_add(-l21, x2, y1 * inverse[1])
    return mul_add(-l10, x1, mul_add(-l20, x2, b[0] * inverse[0])), x1, x2
