"""Propagates orbits under the Earth's central gravity and its flattening, J2.

    a = −(μ/r³)·[(1 + k(1 − 5z²/r²))·r + 2k·z·ẑ],  with k = 1.5·J2·(Rₑ/r)²

A state is a (2, 3) array of a position in metres and an inertial velocity in m/s, with z along the
pole. The integrator is symmetric in time, so propagating back and then forward returns to the
start. The effect of a burn in between is therefore not lost in the integrator's own error.
"""

import math
from typing import Any

import numpy as np

from safemargin.compiled import inlined, kernel
from safemargin.geometry.algebra import TINY, Floats, Vec, add, dot, scale, sub, vec_at
from safemargin.orbits.frames import EARTH_GM_M3_S2, EARTH_RADIUS_M

EARTH_J2 = 1.08262668e-3  # EGM96
_STEP_RAD = 0.125  # how far the orbit turns in one step, at perigee

# Nine leapfrog steps of these lengths make one of order 6 (Kahan and Li, 1997: s9odr6a).
_OUTER = (0.39216144400731414, 0.33259913678935944, -0.70624617255763936, 0.08221359629355080)
_STAGES = np.array([*_OUTER, 1.0 - 2.0 * sum(_OUTER), *reversed(_OUTER)])

# States are laid out in a record of fixed shape, so that vector instructions step them together.
_LANES = 16
_STATE_LANES = np.dtype(
    [("r", "f8", (3, _LANES)), ("v", "f8", (3, _LANES)), ("step_s", "f8", _LANES)]
)


def period_s(state: Floats) -> float:
    """Return the orbit's period, which is infinite if the orbit is not bound."""
    inverse_axis = 2.0 / math.hypot(*state[0]) - float(state[1] @ state[1]) / EARTH_GM_M3_S2
    return math.tau / math.sqrt(EARTH_GM_M3_S2 * inverse_axis**3) if inverse_axis > 0 else math.inf


def perigee_m(state: Floats) -> float:
    """Return the distance from the Earth's centre to the orbit's perigee."""
    (r, v), distance_m = state, math.hypot(*state[0])
    eccentricity = ((v @ v - EARTH_GM_M3_S2 / distance_m) * r - (r @ v) * v) / EARTH_GM_M3_S2
    momentum2 = float((r @ r) * (v @ v) - (r @ v) ** 2)
    return momentum2 / EARTH_GM_M3_S2 / (1.0 + math.hypot(*eccentricity))


def rtn_rows(states: Floats) -> Floats:
    """Return the radial, transverse and normal axes of N states, as the rows of N matrices."""
    radial, normal = states[:, 0], np.cross(states[:, 0], states[:, 1])
    axes = np.stack([radial, np.cross(normal, radial), normal], axis=1)
    axes /= np.linalg.norm(axes, axis=2, keepdims=True)
    return axes


def step_for(state: Floats) -> float:
    """Return an integration step, in seconds, that suits the whole of this state's orbit."""
    return _STEP_RAD * math.sqrt(max(perigee_m(state), EARTH_RADIUS_M) ** 3 / EARTH_GM_M3_S2)


def propagate(states: Floats, spans_s: Floats, step_s: float) -> Floats:
    """Propagate each of N states over its own span, in equal steps of at most `step_s`."""
    flown, steps = np.array(states, order="C"), np.ceil(np.abs(spans_s) / step_s)
    _fly(flown, steps, spans_s / np.maximum(steps, 1.0), np.zeros(1, _STATE_LANES))
    return flown


def closest_approach(pairs: Floats, reach_s: float, step_s: float) -> tuple[Floats, Floats]:
    """Propagate (N, 2, 2, 3) pairs of states to their nearest local minimum of distance.

    Return the pairs there, and the seconds by which each moved. A pair that is still closing after
    `reach_s`, forwards or backwards, is left there.
    """
    moved, shifts_s = np.array(pairs, order="C"), np.zeros(len(pairs))
    _approach(moved, reach_s, step_s, shifts_s)
    return moved, shifts_s


