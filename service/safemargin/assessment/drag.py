"""Computes `pc_correlated`, the 2D Pc corrected for the drag error that two objects share.

Two low objects fly through the same air, so an error in its forecast density moves both. With s
the relative uncertainty of that density and g the position's sensitivity to it, each object's drag
error is e = s·g. The covariance of the miss is then (Casali and others, 2018)

    C = Σ₁ + Σ₂ − (e₁e₂ᵀ + e₂e₁ᵀ).
"""

import math

from safemargin.assessment.encounters import miss_of, position_of, velocity_of
from safemargin.cdm.message import Row
from safemargin.compiled import inlined
from safemargin.geometry.algebra import Mat, Vec, apply, dot, gram, vec_of
from safemargin.geometry.ellipses import Ellipse
from safemargin.geometry.probability import mass_in_disc
from safemargin.orbits.frames import rtn_axes


@inlined
def _drag_error_in(plane: Mat, body: Row) -> Vec:
    """Rotate an object's drag error from its own RTN axes into the encounter plane."""
    axes = rtn_axes(position_of(body), velocity_of(body))
    return apply(plane, apply(axes, vec_of(body.drag_error_rtn_m)))


@inlined
def correlated_pc(row: Row, plane: Mat, root1: Mat, root2: Mat) -> float:
    """Return the corrected Pc, or NaN if a drag error is absent or C is not positive definite.

    `plane` rotates into the encounter plane, and the covariances' roots are in it already.
    """
    x1, y1, _ = _drag_error_in(plane, row.first)
    x2, y2, _ = _drag_error_in(plane, row.second)
    first, second = gram(root1), gram(root2)
    xx = first[0] + second[0] - 2.0 * x1 * x2
    xy = first[1] + second[1] - (x1 * y2 + x2 * y1)
    yy = first[2] + second[2] - 2.0 * y1 * y2
    if not (yy > 0.0 and xx * yy > xy * xy):  # an absent error is NaN, and fails this too
        return math.nan
    ellipse = Ellipse(xy / math.sqrt(yy), math.sqrt(yy), math.sqrt((xx * yy - xy * xy) / yy))
    return mass_in_disc(dot(plane[0], miss_of(row)), ellipse, row.hard_body_radius_m)
