"""The public model of an assessment, which `assess` returns and an alert carries as JSON."""

from datetime import datetime, timedelta
from typing import Annotated, Any, Literal, Protocol

from msgspec import to_builtins
from pydantic import BaseModel, ConfigDict, Field, PlainSerializer, WithJsonSchema

from safemargin.cdm.message import UtcTime

Level = Literal["concern", "unknown", "watch", "clear"]
_Vector = tuple[float, float, float]
Mode = Literal["centralized", "private"]
LEVELS: tuple[Level, ...] = ("concern", "unknown", "watch", "clear")  # most urgent first
SAME_CONJUNCTION = timedelta(minutes=15)  # two CDMs of one pass have TCAs within this


def iso_time(time: datetime) -> str:
    """Format a UTC time in ISO 8601, with milliseconds unless it has more digits or none."""
    return to_builtins(time).replace("000Z", "Z")  # type: ignore[no-any-return]


def pair_of(first: str, second: str) -> str:
    """Join two designators in sorted order, to give the key of every event about that pair."""
    return f"{first}:{second}" if first <= second else f"{second}:{first}"


Time = Annotated[
    UtcTime,
    PlainSerializer(iso_time, when_used="json"),
    WithJsonSchema({"type": "string", "format": "date-time"}),
]


class _HasPcs(Protocol):
    @property
    def pc(self) -> float | None: ...
    @property
    def pc_correlated(self) -> float | None: ...
    @property
    def curved(self) -> object: ...


def largest_pc(result: _HasPcs, pc_stated: float | None) -> float | None:
    """Return the largest of the flat, correlated, curved and stated Pc, or None if there is none.

    This is the Pc that counts wherever one is compared with a threshold. `pc_max` is not among
    them, since it describes covariances that the CDM does not have.
    """
    largest = pc_stated
    for pc in (result.pc, result.pc_correlated, getattr(result.curved, "pc", None)):
        if pc is not None and (largest is None or pc > largest):
            largest = pc
    return largest


def _omitted_if_absent(description: str, *, is_personal: bool = False) -> Any:
    """Declare an optional field that is left out of the JSON when it is None."""
    return Field(
        None, description=description, exclude_if=lambda value: value is None, repr=not is_personal
    )


class Frozen(BaseModel):
    """The base of models that are immutable and hold only finite numbers."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False)


class ObjectName(Frozen):
    """The names by which a CDM identifies one object and its ephemeris."""

    designator: str
    name: str | None = None
    international_designator: str | None = None
    ephemeris_name: str | None = Field(None, description="NONE for the provider's own tracking.")

    def __str__(self) -> str:
        has_name = self.name and self.name != self.designator
        return f"{self.name} ({self.designator})" if has_name else self.designator


class ObjectDetails(Frozen):
    """What a CDM says about one object, and about the quality of its orbit determination."""

    object_type: str | None = _omitted_if_absent(
        "In capitals. The standard has PAYLOAD, ROCKET BODY, DEBRIS, UNKNOWN and OTHER."
    )
    is_maneuverable: bool | None = _omitted_if_absent(
        "Absent if the CDM does not say, or says N/A."
    )
    last_observation: UtcTime | None = _omitted_if_absent(
        "From TIME_LASTOB_END, which ends the interval that holds it, or else TIME_LASTOB_START."
    )
    observations_used: int | None = _omitted_if_absent("From OBS_USED.")
    fit_span_days: float | None = _omitted_if_absent("From ACTUAL_OD_SPAN.")
    residuals_accepted_percent: float | None = _omitted_if_absent("From RESIDUALS_ACCEPTED.")
    weighted_rms: float | None = _omitted_if_absent("From WEIGHTED_RMS. A good fit is near 1.")


class Contact(Frozen):
    """How to reach an object's operator. It is personal data, so `str` and `repr` hide it."""

    organization: str | None = _omitted_if_absent("From OPERATOR_ORGANIZATION.", is_personal=True)
    position: str | None = _omitted_if_absent("From OPERATOR_CONTACT_POSITION.", is_personal=True)
    phone: str | None = _omitted_if_absent("From OPERATOR_PHONE.", is_personal=True)
    email: str | None = _omitted_if_absent("From OPERATOR_EMAIL.", is_personal=True)


