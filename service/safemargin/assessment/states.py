"""Packs a CDM's states and covariances into one string, for a header of its alert.

With the assessment, that string is enough to plan a burn where the CDM itself is not at hand.
Version 1 is `1:FRAME:` and base64 of 54 little-endian float64: for each object its position,
inertial velocity and the 21 terms of its RTN covariance, in SI units and with NaN for "absent".
"""

import base64
from binascii import b2a_base64

import numpy as np

from safemargin.assessment import flags
from safemargin.assessment.model import Assessment
from safemargin.cdm.message import BODY, ROW, Cdm, PackedCdm, numbers_in

_FIELDS = ("position_m", "inertial_velocity_m_s", "covariance_rtn_m2", "velocity_covariance_rtn")
_STATE = np.dtype([(name, BODY[name]) for name in _FIELDS])
assert (BODY.names or ())[: len(_FIELDS)] == _FIELDS  # so that each state is one slice of a row
_STARTS = {name: field[1] for name, field in (ROW.fields or {}).items()}
_FIRST, _SECOND = (
    slice(_STARTS[side], _STARTS[side] + _STATE.itemsize) for side in ("first", "second")
)


def states_of(cdm: PackedCdm) -> str:
    """Encode the CDM's states and covariances in version 1 of the format."""
    numbers = b2a_base64(cdm.row[_FIRST] + cdm.row[_SECOND], newline=False)
    return f"1:{cdm.frame}:{numbers.decode()}"


def cdm_from(assessment: Assessment, states: str) -> Cdm:
    """Rebuild the CDM of a public assessment, or raise ValueError if `states` is unreadable."""
    version, frame, numbers = states.split(":", 2)
    if version != "1":
        raise ValueError(f"the states have format version {version[:20]!r}; upgrade to read them")
    raised = flags.named(*assessment.flags)
    objects = [
        dict(name)
        | numbers_in(state)
        | {"covariance_is_default": bool(raised & flags.DEFAULT_COVARIANCE)}
        | {"drag_error_rtn_m": drag_error_rtn_m}
        for name, state, drag_error_rtn_m in zip(
            assessment.objects,
            np.frombuffer(base64.b64decode(numbers), _STATE),
            assessment.drag_errors_rtn_m or (None, None),
            strict=True,
        )
    ]
    return Cdm.model_validate(
        dict(assessment)
        | {
            "frame": frame,
            "objects": objects,
            # The stated miss is not kept. Where it contradicted the states, it must go on doing so.
            "miss_distance_stated_m": -1e9 if raised & flags.INCONSISTENT_MISS_DISTANCE else None,
            "radius_is_assumed": bool(raised & flags.ASSUMED_RADIUS),
            "faulty_fields": ["unknown"] if raised & flags.FAULTY_FIELD else [],
        }
    )
