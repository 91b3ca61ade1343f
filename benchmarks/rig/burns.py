"""Checks a burn independently of the planner, and makes up passes to plan for.

It shares no flight code with the planner: scipy integrates, and the J2 term is written anew.
"""

from datetime import UTC, datetime, timedelta

import numpy as np
from scipy.integrate import solve_ivp

import safemargin
from benchmarks.rig import cdms
from safemargin.assessment import Policy, assess_batch
from safemargin.assessment.states import states_of
from safemargin.cdm import Cdm, read_bytes
from safemargin.tracking.conjunction import Conjunction
from safemargin.tracking.evidence.precedence import decide
from safemargin.tracking.evidence.update import Update, short_hash

GM, RADIUS_M, J2 = 3.986004418e14, 6_378_137.0, 1.08263e-3
EPOCH = datetime(2031, 3, 3, 12, 30, 15, tzinfo=UTC)
LOW_ORBIT = np.array([7.0e6, 0.0, 0.0, 0.0, 1_000.0, 7_485.0])  # at EPOCH


def rates(states):
    r = states[..., :3]
    distance = np.linalg.norm(r, axis=-1, keepdims=True)
    oblate = 1.5 * J2 * (RADIUS_M / distance) ** 2 * ([1, 1, 3] - 5 * (r[..., 2:] / distance) ** 2)
    return np.concatenate([states[..., 3:], -GM * r / distance**3 * (1 + oblate)], axis=-1)


def fly(states, seconds):
    """Propagate states of shape (..., 6), each for its own number of seconds."""
    spans = np.asarray(seconds, float)[..., None]
    flown = solve_ivp(
        lambda _, y: (spans * rates(y.reshape(states.shape))).ravel(),
        (0, 1),
        states.ravel(),
        method="DOP853",
        t_eval=[1],
        rtol=1e-12,
        atol=1e-8,
    )
    return flown.y.reshape(states.shape)


def rtn(state):
    """Return a state's radial, transverse and normal axes, as rows."""
    normal = np.cross(state[:3], state[3:])
    axes = np.array([state[:3], np.cross(normal, state[:3]), normal])
    return axes / np.linalg.norm(axes, axis=1, keepdims=True)


def read(text):
    text = text.encode() if isinstance(text, str) else text
    return [Cdm.unpack(reading.outcome) for reading in read_bytes(text, "burns")]


def reports_after(cdm, designator, burn_time, burns_rtn_m_s, turns=200):
    """Assess the CDM after each burn. With zero `turns` of Newton's method, the TCA stays."""
    own = [body.designator for body in cdm.objects].index(designator)
    states = np.array([body.position_m + body.inertial_velocity_m_s for body in cdm.objects])
    lead_s, burns = (cdm.tca - burn_time).total_seconds(), np.atleast_2d(burns_rtn_m_s)
    start = fly(states[own], -lead_s)
    pairs = np.tile(states, (len(burns), 1, 1))
    pairs[:, own] = fly(start + np.hstack([0 * burns, burns @ rtn(start)]), lead_s)
    shifts_s = np.zeros(len(burns))
    for _ in range(turns):
        d = pairs[:, 1] - pairs[:, 0]
        change = rates(pairs[:, 1]) - rates(pairs[:, 0])
        bend = (change[:, :3] ** 2 + d[:, :3] * change[:, 3:]).sum(axis=1)
        steps_s = (-(d[:, :3] * d[:, 3:]).sum(axis=1) / np.abs(bend)).clip(-99, 99)
        if np.abs(steps_s).max() < 1e-6:
            break
        pairs, shifts_s = fly(pairs, steps_s[:, None]), shifts_s + steps_s
    moved = [
        _moved(cdm, pair, shift_s).pack()
        for pair, shift_s in zip(pairs.tolist(), shifts_s.tolist(), strict=True)
    ]
    return assess_batch(moved, Policy.exactly()).reports


def _moved(cdm, pair, shift_s):
    objects = tuple(
        body.model_copy(update={"position_m": state[:3], "inertial_velocity_m_s": state[3:]})
        for body, state in zip(cdm.objects, pair, strict=True)
    )
    changes = {"objects": objects, "tca": cdm.tca + timedelta(seconds=shift_s)}
    return cdm.model_copy(update=changes | {"pc_stated": None, "miss_distance_stated_m": None})


