"""One orbit, written in every format, frame and time system, reads back as the same orbit."""

import random
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from functools import cache, partial

import erfa
import numpy as np
import pytest
from skyfield.framelib import ICRS_to_J2000
from skyfield.sgp4lib import TEME

from benchmarks.rig import ephemerides as rig
from benchmarks.rig.cdms import crossing
from safemargin.ephemeris.earth import EarthOrientation
from safemargin.ephemeris.frames import transform
from safemargin.ephemeris.interpolation import point_at
from safemargin.ephemeris.reader import read_ephemeris
from safemargin.ephemeris.times import tai_ns_of
from tests.support.orbits import itrf_state, timescale
from tests.support.sessions import cdms

EARTH = EarthOrientation()
FRAMES = ("EME2000", "GCRF", "ITRF", "TEME", "TOD", "MOD")
LOCAL_FRAMES = ("RTN", "QSW", "TNW", "NTW", "VNC", "RSW_ROTATING", "TNW_ROTATING")
AHEAD_OF_UTC_S = {"UTC": 0, "TAI": 37, "GPS": 18, "TT": 69.184}
ORDERINGS = ("LTM", "UTM", "FULL", "LTMWCC", "UTMWCC")
# For each format: its time systems, and the choices of layout that its writer takes.
OCM_LAYOUTS = {"relative": (0, 1), "ordering": ORDERINGS, "unit": ("km", "m"), "size": (6, 6, 3)}
FORMATS = {
    rig.oem: (AHEAD_OF_UTC_S, {}),
    rig.oem_xml: (AHEAD_OF_UTC_S, {}),
    rig.ocm: (AHEAD_OF_UTC_S, OCM_LAYOUTS),
    rig.ocm_xml: (AHEAD_OF_UTC_S, OCM_LAYOUTS),
    rig.stk: (["UTC"], {"ordering": ORDERINGS[:2], "unit": ("km", "m"), "size": (6, 6, 3)}),
    rig.itc: (["UTC"], {}),
    rig.nasa: (["UTC"], {}),
}

(CDM,) = cdms(crossing(TCA="2024-03-03T12:30:15.250"))
SECONDS = range(-317, 300, 60)
# The orbit is eccentric, so that the axes along the velocity differ from RTN.
STATE = rig.state_of(CDM.objects[1]) + np.r_[0, 0, 0, 6e-5 * np.array(CDM.objects[1].position_m)]
_ROOT = np.random.default_rng(1).normal(size=(6, 6)) * np.c_[[5, 80, 9, 0.08, 0.01, 0.02]]
COVARIANCE_RTN = _ROOT @ _ROOT.T
ORBIT = rig.Orbit.through(CDM, 1, SECONDS, states=rig.flown(STATE, SECONDS))


def local_axes(frame, state):
    along, normal = state[3:] / np.linalg.norm(state[3:]), rig.rtn_axes(state)[2]
    return {
        "TNW": np.array([along, np.cross(normal, along), normal]),
        "NTW": np.array([np.cross(along, normal), along, normal]),
        "VNC": np.array([along, normal, np.cross(along, normal)]),
    }.get(frame[:3], rig.rtn_axes(state))


def from_eme2000(frame, state, time):
    """Return the 6×6 matrix into a frame, by other means than the product's where there are any."""
    moment = timescale().from_datetime(time)
    if frame == "ITRF":
        return np.array([itrf_state(unit, time) for unit in np.eye(6)]).T
    if frame in FRAMES:
        rotation = {
            "EME2000": np.eye(3),
            "GCRF": ICRS_to_J2000.T,
            "TEME": TEME.rotation_at(moment) @ ICRS_to_J2000.T,
            "TOD": erfa.pnm80(moment.tt, 0),
            "MOD": erfa.pmat76(moment.tt, 0),
        }[frame]
        return np.kron(np.eye(2), rotation)
    matrix = np.kron(np.eye(2), local_axes(frame, state))
    if frame.endswith("ROTATING"):
        before, after = (local_axes(frame, near) for near in rig.flown(state, [-0.5, 0.5]))
        matrix[3:, :3] = after - before
    return matrix


@cache
def matrices(frame):
    return np.array(list(map(partial(from_eme2000, frame), ORBIT.states, ORBIT.times)))


def written_in(frame, covariance_frame, system):
    from_rtn = matrices(covariance_frame) @ matrices("RTN").mT
    return replace(
        ORBIT,
        frame=frame,
        covariance_frame=covariance_frame,
        system=system,
        times=[time + timedelta(seconds=AHEAD_OF_UTC_S[system]) for time in ORBIT.times],
        states=np.einsum("nij,nj->ni", matrices(frame), ORBIT.states),
        covariances=from_rtn @ COVARIANCE_RTN @ from_rtn.mT,
    )


@pytest.mark.parametrize("write", FORMATS)
@pytest.mark.parametrize("frame", FRAMES)
def test_every_format_frame_and_time_system_gives_the_same_point(tmp_path, write, frame):
    rng, (systems, layouts) = random.Random(f"{write.__name__} {frame}"), FORMATS[write]
    path, sigmas = tmp_path / f"{frame}_25544.txt", np.sqrt(COVARIANCE_RTN.diagonal())
    for turn, covariance_frame in enumerate(FRAMES + LOCAL_FRAMES):
        if write is rig.nasa and turn:
            break
        system = list(systems)[turn % len(systems)]
        layout = {key: rng.choice(values) for key, values in layouts.items()}
        path.write_text(write(written_in(frame, covariance_frame, system), **layout))
        point = point_at(read_ephemeris(str(path)), CDM.tca, "EME2000", EARTH)
        case = covariance_frame, system, layout
        assert point.position_m == pytest.approx(STATE[:3], abs=0.05), case
        assert point.inertial_velocity_m_s == pytest.approx(STATE[3:], abs=2e-4), case
        assert not point.doubts, case
        if write is rig.nasa:
            assert point.covariance_rtn is None
            continue
        count = 6 if layout.get("size") == 3 else 21
        scales = np.outer(sigmas, sigmas)[rig.TRIANGLE]
        errors = (point.covariance_rtn - COVARIANCE_RTN[rig.TRIANGLE]) / scales
        # The product's rotating axes leave out J2, which is a thousandth of their rate.
        tolerance = 2e-2 if covariance_frame.endswith("ROTATING") else 1e-5
        assert abs(errors[:6]).max() < 1e-5, case
        assert abs(errors[:count]).max() < tolerance, case
        assert not point.covariance_rtn[count:].any(), case


@pytest.mark.parametrize(
    ("frame", "position_km"),
    [
        ("MOD", (5094.0290167, 6127.8709363, 6380.2478885)),
        ("TOD", (5094.5147804, 6127.3664612, 6380.3445327)),
    ],
)
def test_the_frames_of_date_agree_with_vallados_example(frame, position_km):
    """The figures are example 3-15 of Fundamentals of Astrodynamics, without EOP corrections."""
    tai_ns = tai_ns_of(datetime(2004, 4, 6, 7, 51, 28, 386009, UTC))
    rotation = transform(frame, "EME2000", tai_ns, EARTH)[0][:3, :3]
    assert rotation @ position_km == pytest.approx((5102.5096, 6123.01152, 6378.1363), abs=1e-5)
