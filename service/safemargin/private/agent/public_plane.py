"""Places an agent's own ellipsoid in the public encounter plane, and bounds the error of that.

Two agents keep the public TCA and plane, since neither knows the other's state. Their own states
move both. Most of the effect on the margin is gravity's, and splits into one term for each object,
which its agent applies. The rest is at most the sum of the two agents' `drift_m`.

The public relative velocity has the size V, and P projects on the public plane. Object i is δᵢ and
wᵢ away from its public position and velocity. aᵢ is a point of its ellipsoid, which turns with the
orbit at the rate ωᵢ. The part of δᵢ along the object's motion relative to the other, divided by −V,
is tᵢ, and aᵢ gives sᵢ in the same way. To second order, the two points' miss is that in the public
plane, plus

    P(w₁ − w₀)(t₀ + t₁ + s₀ + s₁) + (t₀ + t₁) P(ω₁×a₁ − ω₀×a₀)

An object that is ahead has been falling for longer, so most of wᵢ is gravity g. With the public
κ = −2Pg, write Pwᵢ = κtᵢ + eᵢ and P(ωᵢ×aᵢ) = κsᵢ + fᵢ. The cross terms in κ cancel, which leaves

    κ(t₁² + 2t₁s₁) − κ(t₀² + 2t₀s₀)  +  (e₁ − e₀)(t₀ + t₁ + s₀ + s₁) + (t₀ + t₁)(f₁ − f₀)

Each agent adds its own bend, κ(t² + 2ts), to its ellipsoid. For the rest, let E, T, F and S be its
largest |e|, |t|, |f| and |s|. F̄ and S̄ are public, usual values of F and S, and ΔF and ΔS are any
excess over them. With x = E + ΔF and y = T + ΔS, the rest is at most
Σ [Eᵢ(Sᵢ + S̄) + Tᵢ(Fᵢ + F̄)] + (x₀ + x₁)(y₀ + y₁). For any a > 0, that last product is at most
Σ (xᵢ + ayᵢ)² / 2a, so each agent answers for

    drift = E(S + S̄) + T(F + F̄) + (x + ay)² / 2a

Higher orders are allowed for by terms that are tested, but not proven.
"""

import math
from typing import NamedTuple

import numpy as np

from safemargin.geometry.algebra import Floats
from safemargin.orbits.frames import EARTH_GM_M3_S2
from safemargin.orbits.regime import SLOW_TURN_RAD

# Neither agent knows the other's drift, so each asks for enough spare margin for two of its own.
CLEARANCE_PER_DRIFT = 2.0

# The bound holds only if both agents use the same three values, so they are part of the protocol.
# An agent that has moved allows for a peer with these sigmas. A larger one allows for its excess.
_USUAL_ACROSS_M, _USUAL_ALONG_M = 100.0, 5000.0
_BALANCE = 0.05  # This sets the constant a, which shares the cross terms out. Any a > 0 is safe.

_THIRD_ORDER = 4.0
_MOST_TILT_RAD = 0.1  # Beyond this, the expansion in the tilt of the plane is not trusted.
_LEAST_SPEED_M_S = 1e-6
_STILL_M = 1.0  # An object this near its public position counts as not having moved.


class Placement(NamedTuple):
    """One agent's ellipsoid as it stands for the agent's object in a session with a peer."""

    position_m: Floats
    root_m: Floats  # L, where L Lᵀ is the covariance
    drift_m: Floats  # this agent's share of the bound on the margin's error, at each sigma
    # If both agents see that the TCA has moved by at most T, each may take these instead:
    still_drift_m: float  # its share if T is zero,
    drift_rate_m_s: Floats  # and this much more for each second of T.


