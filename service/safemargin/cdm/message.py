"""Defines the outcomes of reading a message: a CDM, in two forms, or a rejection."""

import math
from collections.abc import Iterable
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Annotated, Any, Literal, NamedTuple, Self, cast

import numpy as np
from msgspec import Struct, defstruct
from msgspec.structs import asdict
from numpy.typing import NDArray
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
    """Remove a numeric designator's leading zeros, so that providers agree on it."""
    digits = text.removesuffix(".0")  # as a spreadsheet may write it
    return (digits.lstrip("0") or "0") if digits.isdigit() else text


class ObjectMetadata(BaseModel):
    """Declares the fields of an object that no kernel takes. `PackedObject` is made from these."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    designator: str
    name: str | None
    international_designator: str | None = None
    ephemeris_name: str | None = None
    covariance_is_default: bool = False
    covariance_in_other_form: bool = False
    radius_source: str | None = None


class CdmObject(ObjectMetadata):
    """Describes one of a CDM's two objects, in SI units. Each field here carries its dtype."""

    position_m: Annotated[Vector, np.dtype("3<f8")]
    # In ITRF, this is the velocity in the inertial frame that coincides with ITRF at TCA.
    inertial_velocity_m_s: Annotated[Vector, np.dtype("3<f8")]
    # This is the lower triangle by rows: RR, TR, TT, NR, NT, NN.
    covariance_rtn_m2: Annotated[
        tuple[Number, Number, Number, Number, Number, Number] | None, np.dtype("6<f8")
    ]
    # These are the last three rows of the 6×6 triangle, in m²/s and m²/s²: ṘR, ṘT, ṘN, ṘṘ, … ṄṄ.
    velocity_covariance_rtn: Annotated[
        Annotated[tuple[Number, ...], Field(min_length=15, max_length=15)] | None, np.dtype("15<f8")
    ] = None
    radius_m: Annotated[Number | None, np.dtype("<f8")] = None  # its own, as stated or as assumed
    # One sigma of error in air density moves the object by this. The covariance includes it.
    drag_error_rtn_m: Annotated[Vector | None, np.dtype("3<f8")] = None


# BODY and ROW hold the numbers of a `CdmObject` and a `Cdm` for kernels, with NaN for None.
_NUMERIC = [*CdmObject.model_fields.items()][len(ObjectMetadata.model_fields) :]
BODY = np.dtype([(name, *field.metadata) for name, field in _NUMERIC], align=True)
ROW = np.dtype(
    [
        ("first", BODY),
        ("second", BODY),
        ("hard_body_radius_m", "<f8"),
        ("combined_radius_stated_m", "<f8"),
        ("miss_distance_stated_m", "<f8"),
    ],
    align=True,
)
Rows = NDArray[Any]  # of a structured dtype, whose fields mypy cannot see
Row = Any


class PackedDetails(Struct, frozen=True, gc=False, omit_defaults=True):
    """Holds what a CDM says about an object's kind, and about the quality of its orbit."""

    object_type: str | None = None
    is_maneuverable: bool | None = None
    last_observation: datetime | None = None
    observations_used: int | None = None
    fit_span_days: float | None = None
    residuals_accepted_percent: float | None = None
    weighted_rms: float | None = None


class PackedContact(Struct, frozen=True, gc=False, omit_defaults=True):
    """Says how to reach an object's operator. This is personal data, so `repr` hides it."""

    organization: str | None = None
    position: str | None = None
    phone: str | None = None
    email: str | None = None

    def __repr__(self) -> str:
        return "PackedContact(…)"


if TYPE_CHECKING:
    _PackedMetadata = ObjectMetadata
else:
    _PackedMetadata = defstruct(
        "_PackedMetadata", ObjectMetadata.model_fields, frozen=True, gc=False
    )


class PackedObject(_PackedMetadata):
    """Holds an object's metadata in a stream, and what only a public result shows of it.

    A `Cdm` has no details or contact, so these never reach a request or another operator's agent.
    """

    details: PackedDetails | None = None
    contact: PackedContact | None = None