def clears(messages, designator, burn_time, burns_rtn_m_s):
    """Return, for each burn, whether all of these CDMs are clear after it."""
    burns = np.atleast_2d(burns_rtn_m_s)
    is_clear = np.ones(len(burns), bool)
    for cdm in messages:
        if is_clear.any():
            reports = reports_after(cdm, designator, burn_time, burns[is_clear])
            is_clear[is_clear] = [report.level == "clear" for report in reports]
    return is_clear


def smaller_burns(option, count, seed=0):
    """Draw burns at least 5% smaller than the option's, in all directions and near its own."""
    random, burn = np.random.default_rng(seed), np.array(option.delta_v_rtn_m_s)
    rays = random.standard_normal((count, 3))
    rays[::3] = 0.2 * rays[::3] + burn / option.delta_v_m_s
    shares = np.where(np.arange(count) % 4, 0.95, random.uniform(0.05, 0.95, count))
    return option.delta_v_m_s * (shares / np.linalg.norm(rays, axis=1))[:, None] * rays


def passing(
    after_s=0.0,
    above_m=20.0,
    late_m=0.0,
    angle_deg=90.0,
    other="2002",
    orbit=LOW_ORBIT,
    epoch=EPOCH,
    **changes,
):
    """Make a CDM in which `other` crosses our J2 orbit, `above_m` higher and `late_m` aside."""
    own = fly(orbit, after_s) if after_s else orbit
    up, angle = rtn(own)[0], np.radians(angle_deg)
    climb = (own[3:] @ up) * up
    level = own[3:] - climb
    velocity = climb + np.cos(angle) * level + np.sin(angle) * np.cross(up, level)
    aside = (velocity - climb + level) / np.linalg.norm(velocity - climb + level)
    theirs = np.append(own[:3] + above_m * up + late_m * aside, velocity)
    given = _state_keys(own, theirs) | {
        "TCA": f"{epoch + timedelta(seconds=after_s):%Y-%m-%dT%H:%M:%S.%f}",
        "MESSAGE_ID": f"M-{other}",
        "MISS_DISTANCE": round(np.hypot(above_m, late_m)),
        "SAT2_OBJECT_DESIGNATOR": other,
    }
    return cdms.crossing(**given | changes)


def spoilable(option, after_s=30_000.0, other="3003"):
    """Make a CDM that is clear until this option's burn puts our satellite in the other's way."""
    lead_s = (EPOCH - option.burn_time).total_seconds()
    burned = fly(LOW_ORBIT, -lead_s)
    burned[3:] += np.array(option.delta_v_rtn_m_s) @ rtn(burned)
    hit = passing(after_s, above_m=0.0, other=other, orbit=fly(burned, lead_s))
    (cdm,) = read(cdms.kvn(hit))
    theirs = cdm.objects[1].position_m + cdm.objects[1].inertial_velocity_m_s
    pair = np.array([fly(LOW_ORBIT, after_s), theirs])
    miss, velocity = (pair[1] - pair[0]).reshape(2, 3)
    shift_s = round(-(miss @ velocity) / (velocity @ velocity), 6)
    tca = cdm.tca + timedelta(seconds=shift_s)
    return (
        hit | _state_keys(*fly(pair, shift_s)) | {"TCA": f"{tca:%FT%T.%f}", "MISS_DISTANCE": None}
    )


def _state_keys(own, theirs):
    return {
        f"SAT{number}_{key}": repr(value / 1e3)
        for number, state in ((1, own), (2, theirs))
        for key, value in zip(cdms.STATE, state.tolist(), strict=True)
    }


def conjunction_of(*flats, **policy):
    """Build the tracker's record of one pass's CDMs. Its id is the second object's designator."""
    now, history = datetime.now(UTC), []
    for flat in flats:
        (assessment,), (cdm,) = safemargin.assess(cdms.kvn(flat), **policy), read(cdms.kvn(flat))
        known = {"assessment": assessment, "states": states_of(cdm.pack())}
        history.append(Update(id=short_hash(known), received=now, **known))
    shown = decide(history).deciding.result.assessment
    known = {"objects": shown.objects, "tca": shown.tca, "level": shown.level}
    return Conjunction.model_construct(id=shown.objects[1].designator, history=history, **known)
