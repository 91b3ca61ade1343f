"""Operations on one ellipsoid {c + L u : |u| ≤ k}, where the root L satisfies L Lᵀ = Σ.

Working with L needs no inverse, so flat shapes are no special case. It also halves the range of
exponents: the width of an ellipsoid 300 km long and 1 cm thick is lost in the rounding of Σ, but
not in that of L.
"""

import math

import numpy as np
from numpy.typing import NDArray

from safemargin.compiled import inlined, kernel
from safemargin.geometry.algebra import (
    TINY,
    Floats,
    Mat,
    Vec,
    apply,
    apply_transposed,
    dot,
    mat_at,
    norm,
    put_mat,
    scale,
)

_ROUNDING = 1e-14  # an eigenvalue this far below zero, relative to the largest, counts as zero


@inlined
def sigma_along(root: Mat, n: Vec) -> float:
    """Return σ(n) = √(nᵀΣn), the standard deviation along n."""
    return norm(apply_transposed(root, n))


@inlined
def lower_bound(d: Vec, root1: Mat, root2: Mat, k: float, n: Vec) -> float:
    """Return the empty width between two ellipsoids along n, which never exceeds the margin.

    The width is (n·d − k(σ₁(n) + σ₂(n)))/|n|, where d leads from centre 1 to centre 2.
    """
    return (dot(n, d) - k * (sigma_along(root1, n) + sigma_along(root2, n))) / max(norm(n), TINY)


@inlined
def point_within(root: Mat, k: float, u: Vec) -> Vec:
    """Return L u, pulled in to the surface if |u| > k, so that it is always in the ellipsoid."""
    return scale(k / max(norm(u), k), apply(root, u))


@inlined
def cholesky(cov: Mat) -> Mat:
    """Return the lower triangular root of Σ. Its last entry is above 0 only if Σ is definite."""
    over0 = 1.0 / cov[0][0]
    l10, l20 = cov[1][0] * over0, cov[2][0] * over0
    pivot1, rest = cov[1][1] - l10 * cov[1][0], cov[2][1] - l20 * cov[1][0]
    l21 = rest / pivot1
    # Factoring as L D Lᵀ first means that no square root has to wait for another.
    s0, s1 = math.sqrt(cov[0][0]), math.sqrt(pivot1)
    s2 = math.sqrt(cov[2][2] - l20 * cov[2][0] - l21 * rest)
    is_definite = (cov[0][0] > 0.0) & (pivot1 > 0.0)
    return (s0, 0.0, 0.0), (l10 * s0, s1, 0.0), (l20 * s0, l21 * s1, s2 if is_definite else 0.0)


@kernel
def _cholesky_all(covs: Floats, roots: Floats) -> int:
    """Fill in the root of each covariance, and return how many are not positive definite."""
    failures = 0
    for i in range(len(covs)):
        root = cholesky(mat_at(covs, i))
        put_mat(roots, i, root)
        failures += not root[2][2] > 0.0
    return failures


def roots_of(covs: Floats) -> tuple[Floats, NDArray[np.bool_]]:
    """Return a root of each covariance, and whether a negative eigenvalue was clipped for it."""
    roots = np.empty_like(covs)
    clipped = np.zeros(len(covs), np.bool_)
    if _cholesky_all(covs, roots):
        flat = ~(roots[:, 2, 2] > 0)
        variances, axes = np.linalg.eigh(covs[flat])
        roots[flat] = axes * np.sqrt(np.maximum(variances, 0))[:, None, :]
        is_negative = covs[flat].diagonal(axis1=1, axis2=2).min(axis=1) < 0  # however slightly
        clipped[flat] = is_negative | (variances[:, 0] < -_ROUNDING * variances[:, 2])
    return roots, clipped


@inlined
def projection_multiplier(semi_axes: Vec, point: Vec) -> float:
    """Return the μ ≥ 0 for which xᵢ = pointᵢ·aᵢ²/(aᵢ² + μ) is the ellipsoid's nearest point.

    The ellipsoid is centred at the origin, with semi-axes aᵢ. This applies Newton's method to
    1/ρ(μ) = 1, where ρ is the size of x relative to the ellipsoid. That function is concave, so
    steps from below rise to the root and never pass it.
    """
    mu = TINY
    for axis in range(3):
        mu = max(mu, semi_axes[axis] * (abs(point[axis]) - semi_axes[axis]))
    for _ in range(60):
        rho2 = slope = 0.0
        for axis in range(3):
            inverse = 1.0 / (semi_axes[axis] ** 2 + mu)
            term = (semi_axes[axis] * point[axis] * inverse) ** 2
            rho2 += term
            slope += term * inverse
        if rho2 <= 1.0 + 1e-15:
            break
        mu += (math.sqrt(rho2) - 1.0) * rho2 / slope
    return mu
