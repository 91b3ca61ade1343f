"""CDMs with other states or frames, and sessions that read the operators' folders."""

from functools import cache

import astropy_iers_data
import numpy as np
from skyfield.api import load
from skyfield.data import iers
from skyfield.framelib import ICRS_to_J2000, itrs

from benchmarks.rig.ephemerides import state_of
from safemargin.private.agent.folder import DataFolder
from tests.support.sessions import Session

SPIN_RAD_S = np.array([0, 0, 7.292115e-5])


@cache
def timescale():
    """Return Skyfield's timescale, with polar motion from the installed IERS table."""
    scale = load.timescale(builtin=True)
    with open(astropy_iers_data.IERS_A_FILE, "rb") as file:
        iers.install_polar_motion_table(scale, iers.parse_x_y_dut1_from_finals_all(file))
    return scale


def itrf_state(eme2000_state, time):
    """Convert a state to ITRF with Skyfield. The velocity is the one that the Earth sees."""
    at = timescale().from_datetime(time)
    before, now, after = (itrs.rotation_at(at + s / 86400) @ ICRS_to_J2000.T for s in (-1, 0, 1))
    position, velocity = eme2000_state[:3], eme2000_state[3:]
    return np.concatenate([now @ position, now @ velocity + (after - before) / 2 @ position])


def with_states(cdm, *states):
    bodies = tuple(
        body.model_copy(
            update={
                "position_m": tuple(state[:3].tolist()),
                "inertial_velocity_m_s": tuple(state[3:].tolist()),
            }
        )
        for body, state in zip(cdm.objects, states, strict=True)
    )
    return cdm.model_copy(update={"objects": bodies, "miss_distance_stated_m": None})


def in_itrf(cdm):
    states = [itrf_state(state_of(body), cdm.tca) for body in cdm.objects]
    for state in states:
        state[3:] += np.cross(SPIN_RAD_S, state[:3])  # as the reader of CDMs does
    return with_states(cdm, *states).model_copy(update={"frame": "ITRF"})


def private_results(operators, public, names=("alpha",), **options):
    registry = operators.identity("service").registry
    records = {
        name: DataFolder(operators.folder / name, registry.operators[name].objects).refresh()
        for name in names
    }
    return Session(operators, records, public, **options).run().results()
