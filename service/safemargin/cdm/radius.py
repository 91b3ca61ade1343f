"""Chooses each object's hard-body radius, and the combined radius of the two.

A zero means "not given", as providers write it. docs/input.md has the rules.
"""

import math

import numpy as np

from safemargin.cdm import keys
from safemargin.cdm.message import Row
from safemargin.compiled import inlined

ASSUMED_RADIUS_M = 10.0

# These name where a radius came from. Kernels return an index into them.
OWN_SOURCES = (*keys.RADII, "COMMENT HBR", "RADIUS", "assumed")
COMBINED_SOURCES = ("COMMENT HBR", "EFFECTIVE_HBR")
_HBR, _EXCLUSION_VOLUME, _COMMENT, _LOOSE, ASSUMED = map(
    OWN_SOURCES.index, ("HBR", "Exclusion Volume Radius", "COMMENT HBR", "RADIUS", "assumed")
)
_DEFAULTS = _EXCLUSION_VOLUME, ASSUMED  # neither was measured
NOT_NAMED_HARD_BODY = *_DEFAULTS, _LOOSE  # only beside these does a bare RADIUS matter
SUM = len(COMBINED_SOURCES)  # the source of a radius that is the sum of the objects' own


@inlined
def _own_radius(body: Row) -> tuple[float, int]:
    """Return an object's radius and its index in OWN_SOURCES."""
    if body.comment_hbr_m > np.fmax(body.radii_m[_HBR], 0.0):
        return body.comment_hbr_m, _COMMENT
    for source in range(_EXCLUSION_VOLUME):
        if body.radii_m[source] > 0.0:
            return body.radii_m[source], source
    radius_m, source = body.radii_m[_EXCLUSION_VOLUME], _EXCLUSION_VOLUME
    if not radius_m > 0.0:
        from_area_m = math.sqrt(np.fmax(body.area_m2, 0.0) / math.pi)
        radius_m, source = max(ASSUMED_RADIUS_M, from_area_m), ASSUMED
    # A bare RADIUS may mean something else, so it never makes an object smaller.
    return (body.loose_hbr_m, _LOOSE) if body.loose_hbr_m >= radius_m else (radius_m, source)


@inlined
def put_radii(given: Row, row: Row) -> tuple[int, int, int]:
    """Write the radii into the row. Return the sources of the combined one and of each object's."""
    first_m, first = _own_radius(given.first)
    second_m, second = _own_radius(given.second)
    row.first.radius_m, row.second.radius_m = first_m, second_m
    stated_m = np.fmax(given.comment_hbr_m, given.effective_hbr_m)
    row.combined_radius_stated_m = stated_m if stated_m else math.nan
    measured_m = first_m * (first not in _DEFAULTS) + second_m * (second not in _DEFAULTS)
    if stated_m > 0.0 and stated_m >= 0.99 * measured_m:  # the slack is for a rounded sum
        row.hard_body_radius_m = stated_m
        return int(stated_m != given.comment_hbr_m), first, second
    row.hard_body_radius_m = first_m + second_m
    return SUM, first, second
