"""Defines a plan's settings, and the plan that the library returns and `plan --json` prints."""

from datetime import timedelta
from typing import Annotated, Literal

from pydantic import Field

from safemargin.assessment.model import Assessment, Frozen, ObjectName, Time
from safemargin.assessment.provenance.what_if import WhatIfSettings

Outcome = Literal[
    "burn", "not_needed", "stated_pc_only", "over_cap", "too_late", "never_clear", "unknown"
]


class BurnSettings(WhatIfSettings):
    """The limits on the burns that a plan may offer."""

    along_track: bool = False
    max_delta_v: Annotated[float, Field(ge=1e-4, le=100)] = 10.0  # m/s
    burn_error: Annotated[float, Field(ge=0, lt=1)] = 0.0  # 1σ on each axis, as a share of Δv
    best_effort: bool = False


class Option(Frozen):
    """One impulsive burn, and each pass as it is after flying it."""

    burn_time: Time
    delta_v_rtn_m_s: tuple[float, float, float] = Field(description="In the axes at the burn.")
    delta_v_m_s: float
    after: list[Assessment] = Field(description="In the order of the plan's `before`.")


class Plan(Frozen):
    """The burns that clear all of one object's passes, or why there are none."""

    object: str = Field(description="Its designator.")
    options: list[Option] = Field(description="In order of time. Any one of them is enough.")
    outcome: Outcome
    summary: str
    notes: list[str] = Field(description="What was left out, and what to do before burning.")
    before: list[Assessment] = Field(description="The CDMs that count, in order of TCA.")

    @property
    def object_name(self) -> ObjectName:
        return next(name for name in self.before[0].objects if name.designator == self.object)

    @property
    def best(self) -> Option | None:
        """Return the option with the smallest Δv, or None if there is no burn."""
        return min(self.options, key=lambda option: option.delta_v_m_s, default=None)

    def lead_of(self, option: Option) -> timedelta:
        """Return the time from an option's burn to the next TCA."""
        return min(one.tca for one in self.before if one.tca > option.burn_time) - option.burn_time
