"""The largest 2D Pc that a vague or missing covariance could be hiding, published as `pc_max`.

The miss lies along the encounter plane's x axis. A root L of a covariance has L Lᵀ = Σ, and its
last row is zero.
"""

import math

from safemargin.compiled import inlined, kernel
from safemargin.geometry.algebra import TINY, Mat
from safemargin.geometry.ellipses import Ellipse, combined, ellipse_of
from safemargin.geometry.probability import mass_in_disc


@inlined
def _peak(miss: float, fixed: Ellipse, free: Ellipse, radius: float, most: float) -> float:
    """Return the largest Pc over a scale, at most `most`, of the `free` covariance's sigmas.

    The search starts at a scale of 1. Three trials, evenly spaced in the scale's logarithm, move
    uphill until they bracket the peak. They then close in on the top of the parabola through their
    values of log Pc.
    """
    at, step, top, best = 0.0, 0.25, 0.0, 0.0
    for _ in range(200):
        at = min(at, math.log(most) - step)
        below = middle = above = 0.0
        for side in range(-1, 2):
            s = math.exp(at + side * step)
            both = combined(fixed, Ellipse(s * free.along_x, s * free.along_y, s * free.across))
            below, middle, above = middle, above, mass_in_disc(miss, both, radius)
        best = max(best, below, middle, above)
        if max(below, above) > max(middle, top) * (1.0 + 1e-9):
            at, top = at + (2.0 * step if above > below else -2.0 * step), max(below, above)
        elif step < 0.02:
            break
        else:
            fall_below, fall_above = math.log(middle / below), math.log(middle / above)
            shift = 0.5 * (fall_below - fall_above) / (fall_below + fall_above)
            if not abs(shift) <= 1.0:
                shift = 1.0 if above > below else -1.0
            at, step, top = at + step * shift, step / 32.0, 0.0
    return best


@kernel
def maximum_pc(miss: float, root1: Mat, root2: Mat, radius: float, is_missing: bool) -> float:
    """Return the largest Pc over a common scale, at most 1, of both covariances.

    If a covariance `is_missing`, its root must be zero. The worst that it could be is a line along
    the miss (Frisbee, 2015), so the search is then over that line's length.
    """
    known = combined(ellipse_of(root1), ellipse_of(root2))
    along_x, along_y, across = known
    pc = mass_in_disc(miss, known, radius)
    if miss <= radius:  # a longer line only spreads it, and a smaller scale ends in certainty
        return pc if is_missing else 1.0
    # For a small hard body, the peak is where the miss is one sigma of a line, or √2 of an ellipse.
    if is_missing:
        length = math.sqrt(max(miss**2 - across**2, 0.01 * miss**2))
        fixed, free, most = known, Ellipse(length, 0.0, 0.0), math.inf
    else:
        # Pc has one peak in the scale, so a fall just below 1 shows that it is not diluted.
        s = 0.9999
        if mass_in_disc(miss, Ellipse(s * along_x, s * along_y, s * across), radius) <= pc:
            return pc
        narrowest = math.sqrt(across**2 + (along_x * radius / max(along_y, radius)) ** 2)
        s = min(miss / (math.sqrt(2.0) * max(narrowest, TINY)), 1.0)
        fixed, free = Ellipse(0.0, 0.0, 0.0), Ellipse(s * along_x, s * along_y, s * across)
        most = 1.0 / s
    return max(pc, _peak(miss, fixed, free, radius, most))