class PackedCdm(Struct, frozen=True, gc=False):
    """Holds a `Cdm` in the form that the reader gives and the kernels take.

    Streams stay in this form, since building the model would take longer than all the maths.
    """

    message_id: str | None
    originator: str | None
    created: datetime | None
    tca: datetime
    frame: Frame
    objects: tuple[PackedObject, PackedObject]
    pc_stated: float | None
    hard_body_radius_source: str
    radius_is_assumed: bool
    row: bytes  # one ROW
    faulty_fields: tuple[str, ...] = ()

    @property
    def designators(self) -> tuple[str, str]:
        return self.objects[0].designator, self.objects[1].designator


def rows_of(cdms: Iterable[PackedCdm]) -> Rows:
    """Return a copy of the CDMs' numbers, as an array of ROW."""
    return np.frombuffer(bytearray().join([cdm.row for cdm in cdms]), ROW)


class Cdm(BaseModel):
    """Holds what an assessment needs of one conjunction data message, in SI units."""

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
    # Release 0.1 stored this only as a word in the source.
    radius_is_assumed: bool = Field(
        default_factory=lambda cdm: "assumed" in cdm.get("hard_body_radius_source", "").split()
    )
    combined_radius_stated_m: Number | None = None
    faulty_fields: tuple[str, ...] = ()  # dropped, since the margin does not need them

    @classmethod
    def unpack(cls, packed: PackedCdm) -> Self:
        row = np.frombuffer(packed.row, ROW)[0]
        objects = [
            asdict(cast(Struct, body)) | numbers_in(numbers)
            for body, numbers in zip(packed.objects, (row["first"], row["second"]), strict=True)
        ]
        return cls.model_validate(asdict(packed) | numbers_in(row) | {"objects": objects})

    def pack(self) -> PackedCdm:
        first, second = (_record_of(body, BODY) for body in self.objects)
        row = np.array(_record_of(self, ROW, first=first, second=second), ROW)
        names = ObjectMetadata.model_fields
        objects = tuple(PackedObject(**{n: getattr(b, n) for n in names}) for b in self.objects)
        values: dict[str, Any] = dict(self, objects=objects, row=row.tobytes())
        return PackedCdm(*(values[name] for name in PackedCdm.__struct_fields__))


def numbers_in(record: Row) -> dict[str, Any]:
    """Return a record's own fields as plain values, with None for NaN."""
    found = {}
    for name, value in zip(record.dtype.names, record.tolist(), strict=True):
        if isinstance(value, float):
            found[name] = None if math.isnan(value) else value
        elif isinstance(value, np.ndarray):
            found[name] = None if math.isnan(value[0]) else value.tolist()
    return found


def _record_of(model: BaseModel, dtype: np.dtype[Any], **inner: object) -> tuple[object, ...]:
    values = (inner.get(name) or getattr(model, name) for name in dtype.names or ())
    return tuple(math.nan if value is None else value for value in values)


class Rejection(BaseModel):
    """A message that could not be assessed."""

    model_config = ConfigDict(frozen=True)

    error: str = Field(description="The line, the field and what is wrong.")
    source: str = Field(description="A path, or a record as topic[partition]@offset.")
    cause: Cause
    message_id: str | None = None
    # These are kept where they could be read, so that a tracker can tell whose update was lost.
    designators: tuple[str, str] | None = None
    tca: UtcTime | None = None
    created: UtcTime | None = None
    originator: str | None = None
    ephemeris_names: tuple[str | None, str | None] | None = None
    sole_designator: str | None = Field(
        None,
        description="The one designator that could be read. Absent if both or neither could.",
        exclude_if=lambda value: value is None,
    )

    def __str__(self) -> str:
        return f"{self.source}{',' if self.error.startswith('line ') else ':'} {self.error}"


class ReadResult(NamedTuple):
    """The outcome of reading one message, with the bytes that it was read from."""

    outcome: PackedCdm | Rejection
    raw: bytes  # the message alone, as a record could carry it; empty if it has no clear bounds
