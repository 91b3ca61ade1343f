"""Generates made-up but physically sensible CDMs: passes in low orbit, each with several updates.

As in a real feed, most are harmless. The first three conjunctions are the demo's showcases.
"""

import math
import random
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from itertools import count as count_from
from itertools import islice
from typing import Literal, NamedTuple

import numpy as np

from safemargin.cdm import keys
from safemargin.local import fleets
from safemargin.local.fleets import Floats
from safemargin.orbits.frames import EARTH_GM_M3_S2, EARTH_RADIUS_M

# "private" is a concern that two operators' own data clears, and "sealed" is the same with an
# operator whose sessions are sealed. "curve" is a concern that only the curved orbits reveal.
Showcase = Literal["private", "curve", "sealed"]

_NAMES = {key: name for fleet in fleets.FLEETS.values() for key, name in fleet.items()}
_ALPHAS, _BETAS, _GAMMAS = map(list, fleets.FLEETS.values())
_COVARIANCE_UNITS = [
    ("m**2", "m**2/s", "m**2/s**2")[(i > 2) + (j > 2)] for i in range(6) for j in range(i + 1)
]
_LOWER_TRIANGLE = np.tril_indices(6)


@dataclass(frozen=True)
class Body:
    """Holds a made-up object's inertial state, and its covariance if it has one."""

    designator: str
    name: str
    position_m: Floats
    velocity_m_s: Floats
    covariance_rtn: Floats | None = None  # It is 6×6, in m and m/s.

    @property
    def rate_rad_s(self) -> float:
        return math.sqrt(EARTH_GM_M3_S2 / math.hypot(*self.position_m) ** 3)

    @property
    def axes(self) -> Floats:
        """The radial, along-track and normal unit vectors, as rows."""
        radial = _unit(self.position_m)
        track = _unit(self.velocity_m_s - (self.velocity_m_s @ radial) * radial)
        return np.array([radial, track, _cross(radial, track)])

    def after(self, seconds: float) -> "Body":
        """Propagate the state as if its orbit were circular, which is good for about a minute."""
        rate = self.rate_rad_s
        cos, sin = math.cos(rate * seconds), math.sin(rate * seconds)
        position_m = cos * self.position_m + sin / rate * self.velocity_m_s
        velocity_m_s = cos * self.velocity_m_s - sin * rate * self.position_m
        return replace(self, position_m=position_m, velocity_m_s=velocity_m_s)


@dataclass(frozen=True)
class SampleCdm:
    """Holds one CDM that the generator has made up."""

    message_id: str
    created: datetime
    tca: datetime
    radius_m: float
    bodies: tuple[Body, Body]
    showcase: Showcase | None = None

    @property
    def operators(self) -> tuple[str, ...]:
        """The names of the operators in `fleets.FLEETS` who own one of the objects."""
        designators = {body.designator for body in self.bodies}
        return tuple(name for name, fleet in fleets.FLEETS.items() if designators & fleet.keys())

    def kvn(self) -> str:
        """Write the CDM in the standard's key-value notation."""
        first, second = self.bodies
        lines = [
            "CCSDS_CDM_VERS = 1.0",
            "COMMENT Made up by safemargin generate. This is not a real conjunction.",
            f"CREATION_DATE = {_date(self.created)}",
            "ORIGINATOR = SAFEMARGIN-SAMPLE",
            f"MESSAGE_ID = {self.message_id}",
            f"COMMENT HBR = {self.radius_m:g} [m]",
            f"TCA = {_date(self.tca)}",
            f"MISS_DISTANCE = {math.dist(first.position_m, second.position_m):.0f} [m]",
            f"RELATIVE_SPEED = {math.dist(first.velocity_m_s, second.velocity_m_s):.0f} [m/s]",
        ]
        return "\n".join([*lines, *_body_lines(1, first), *_body_lines(2, second), ""])


def _date(time: datetime) -> str:
    return f"{time:%Y-%m-%dT%H:%M:%S.%f}"[:-3]


def _body_lines(number: int, body: Body) -> list[str]:
    is_debris = body.name.startswith("DEBRIS")
    lines = [
        f"OBJECT = OBJECT{number}",
        f"OBJECT_DESIGNATOR = {body.designator}",
        "CATALOG_NAME = SAMPLE",
        f"OBJECT_NAME = {body.name}",
        "INTERNATIONAL_DESIGNATOR = UNKNOWN",
        f"OBJECT_TYPE = {'DEBRIS' if is_debris else 'PAYLOAD'}",
        "EPHEMERIS_NAME = NONE",
        "COVARIANCE_METHOD = CALCULATED",
        f"MANEUVERABLE = {'NO' if is_debris else 'YES'}",
        "REF_FRAME = EME2000",
        *map("{} = {:.6f} [km]".format, keys.STATE[:3], body.position_m / 1e3),
        *map("{} = {:.9f} [km/s]".format, keys.STATE[3:], body.velocity_m_s / 1e3),
    ]
    if body.covariance_rtn is not None:
        names, terms = keys.COVARIANCE + keys.VELOCITY_COVARIANCE, body.covariance_rtn
        lines += map("{} = {:.15e} [{}]".format, names, terms[_LOWER_TRIANGLE], _COVARIANCE_UNITS)
    return lines