class PublicPlane:
    """The public geometry of one pass, as it is seen from one of its two objects.

    A state has a position and an inertial velocity as its rows, and is at the public TCA.
    """

    def __init__(self, public: Floats, other: Floats, sigmas: Floats, radius_m: float) -> None:
        """Take both public states, the sigmas of the margins, and the hard-body radius."""
        self._public, self._other = public, other
        self._sigmas, self._radius_m = sigmas, radius_m
        miss_m, velocity_m_s = other - public
        self._speed_m_s = speed_m_s = max(_norm(velocity_m_s), _LEAST_SPEED_M_S)  # V
        self._along = velocity_m_s / speed_m_s
        self._to_plane = np.eye(3) - np.outer(self._along, self._along)
        self._tca_error_s = abs(self._along @ miss_m) / speed_m_s

        middle_m = (public[0] + other[0]) / 2
        r_m = max(_norm(middle_m), 1.0)
        self._rate_rad_s = rate_rad_s = math.sqrt(EARTH_GM_M3_S2 / r_m**3)
        orbital_m_s, most_bend_m_s2 = rate_rad_s * r_m, 2 * rate_rad_s**2 * r_m
        self._bend_m_s2 = 2 * rate_rad_s**2 * (self._to_plane @ middle_m)  # κ
        self._a_m_s2 = most_bend_m_s2 * min(_BALANCE * orbital_m_s / speed_m_s, 1.0)
        across_m, along_m = sigmas * _USUAL_ACROSS_M, sigmas * _USUAL_ALONG_M
        self._usual_twist_m_s = across_m * (rate_rad_s + most_bend_m_s2 / speed_m_s)  # F̄
        self._usual_depth_s = across_m / speed_m_s + along_m / (2 * orbital_m_s)  # S̄

    def place(self, own: Floats, root_m: Floats, is_slow: bool = False) -> Placement:
        """Bend the ellipsoid at the object's own state, and bound what the bend leaves out.

        The bent ellipsoid follows from the own position and covariance alone, so it tells a peer
        nothing of the own velocity.
        """
        speed_m_s, bend_m_s2, sigmas = self._speed_m_s, self._bend_m_s2, self._sigmas
        offset_m, change_m_s = own - self._public
        moved_m_s = _norm(change_m_s) + self._rate_rad_s * _norm(offset_m)  # z
        if moved_m_s > _MOST_TILT_RAD * speed_m_s:
            return Placement(own[0], root_m, math.inf * sigmas, math.inf, 0 * sigmas)
        shift_s = self._along @ offset_m / speed_m_s  # t
        depths_s = self._along @ root_m / speed_m_s  # s, for each column of the root
        root_bend_m_s = np.outer(bend_m_s2, depths_s)

        spin_rad_s = np.cross(own[0], own[1]) / max(own[0] @ own[0], 1.0)
        turning_m_s = self._to_plane @ np.cross(spin_rad_s, root_m.T).T
        slip_m_s = _norm(self._to_plane @ change_m_s - bend_m_s2 * shift_s)  # E
        slip_m_s += _THIRD_ORDER * moved_m_s**2 / speed_m_s
        twist_m_s = sigmas * _norm(turning_m_s - root_bend_m_s)  # F
        twist_m_s += (self._rate_rad_s * sigmas * _norm(root_m)) ** 2 / (_THIRD_ORDER * speed_m_s)
        depth_s = sigmas * _norm(depths_s)  # S

        x_m_s, y_s = np.full_like(sigmas, slip_m_s), np.full_like(sigmas, abs(shift_s))
        if not is_slow:  # A slow pass cannot lower a level, so it need not allow for the peer.
            x_m_s += np.maximum(twist_m_s - self._usual_twist_m_s, 0.0)
            y_s += np.maximum(depth_s - self._usual_depth_s, 0.0)
        own_m = _norm(change_m_s) * self._tca_error_s
        own_m += 2 * self._radius_m * (moved_m_s / speed_m_s) ** 2  # A tilt foreshortens a margin.
        drift_m = own_m + (
            slip_m_s * (depth_s + self._usual_depth_s)
            + abs(shift_s) * (twist_m_s + self._usual_twist_m_s)
            + (x_m_s + self._a_m_s2 * y_s) ** 2 / (2 * self._a_m_s2)
        )
        longest_s = SLOW_TURN_RAD / self._rate_rad_s  # Any longer pass is flagged as slow.
        return Placement(
            position_m=own[0] + bend_m_s2 * shift_s**2,
            root_m=root_m + 2 * shift_s * root_bend_m_s,
            drift_m=drift_m,
            still_drift_m=own_m + slip_m_s * longest_s,
            drift_rate_m_s=slip_m_s + twist_m_s,
        )

    def plain_drift_m(self, own: Placement, peer_m: Floats, peer_bends: bool) -> Floats:
        """Return our drift in a plain session, whose first round shows the peer's position.

        A peer of an earlier release does not bend its ellipsoid, so we answer for that too.
        """
        offsets_m = np.array([own.position_m - self._public[0], peer_m - self._other[0]])
        lags_s = np.abs(offsets_m @ self._along) / self._speed_m_s
        drift_m = own.drift_m
        if np.linalg.norm(offsets_m, axis=1).max() <= _STILL_M:
            drift_m = own.still_drift_m + own.drift_rate_m_s * lags_s.sum()
        if not peer_bends:
            span_s = lags_s[1] + 2 * self._usual_depth_s
            drift_m = drift_m + _norm(self._bend_m_s2) * lags_s[1] * span_s
        return drift_m


def _norm(array: Floats) -> float:
    """Return a vector's length, or a bound on how far a matrix stretches a unit vector."""
    return float(np.linalg.norm(array))
