"""Writes a planned burn as CCSDS 502.0-B-3 messages in KVN, in EME2000 and UTC.

An orbit ephemeris message (OEM) holds the whole orbit with the burn in it, for a provider to
screen. An orbit parameter message (OPM) holds one state and the burn, for a flight-dynamics tool.
"""

import re
from collections.abc import Iterator, Sequence
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np

from safemargin.assessment.model import ObjectName
from safemargin.dates import parse_date
from safemargin.ephemeris.earth import EarthOrientation
from safemargin.ephemeris.frames import transform
from safemargin.ephemeris.model import Ephemeris
from safemargin.ephemeris.times import tai_ns_of
from safemargin.geometry.algebra import Floats
from safemargin.orbits.propagation import propagate, step_for
from safemargin.planning.burned_ephemeris import Arc, state_at
from safemargin.planning.model import Option
from safemargin.planning.passes import Pass

# An OPM's state is this long before its burn, since a propagator can miss an event at its start.
OPM_LEAD = timedelta(minutes=1)
_STATE_KEYS = ("X", "Y", "Z", "X_DOT", "Y_DOT", "Z_DOT")
_ROW_STARTS = [1, 3, 6, 10, 15]  # in the lower triangle of a 6×6 matrix
_DECIMAL = r"(-?\d{1,3}\.\d+)"
_WRITTEN_BURN = re.compile(
    rf"A burn of R {_DECIMAL}, T {_DECIMAL}, N {_DECIMAL} m/s was added at (\S+)\.\s+"
    r"COMMENT Its 1-sigma error on each axis is (0\.\d+) of its size\..*?OBJECT_ID = ([^\r\n]+)",
    re.DOTALL,
)


class WrittenBurn(NamedTuple):
    """The burn that `oem_text` put in a file."""

    designator: str
    time: datetime
    delta_v_rtn_m_s: tuple[float, float, float]
    burn_error: float


def burn_in_oem(text: str) -> WrittenBurn:
    """Read the burn back from the start of an OEM of ours, or raise a ValueError."""
    if not (match := _WRITTEN_BURN.search(text)):
        raise ValueError("its header states no burn; give the file that --write-oem wrote")
    radial, transverse, normal, time, burn_error, designator = match.groups()
    delta_v_rtn_m_s = float(radial), float(transverse), float(normal)
    return WrittenBurn(designator.strip(), parse_date(time), delta_v_rtn_m_s, float(burn_error))


def oem_text(
    name: ObjectName,
    arcs: Sequence[Arc],
    burn: Option,
    created: datetime,
    *,
    burn_error: float = 0.0,
    other_burns: Sequence[datetime] = (),
    is_what_if: bool = True,
) -> str:
    """Return an OEM 3.0 with one segment for each arc, whose header declares every burn."""
    radial, transverse, normal = burn.delta_v_rtn_m_s
    comments = [
        f"A burn of R {radial:.8f}, T {transverse:.8f}, N {normal:.8f} m/s was added at "
        f"{_epoch(burn.burn_time)}.",
        f"Its 1-sigma error on each axis is {burn_error:.8f} of its size.",
        *(f"MANEUVER = {_epoch(time)}" for time in sorted({*other_burns, burn.burn_time})),
        *(["TRAJ_BASIS = CANDIDATE"] if is_what_if else []),
    ]
    lines = _header("OEM", comments, created)
    for arc in arcs:
        lines += ["", "META_START", *_metadata(name)]
        lines += [f"START_TIME = {_epoch(arc.times[0])}", f"STOP_TIME = {_epoch(arc.times[-1])}"]
        lines += ["META_STOP", ""]
        lines += [
            " ".join([_epoch(time), *_state_km(state)])
            for time, state in zip(arc.times, arc.states, strict=True)
        ]
        lines += _covariance_block(arc)
    return "\n".join(lines) + "\n"


