"""Turns one agent's ellipse into the whole numbers that a sealed session compares.

Along any unit vector n, the objects are apart by R if n·c₀ + kσ₀(n) + R < n·c₁ − kσ₁(n). Each side
of that inequality needs only one agent's data, so each agent computes its side for every direction
of a public grid.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from safemargin.geometry.algebra import Floats
from safemargin.private.agent.public_plane import CLEARANCE_PER_DRIFT
from safemargin.private.protocol.comparison import DIRECTIONS, LARGEST, Whole

UNIT_M = 0.01
CANNOT_WIN = LARGEST, 0  # With these, side 0 and side 1 can never be shown apart.

# Two needles lie near one line, and are parted only by directions very near its normal.
_FINEST_RAD = 0.01
_HALF_TURN = _FINEST_RAD * np.sinh(
    np.linspace(-1, 1, DIRECTIONS // 2) * np.arcsinh(np.pi / 2 / _FINEST_RAD)
)
_ANGLES_RAD = np.concatenate([_HALF_TURN, _HALF_TURN + np.pi])


class Ellipses(NamedTuple):
    """One agent's own object in the encounter plane of each of N conjunctions."""

    centers_m: Floats  # (N, 2), from the public position of object 1
    roots_m: Floats  # (N, 2, 3), of the covariance
    sag_m: Floats  # how far the orbit curves away from the ellipsoid's tip
    drift_m: Floats  # (N, 2 questions): how far the public plane may misplace the ellipse
    is_doubtful: NDArray[np.bool_]  # A doubt forbids `clear`, whatever the margin.
    track_m_s: Floats  # (N, 2), public: the projection that the two velocities share
    radius_m: Floats  # of the combined hard body


def numbers_of(own: Ellipses, side: int, decision_sigma: float, proof_sigma: float) -> Whole:
    """Return this agent's numbers, with the shape (conjunctions, 2 questions, directions).

    The objects are apart along a direction if side 1's number is above side 0's.
    """
    track_rad = np.arctan2(own.track_m_s[:, 1], own.track_m_s[:, 0])
    angles = (track_rad + np.pi / 2)[:, None] + _ANGLES_RAD
    n = np.stack([np.cos(angles), np.sin(angles)], axis=-1)
    sigma_m = np.linalg.norm(n @ own.roots_m, axis=-1)
    sag_m = own.sag_m[:, None]

    deciding_m = decision_sigma * sigma_m
    # A plain session raises `curved_uncertainty` unless it has twice the sag to spare.
    proving_m = np.maximum(proof_sigma * sigma_m + sag_m, deciding_m + 2 * sag_m)
    proving_m[own.is_doubtful] = np.inf
    reach_m = np.stack([deciding_m, proving_m], axis=1)
    reach_m += CLEARANCE_PER_DRIFT * own.drift_m[:, :, None]

    center_m = np.einsum("ndi,ni->nd", n, own.centers_m)[:, None]
    if side == 0:
        units = np.ceil((center_m + reach_m + own.radius_m[:, None, None]) / UNIT_M)
    else:
        units = np.floor((center_m - reach_m) / UNIT_M)
    # Clipping keeps the order of two numbers or ties them, and a tie proves nothing.
    clipped = np.clip(units + LARGEST // 2, 0, LARGEST)
    return np.where(np.isnan(clipped), CANNOT_WIN[side], clipped).astype(np.int64)