@inlined
def _gravity(r: Vec) -> Vec:
    inverse2 = 1.0 / dot(r, r)
    pull = -EARTH_GM_M3_S2 * inverse2 * math.sqrt(inverse2)
    k = 1.5 * EARTH_J2 * EARTH_RADIUS_M**2 * inverse2
    inward = pull * (1.0 + k * (1.0 - 5.0 * r[2] * r[2] * inverse2))
    return inward * r[0], inward * r[1], (inward + 2.0 * k * pull) * r[2]


@inlined
def _leapfrog(r: Vec, v: Vec, step_s: float) -> tuple[Vec, Vec]:
    """Take one drift-kick-drift step of second order."""
    r = add(r, scale(0.5 * step_s, v))
    v = add(v, scale(step_s, _gravity(r)))
    return add(r, scale(0.5 * step_s, v)), v


@inlined
def _step_lanes(lanes: Any) -> None:
    """Take one step of sixth order in every lane, each of that lane's own length."""
    r, v = lanes.r, lanes.v
    for stage in range(len(_STAGES)):
        for i in range(_LANES):
            (r[0, i], r[1, i], r[2, i]), (v[0, i], v[1, i], v[2, i]) = _leapfrog(
                (r[0, i], r[1, i], r[2, i]),
                (v[0, i], v[1, i], v[2, i]),
                _STAGES[stage] * lanes.step_s[i],
            )


@kernel
def _fly(states: Floats, steps: Floats, steps_s: Floats, scratch: Any) -> None:
    """Advance each state in place by its number of steps, several states at a time."""
    lanes = scratch[0]
    for first in range(0, len(states), _LANES):
        count, most_steps = min(_LANES, len(states) - first), 0
        for i in range(count):
            most_steps = max(most_steps, int(steps[first + i]))
            for axis in range(3):
                lanes.r[axis, i] = states[first + i, 0, axis]
                lanes.v[axis, i] = states[first + i, 1, axis]
        for step in range(most_steps):
            for i in range(count):  # one that has arrived waits for the others
                lanes.step_s[i] = steps_s[first + i] if step < steps[first + i] else 0.0
            _step_lanes(lanes)
        for i in range(count):
            for axis in range(3):
                states[first + i, 0, axis] = lanes.r[axis, i]
                states[first + i, 1, axis] = lanes.v[axis, i]


@inlined
def _seconds_to_closest(first: Floats, second: Floats) -> float:
    """Return Newton's step on d·ḋ = 0, kept downhill where the distance is not convex."""
    r1, r2 = vec_at(first, 0), vec_at(second, 0)
    d, rate = sub(r2, r1), sub(vec_at(second, 1), vec_at(first, 1))
    bend = dot(rate, rate) + dot(d, sub(_gravity(r2), _gravity(r1)))
    return -dot(d, rate) / max(abs(bend), TINY)


@inlined
def _step_one(state: Floats, step_s: float) -> None:
    """Advance one state in place by one step of sixth order."""
    r, v = vec_at(state, 0), vec_at(state, 1)
    for stage in range(len(_STAGES)):
        r, v = _leapfrog(r, v, _STAGES[stage] * step_s)
    (state[0, 0], state[0, 1], state[0, 2]), (state[1, 0], state[1, 1], state[1, 2]) = r, v


@kernel
def _approach(pairs: Floats, reach_s: float, step_s: float, shifts_s: Floats) -> None:
    """Move each pair to its closest approach in place, and add the time to `shifts_s`."""
    for i in range(len(pairs)):
        longest_s, last_s = step_s, 0.0
        for _ in range(int(reach_s / step_s) + 30):
            move_s = _seconds_to_closest(pairs[i, 0], pairs[i, 1])
            if move_s * last_s < 0.0:  # it overshot, so the least distance is within that step
                longest_s = 0.5 * abs(last_s)
            earliest_s = max(-longest_s, -reach_s - shifts_s[i])
            move_s = min(max(move_s, earliest_s), min(longest_s, reach_s - shifts_s[i]))
            if abs(move_s) < 1e-7:
                break
            for body in range(2):
                _step_one(pairs[i, body], move_s)
            shifts_s[i], last_s = shifts_s[i] + move_s, move_s
