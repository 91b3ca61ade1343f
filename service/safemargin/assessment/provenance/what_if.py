"""Tells a what-if ephemeris from the one that a satellite will fly, by its name."""

import re

from safemargin.settings import Settings

# Space-Track's file names say `special` or `operational`, and Starlink calls it hypothetical.
# "Special perturbations" is a method of propagating real orbits, so it does not count.
_WHAT_IF = re.compile(r"(?i)(?<![a-z])(?:special(?![-_ ]pert)|hypothetical|what[-_ ]?if)(?![a-z])")


class WhatIfSettings(Settings):
    """The setting that says which ephemeris names mark a trajectory that may not be flown."""

    what_if_pattern: re.Pattern[str] = _WHAT_IF

    def is_what_if(self, ephemeris_name: str | None) -> bool:
        return bool(ephemeris_name and self.what_if_pattern.search(ephemeris_name))
