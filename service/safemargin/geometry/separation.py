"""The test of Gilitschenski and Hanebeck for whether two ellipsoids overlap.

It follows section 3.1 of Ferreira, Guimarães and Soares (arXiv 2410.24092).
"""

import numpy as np

from safemargin.geometry.algebra import Floats

_LOG_ODDS = 30.0  # the search keeps log(λ/(1 − λ)) within plus or minus this


def ellipsoids_overlap(d: Floats, root1: Floats, root2: Floats, k: float) -> bool:
    """Return True if two k-sigma ellipsoids, whose centres are d apart, share a point.

    They are apart exactly if K(λ) = 1 − dᵀ(Σ₁/λ + Σ₂/(1−λ))⁻¹d / k² is below 0 for some λ. That is
    the paper's equation 7 without the inverse covariances. K is convex, so Brent's method finds its
    minimum.
    """
    from scipy.optimize import minimize_scalar  # slow to import, and nothing else needs it

    # In these axes Σ₁ + Σ₂ = I and both are diagonal, so K is a sum of three terms.
    axes, spans, mix = np.linalg.svd(np.hstack([root1, root2]), full_matrices=False)
    along = axes.T @ d
    flat = spans <= 1e-14 * spans[0]
    if np.abs(along[flat]).sum() > 1e-12 * np.linalg.norm(d):
        return False  # neither has any extent towards the other
    if flat.all():
        return True
    turn, share1, _ = np.linalg.svd(mix[~flat, :3], full_matrices=False)
    share2 = np.linalg.norm(turn.T @ mix[~flat, 3:], axis=1)
    weights = (turn.T @ (along[~flat] / spans[~flat]) / k) ** 2

    def criterion(log_odds: float) -> float:
        # Searching in log(λ/(1−λ)) resolves a minimum close to either end.
        spread = share1**2 * (1 + np.exp(-log_odds)) + share2**2 * (1 + np.exp(log_odds))
        return float(1 - (weights / spread).sum())

    least = minimize_scalar(
        criterion, bounds=(-_LOG_ODDS, _LOG_ODDS), method="bounded", options={"xatol": 1e-7}
    )
    return bool(least.fun >= -1e-12)