class Margins(Frozen):
    """Lower bounds on the margins at one sigma level. The true ones are within `gap_m` above."""

    sigma: float
    tca_m: float | None
    encounter_m: float | None
    gap_m: float | None


class EncounterPlane(Frozen):
    """The plane normal to the relative velocity, with object 1 at (0, 0) and 2 at (miss_m, 0)."""

    miss_m: float
    covariance1_m2: tuple[float, float, float] = Field(description="xx, xy, yy")
    covariance2_m2: tuple[float, float, float]
    closest1_m: tuple[float, float] = Field(description="At the decision sigma.")
    closest2_m: tuple[float, float]


class Curved(Frozen):
    """The results along the curved orbits. They are estimates, while flat margins are proven."""

    pc: float
    critical_sigma: float | None
    margin_m: float = Field(description="At the decision sigma.")
    offset_s: float = Field(description="From TCA to the likeliest collision.")
    method: str = Field(description="plane for a fast pass, or scan for a slow one.")


class Assessment(Frozen):
    """The margins of one CDM, and the verdict on them. What cannot be computed is null."""

    message_id: str | None
    originator: str | None
    created: Time | None
    tca: Time
    objects: tuple[ObjectName, ObjectName]
    mode: Mode
    miss_distance_m: float
    relative_speed_m_s: float
    hard_body_radius_m: float
    hard_body_radius_source: str
    margins: list[Margins] = Field(min_length=1)
    critical_sigma: float | None
    pc: float | None
    pc_stated: float | None
    level: Level
    reasons: list[str]
    flags: list[str]
    decision_sigma: float = 3.0
    encounter_plane: EncounterPlane | None = Field(None, description="Null in private mode.")
    curved: Curved | None = None
    pc_max: float | None = Field(
        None,
        description="The most that a diluted or missing covariance could hide.",
    )
    pc_correlated: float | None = Field(
        None,
        description="The flat Pc, corrected for the drag error that both objects share. Null where "
        "the CDM lacks the terms, and in a result from an operator's own data.",
    )
    # Only public results have the fields below. Each pair is in the order of `objects`.
    miss_rtn_m: _Vector | None = _omitted_if_absent(
        "Object 2's position relative to object 1, in object 1's radial, along-track and "
        "cross-track axes."
    )
    covariance_missing: tuple[bool, bool] | None = _omitted_if_absent(
        "Whether each object lacks a covariance in RTN. Absent if neither does."
    )
    drag_errors_rtn_m: tuple[_Vector, _Vector] | None = _omitted_if_absent(
        "Each object's position error, in its own RTN axes, from one sigma of the air's forecast "
        "density. `pc_correlated` rests on these."
    )
    object_details: tuple[ObjectDetails, ObjectDetails] | None = _omitted_if_absent(
        "What the CDM says about each object. It never sets the level."
    )
    contacts: tuple[Contact | None, Contact | None] | None = _omitted_if_absent(
        "How to reach each object's operator. This is personal data.", is_personal=True
    )
    # Only results from an operator's own data have this field.
    state_difference_m: float | None = _omitted_if_absent(
        "With the flag state_disagrees, how far the operator's own position is from the CDM's. "
        "Absent in a sealed session."
    )
    session_note: str | None = _omitted_if_absent(
        "For people: which agent took no part in a private session and why, or how two parties' "
        "registries differ."
    )

    @property
    def largest_pc(self) -> float | None:
        """The largest of the flat, correlated, curved and stated Pc, or None if there is none."""
        return largest_pc(self, self.pc_stated)

    def without_contacts(self) -> "Assessment":
        """Return a copy that holds no personal data, for a post or an export."""
        return self.model_copy(update={"contacts": None})

    @property
    def pair(self) -> str:
        """The key that every event about these two objects has."""
        return pair_of(self.objects[0].designator, self.objects[1].designator)

    @property
    def deciding_margins(self) -> Margins:
        """The margins at the decision sigma, or at the nearest level if it is not published."""
        return min(self.margins, key=lambda margins: abs(margins.sigma - self.decision_sigma))
