"""Applies the user's `--hbr` or `--radii` setting in place of a CDM's own hard-body radius."""

import math

from msgspec.structs import replace

from safemargin.assessment.policy import Policy
from safemargin.cdm.message import PackedCdm, Row, rows_of
from safemargin.cdm.radius import ASSUMED, ASSUMED_RADIUS_M, OWN_SOURCES


def with_policy_radius(cdm: PackedCdm, policy: Policy) -> PackedCdm:
    """Return the CDM with the hard-body radius that the policy gives it.

    A combined radius that the CDM states is kept if it is larger than the sum from the radii file.
    Applying this twice changes nothing.
    """
    if policy.hbr:
        return _with_radius(cdm, policy.hbr, "setting", is_assumed=False)
    if not policy.radii:
        return cdm
    listed_m = [
        policy.radii.get(body.designator) or policy.radii.get(body.international_designator or "")
        for body in cdm.objects
    ]
    if not any(listed_m):
        return cdm
    row = rows_of([cdm])[0]
    (first_m, first), (second_m, second) = (
        (radius_m, "radii file") if radius_m else _own(row[side], body.radius_source)
        for radius_m, side, body in zip(listed_m, ("first", "second"), cdm.objects, strict=True)
    )
    # A request stored by 0.1 has no radius for each object, so its combined one counts as stated.
    is_whole = math.isnan(row["first"]["radius_m"])
    if row["hard_body_radius_m" if is_whole else "combined_radius_stated_m"] > first_m + second_m:
        return cdm
    is_assumed = OWN_SOURCES[ASSUMED] in (first, second)
    return _with_radius(cdm, first_m + second_m, f"{first} + {second}", is_assumed)


def _own(body: Row, source: str | None) -> tuple[float, str]:
    """Return the radius that the CDM gives an object, or else the assumed one, and its source."""
    return (body["radius_m"], source) if source else (ASSUMED_RADIUS_M, OWN_SOURCES[ASSUMED])


def _with_radius(cdm: PackedCdm, radius_m: float, source: str, is_assumed: bool) -> PackedCdm:
    rows = rows_of([cdm])
    rows["hard_body_radius_m"] = radius_m
    return replace(
        cdm, hard_body_radius_source=source, radius_is_assumed=is_assumed, row=rows.tobytes()
    )