def generate(count: int, seed: int = 0, epoch: datetime | None = None) -> Iterator[SampleCdm]:
    """Yield `count` CDMs, created before `epoch` and with TCAs some days after it.

    The same arguments always give the same CDMs. The default epoch is the start of today.
    """
    rng = random.Random(seed)
    epoch = epoch or datetime.now(UTC).replace(hour=0, minute=0, second=0, microsecond=0)
    messages = (
        message
        for number in count_from()
        for message in _updates(rng, _truth(rng, number, epoch), f"SAMPLE-{seed}-{number}", epoch)
    )
    return islice(messages, count)


class _Truth(NamedTuple):
    """The pass as it really happens, and the uncertainty that its newest CDM will state."""

    time_unix_s: float
    bodies: tuple[Body, Body]
    sigmas_rtn_m: tuple[Floats, Floats | None]
    showcase: Showcase | None = None


def _truth(rng: random.Random, number: int, epoch: datetime) -> _Truth:
    """Invent the conjunction with this number. A few numbers are reserved for special cases."""
    time_unix_s = epoch.timestamp() + 3600 * rng.uniform(26, 118)
    if number == 0:
        return _between_operators(rng, _ALPHAS[0], _BETAS[0], time_unix_s, "private")
    if number == 1:  # This one comes soon, so that the demo always has a pass to act on.
        soon_unix_s = min(time_unix_s, epoch.timestamp() + 3600 * 60)
        return _overtaking(_unregistered(rng, number), soon_unix_s, rng)
    if number == 2:
        return _between_operators(rng, _ALPHAS[0], _GAMMAS[0], time_unix_s, "sealed")
    lacks_covariance = number % 20 == 5
    if rng.random() < 0.1 and number % 20 not in (5, 8):
        i = rng.randrange(1, len(_BETAS))
        return _between_operators(rng, _ALPHAS[i], _BETAS[i], time_unix_s, None)

    is_registered = rng.random() < 1 / 3
    satellite = (
        _registered(rng.choice(_ALPHAS + _BETAS), time_unix_s)
        if is_registered
        else _unregistered(rng, number)
    )
    radial, track, normal = satellite.axes
    angle = math.radians(rng.uniform(25, 165))
    sideways = math.cos(angle / 2) * track + math.sin(angle / 2) * normal  # It is across the pass.
    own_m = _tracked(rng)
    debris_m = np.array([rng.uniform(10, 40), 10 ** rng.uniform(2.5, 3.9), rng.uniform(8, 40)])
    height_m, aside_m = rng.uniform(-1500, 1500), rng.gauss(0, 2500)
    if number % 20 == 8:  # This one ends just outside 3 sigma, so its level is `watch`.
        debris_m[:2] = 120.0, 300.0
        height_m, aside_m = 3.4 * (own_m[0] + debris_m[0]), 0.0
    miss_m = height_m * radial + aside_m * sideways
    heading = math.cos(angle) * track + math.sin(angle) * normal + rng.gauss(0, 0.003) * radial
    speed_m_s = math.hypot(*satellite.velocity_m_s) * rng.uniform(0.998, 1.004)
    debris = _debris(rng, satellite.position_m + miss_m, speed_m_s * heading)
    return _Truth(time_unix_s, (satellite, debris), (own_m, None if lacks_covariance else debris_m))


def _between_operators(
    rng: random.Random, alpha: str, other: str, after_unix_s: float, showcase: Showcase | None
) -> _Truth:
    """Return the next close pass of two registered satellites, after the given time."""
    time_unix_s = fleets.next_meeting_unix_s(other, after_unix_s)
    bodies = _registered(alpha, time_unix_s), _registered(other, time_unix_s)
    return _Truth(time_unix_s, bodies, (_tracked(rng), _tracked(rng)), showcase)


def _overtaking(satellite: Body, time_unix_s: float, rng: random.Random) -> _Truth:
    """Invent a collision at 60 m/s that only the curved orbits reveal.

    The CDMs put the debris kilometres along its track, and so their TCA is a minute off. Straight
    lines from there pass hundreds of metres apart.
    """
    _, track, normal = satellite.axes
    debris = _debris(rng, satellite.position_m, satellite.velocity_m_s + 25 * track + 55 * normal)
    sigmas_rtn_m = np.array([6.0, 300.0, 4.0]), np.array([20.0, 5000.0, 20.0])
    return _Truth(time_unix_s, (satellite, debris), sigmas_rtn_m, "curve")


