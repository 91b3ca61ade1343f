"""The two outcomes of reading a message: a CDM or a rejection."""

import re
from typing import Literal

from pydantic import AwareDatetime, BaseModel, ConfigDict, Field, PositiveFloat

EARTH_ROTATION_RAD_S = 7.292115e-5  # IERS nominal mean rate

Vector = tuple[float, float, float]
Frame = Literal["EME2000", "GCRF", "ITRF"]
Cause = Literal[
    "unreadable",
    "not_a_cdm",
    "malformed",
    "too_large",
    "missing_field",
    "bad_value",
    "bad_unit",
    "bad_frame",
    "bad_state",
    "conflict",
    "internal",
]

_NUMERIC = re.compile(r"0*([0-9]+)(?:\.0+)?")


def normal_designator(text: str) -> str:
    """Numeric designators lose their leading zeros, so that providers agree on them."""
    numeric = _NUMERIC.fullmatch(text)
    return numeric[1] if numeric else text


class CdmObject(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    designator: str
    name: str | None
    position_m: Vector
    # In ITRF, this is the velocity in the inertial frame that coincides with ITRF at TCA.
    inertial_velocity_m_s: Vector
    # The lower triangle by rows: RR, TR, TT, NR, NT, NN.
    covariance_rtn_m2: tuple[float, float, float, float, float, float] | None
    covariance_is_default: bool = False
    covariance_in_other_form: bool = False


class Cdm(BaseModel):
    """What an assessment needs of one conjunction data message."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    message_id: str | None
    originator: str | None
    created: AwareDatetime | None
    tca: AwareDatetime
    frame: Frame
    objects: tuple[CdmObject, CdmObject]
    miss_distance_stated_m: float | None
    pc_stated: float | None
    hard_body_radius_m: PositiveFloat
    hard_body_radius_source: str
    radius_is_assumed: bool = False


class Rejection(BaseModel):
    """A message that could not be assessed."""

    model_config = ConfigDict(frozen=True)

    error: str = Field(description="The line, the field and what is wrong.")
    source: str = Field(description="A path, or a record as topic[partition]@offset.")
    cause: Cause
    message_id: str | None = None

    def __str__(self) -> str:
        return f"{self.source}{',' if self.error.startswith('line ') else ':'} {self.error}"


class Refusal(Exception):
    """Why a message cannot be read. The reader turns it into a rejection."""

    def __init__(self, cause: Cause, problem: str, line: int | None = None) -> None:
        super().__init__(problem if line is None else f"line {line}: {problem}")
        self.cause = cause
