"""Factors a CDM's 6×6 covariance, and stands in for a velocity part that cannot be used."""

import math

from safemargin.compiled import inlined
from safemargin.geometry.algebra import Floats, Record, Vec, dot, vec_of
from safemargin.orbits.frames import EARTH_GM_M3_S2

# These say which part of a covariance can be used.
NO_PART, POSITION_ONLY, WHOLE = range(3)

_ROUNDING = 1e-13  # a pivot may be this far below zero, relative to its variance
_MOST_WIDENING = 2e-3  # this is enough to mend terms that were printed with four digits


@inlined
def _factor_row(terms: Floats, root: Floats, i: int, widening: float) -> bool:
    """Fill in row i of the Cholesky root, with its variance raised by the share `widening`.

    Return False if the rows so far have a negative eigenvalue.
    """
    first = i * (i + 1) // 2
    variance = terms[first + i]
    pivot = variance * (1.0 + widening)
    for j in range(i):
        rest = terms[first + j]
        for m in range(j):
            rest -= root[i, m] * root[j, m]
        # Nothing can be correlated with a direction that has no variance.
        entry = rest / root[j, j] if rest else 0.0
        root[i, j] = entry
        pivot -= entry * entry
    root[i, i] = math.sqrt(max(pivot, 0.1 * _ROUNDING**2 * variance))
    for j in range(i + 1, 6):
        root[i, j] = 0.0
    return bool(pivot >= -_ROUNDING * variance and 0.0 <= variance < math.inf)


@inlined
def set_state_root(orbit: Record, terms: Floats, position_m: Vec, velocity_m_s: Vec) -> int:
    """Fill in `orbit.state_root` from the 21 terms, and return which part could be used.

    Real correlation matrices have eigenvalues near 1e-10, which printing can take below zero. The
    position part is kept as it is, and the velocity variances are widened until the whole is
    positive definite.
    """
    root, row, widening = orbit.state_root, 0, 0.0
    if not terms[0] + terms[2] + terms[5] > 0.0:
        return NO_PART
    rows = 6 if terms[9] + terms[14] + terms[20] > 0.0 else 3  # zeros, too, mean "not given"
    while row < rows and widening <= _MOST_WIDENING:
        if _factor_row(terms, root, row, widening):
            row += 1
        elif row < 3:
            return NO_PART
        else:
            row, widening = 3, max(4.0 * widening, 1e-12)
    if row == 6:
        return WHOLE

    # Take the along-track error for an error in time: δv_R = −(μ/r²)·δT/v_T.
    gravity_m_s2 = EARTH_GM_M3_S2 / dot(position_m, position_m)
    turning = gravity_m_s2 / dot(vec_of(orbit.axes[1]), velocity_m_s)
    for j in range(6):
        root[3, j], root[4, j], root[5, j] = -turning * root[1, j], 0.0, 0.0
    return POSITION_ONLY