def _tracked(rng: random.Random) -> Floats:
    """Draw the RTN sigmas, in metres, of a satellite that is tracked from the ground."""
    return np.array([rng.uniform(18, 26), rng.uniform(150, 700), rng.uniform(8, 30)])


def _registered(designator: str, time_unix_s: float) -> Body:
    """Return one of the made-up operators' satellites, where its orbit has it at this time."""
    return Body(designator, _NAMES[designator], *fleets.orbit_of(designator, time_unix_s))


def _unregistered(rng: random.Random, number: int) -> Body:
    """Invent a satellite in a random circular orbit, which belongs to no operator."""
    radial, other = (_unit(np.array([rng.gauss(0, 1) for _ in range(3)])) for _ in range(2))
    radius_m = EARTH_RADIUS_M + rng.uniform(450e3, 850e3)
    velocity_m_s = math.sqrt(EARTH_GM_M3_S2 / radius_m) * _unit(_cross(radial, other))
    designator, name = str(90201 + number % 40), f"SAMPLESAT-{1 + number % 40}"
    return Body(designator, name, radius_m * radial, velocity_m_s)


def _debris(rng: random.Random, position_m: Floats, velocity_m_s: Floats) -> Body:
    number = rng.randrange(9000)
    return Body(str(91000 + number), f"DEBRIS {number}", position_m, velocity_m_s)


def _updates(rng: random.Random, truth: _Truth, label: str, epoch: datetime) -> Iterator[SampleCdm]:
    """Yield a conjunction's CDMs, oldest first, with covariances that shrink as TCA nears."""
    radius_m = 20.0 if truth.showcase else float(rng.choice((5, 10, 15, 20)))
    updates = 2 if truth.showcase else rng.randint(2, 5)
    for update in range(updates):
        age_h = 8 * (updates - 1 - update) + rng.uniform(0.5, 2)
        growth = 1 + age_h / 24  # An older CDM predicts further ahead, so it is less certain.
        errors = [np.array([rng.uniform(-0.2, 0.2) for _ in range(6)]) for _ in truth.bodies]
        if truth.showcase == "curve":
            errors[1][0] += 1.4
        first, second = (
            body if sigmas is None else _estimate(body, growth * sigmas, error)
            for body, sigmas, error in zip(truth.bodies, truth.sigmas_rtn_m, errors, strict=True)
        )
        tca_unix_s = round(truth.time_unix_s + _seconds_to_tca(first, second), 3)
        wait_s = tca_unix_s - truth.time_unix_s
        yield SampleCdm(
            f"{label}-{update + 1}",
            epoch - timedelta(seconds=round(age_h * 3600)),
            datetime.fromtimestamp(tca_unix_s, UTC),
            radius_m,
            (first.after(wait_s), second.after(wait_s)),
            truth.showcase,
        )


def _estimate(body: Body, sigmas_rtn_m: Floats, error: Floats) -> Body:
    """Return the body with a covariance, displaced from the truth by `error` sigmas."""
    root, axes = fleets.covariance_root_rtn(sigmas_rtn_m, body.rate_rad_s), body.axes
    offset, speed_m_s = root @ error, math.hypot(*body.velocity_m_s)
    early_s = offset[1] / speed_m_s  # An along-track error follows the curve of the orbit.
    offset[1], offset[3] = 0.0, offset[3] + body.rate_rad_s * offset[1]
    position_m, velocity_m_s = (body.position_m, body.velocity_m_s) + offset.reshape(2, 3) @ axes
    return Body(body.designator, body.name, position_m, velocity_m_s, root @ root.T).after(early_s)


def _seconds_to_tca(first: Body, second: Body) -> float:
    """Return the time until two bodies are closest, by repeated straight-line steps."""
    seconds, step_s = 0.0, math.inf
    while abs(step_s) > 0.5:  # Over half a second, the pass is as good as straight.
        one, two = first.after(seconds), second.after(seconds)
        velocity = two.velocity_m_s - one.velocity_m_s
        step_s = float((one.position_m - two.position_m) @ velocity / (velocity @ velocity))
        seconds += step_s
    return seconds


def _unit(a: Floats) -> Floats:
    return a / math.hypot(*a)


def _cross(a: Floats, b: Floats) -> Floats:
    """Return the cross product. For a single pair this is far quicker than numpy's."""
    (ax, ay, az), (bx, by, bz) = a.tolist(), b.tolist()
    return np.array([ay * bz - az * by, az * bx - ax * bz, ax * by - ay * bx])
