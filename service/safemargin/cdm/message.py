"""The two outcomes of reading a message: a CDM or a rejection."""

import math
from array import array
from datetime import UTC, datetime
from typing import Annotated, Literal, NamedTuple, Self

from pydantic import AfterValidator, AwareDatetime, BaseModel, ConfigDict, Field

from safemargin.cdm.limits import MAGNITUDE

EARTH_ROTATION_RAD_S = 7.292115e-5  # IERS nominal mean rate

Number = Annotated[float, Field(gt=-10 * MAGNITUDE, lt=10 * MAGNITUDE)]  # sums of two still fit
Vector = tuple[Number, Number, Number]
UtcTime = Annotated[AwareDatetime, AfterValidator(lambda time: time.astimezone(UTC))]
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


def normal_designator(text: str) -> str:
    """Numeric designators lose their leading zeros, so that providers agree on them."""
    digits = text.removesuffix(".0")  # as a spreadsheet may write it
    return (digits.lstrip("0") or "0") if digits.isdigit() else text


# A packed row of float64: each object's position, inertial velocity and covariance (zeros if it
# has none), then the hard-body radius and the stated miss distance (NaN if there is none).
VELOCITY, COVARIANCE, OBJECT, RADIUS, STATED_MISS, ROW = 3, 6, 12, 24, 25, 26


class PackedCdm(NamedTuple):
    """A `Cdm` as the reader gives it and the kernels take it. Pairs hold the two objects' values.

    Streams stay in this form, since building the model would take longer than all the maths.
    """

    message_id: str | None
    originator: str | None
    created: datetime | None
    tca: datetime
    frame: Frame
    designators: tuple[str, str]
    names: tuple[str | None, str | None]
    covariance_is_default: tuple[bool, bool]
    covariance_in_other_form: tuple[bool, bool]
    pc_stated: float | None
    hard_body_radius_source: str
    row: bytes


class CdmObject(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    designator: str
    name: str | None
    position_m: Vector
    # In ITRF, this is the velocity in the inertial frame that coincides with ITRF at TCA.
    inertial_velocity_m_s: Vector
    # The lower triangle by rows: RR, TR, TT, NR, NT, NN.
    covariance_rtn_m2: tuple[Number, Number, Number, Number, Number, Number] | None
    covariance_is_default: bool = False
    covariance_in_other_form: bool = False


class Cdm(BaseModel):
    """What an assessment needs of one conjunction data message, in SI units."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    message_id: str | None
    originator: str | None
    created: UtcTime | None
    tca: UtcTime
    frame: Frame
    objects: tuple[CdmObject, CdmObject]
    miss_distance_stated_m: float | None
    pc_stated: float | None
    hard_body_radius_m: Annotated[Number, Field(gt=0)]
    hard_body_radius_source: str

    @classmethod
    def unpack(cls, packed: PackedCdm) -> Self:
        row = array("d", packed.row).tolist()
        objects = [
            {
                "designator": packed.designators[i],
                "name": packed.names[i],
                "position_m": own[:VELOCITY],
                "inertial_velocity_m_s": own[VELOCITY:COVARIANCE],
                "covariance_rtn_m2": own[COVARIANCE:] if any(own[COVARIANCE:]) else None,
                "covariance_is_default": packed.covariance_is_default[i],
                "covariance_in_other_form": packed.covariance_in_other_form[i],
            }
            for i, own in enumerate((row[:OBJECT], row[OBJECT:RADIUS]))
        ]
        stated_m = None if math.isnan(row[STATED_MISS]) else row[STATED_MISS]
        numbers = {"miss_distance_stated_m": stated_m, "hard_body_radius_m": row[RADIUS]}
        return cls.model_validate(packed._asdict() | numbers | {"objects": objects})

    def pack(self) -> PackedCdm:
        (first, second), stated_m, row = self.objects, self.miss_distance_stated_m, array("d")
        for body in self.objects:
            row.extend(body.position_m + body.inertial_velocity_m_s)
            row.extend(body.covariance_rtn_m2 or [0.0] * 6)
        row.extend((self.hard_body_radius_m, math.nan if stated_m is None else stated_m))
        return PackedCdm(
            *(self.message_id, self.originator, self.created, self.tca, self.frame),
            (first.designator, second.designator),
            (first.name, second.name),
            (first.covariance_is_default, second.covariance_is_default),
            (first.covariance_in_other_form, second.covariance_in_other_form),
            *(self.pc_stated, self.hard_body_radius_source, row.tobytes()),
        )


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