def opm_text(
    passes: Sequence[Pass],
    burn: Option,
    created: datetime,
    earth: EarthOrientation,
    ephemeris: Ephemeris | None = None,
) -> str:
    """Return an OPM 3.0 with the satellite's state shortly before the burn, and the burn.

    The state is the ephemeris's if that covers it, or else is flown back from the next pass.
    """
    epoch = burn.burn_time - OPM_LEAD
    following = next(one for one in passes if one.tca > burn.burn_time)
    state = state_at(ephemeris, epoch, earth) if ephemeris else None
    origin = ["The state is from the operator's ephemeris."]
    if state is None:
        state = _flown_back(following, epoch, earth)
        origin = [
            "The state is from a CDM, flown back under gravity with J2, and is only approximate.",
            "Apply the burn to your own orbit.",
        ]
    values = zip(_STATE_KEYS, _state_km(state), ["km"] * 3 + ["km/s"] * 3, strict=True)
    lines = [
        *_header("OPM", ["This burn is advice. Have the new orbit screened first."], created),
        "",
        *_metadata(following.before.objects[following.own]),
        "",
        *(f"COMMENT {line}" for line in origin),
        f"EPOCH = {_epoch(epoch)}",
        *(f"{key} = {value} [{unit}]" for key, value, unit in values),
        "",
        "COMMENT The standard requires a mass beside a burn. It is not known, so put in your own.",
        "MASS = 0.0 [kg]",
        "",
        "COMMENT The burn is one impulse. The mass that it uses is not known.",
        f"MAN_EPOCH_IGNITION = {_epoch(burn.burn_time)}",
        "MAN_DURATION = 0.0 [s]",
        "MAN_DELTA_MASS = 0.0 [kg]",
        "MAN_REF_FRAME = RTN",
        *(
            f"MAN_DV_{axis} = {part_m_s / 1e3:.11f} [km/s]"
            for axis, part_m_s in enumerate(burn.delta_v_rtn_m_s, 1)
        ),
    ]
    return "\n".join(lines) + "\n"


def _flown_back(one: Pass, time: datetime, earth: EarthOrientation) -> Floats:
    """Return the satellite's state in EME2000 at a time before the pass, from its CDM."""
    to_cdm, _ = transform("EME2000", one.cdm.frame, tai_ns_of(one.tca), earth)
    state = np.linalg.solve(to_cdm, one.states[one.own].ravel()).reshape(1, 2, 3)
    span_s = np.array([(time - one.tca).total_seconds()])
    flown: Floats = propagate(state, span_s, step_for(state[0]))[0]
    return flown


def _header(kind: str, comments: Sequence[str], created: datetime) -> list[str]:
    return [
        f"CCSDS_{kind}_VERS = 3.0",
        *(f"COMMENT {comment}" for comment in comments),
        f"CREATION_DATE = {_epoch(created.replace(microsecond=0))}",
        "ORIGINATOR = SAFEMARGIN",
    ]


def _metadata(name: ObjectName) -> list[str]:
    return [
        f"OBJECT_NAME = {_plain(name.name or name.designator)}",
        f"OBJECT_ID = {_plain(name.designator)}",
        "CENTER_NAME = EARTH",
        "REF_FRAME = EME2000",
        "TIME_SYSTEM = UTC",
    ]


def _covariance_block(arc: Arc) -> Iterator[str]:
    """Yield the lines of an arc's covariances, from the first that is known to the last."""
    if not len(known := np.flatnonzero(arc.covariances_rtn.any(axis=1))):
        return
    yield "\nCOVARIANCE_START"
    for i in range(known[0], known[-1] + 1):
        yield f"EPOCH = {_epoch(arc.times[i])}"
        yield "COV_REF_FRAME = RTN"
        for row in np.split(arc.covariances_rtn[i] / 1e6, _ROW_STARTS):
            yield " ".join(f"{term:.15e}" for term in row.tolist())
    yield "COVARIANCE_STOP"


def _state_km(state: Floats) -> list[str]:
    position, velocity = (state / 1e3).tolist()
    return [f"{value:.9f}" for value in position] + [f"{value:.12f}" for value in velocity]


def _epoch(time: datetime) -> str:
    return f"{time:%Y-%m-%dT%H:%M:%S.%f}".removesuffix("000")


def _plain(text: str) -> str:
    """Return a CDM's text as a KVN value, which no reader can take for a keyword or a unit."""
    return re.sub(r"[^A-Za-z0-9 ()/+.,_-]", "_", text)[:200]
