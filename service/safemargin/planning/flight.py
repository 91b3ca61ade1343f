"""Works out what a burn does to a pass, as the CDM that would then describe it."""

import math
from collections.abc import Sequence
from datetime import datetime, timedelta
from functools import cached_property

import numpy as np
from msgspec.structs import replace

from safemargin.cdm import PackedCdm
from safemargin.cdm.message import Rows, rows_of
from safemargin.geometry.algebra import TINY, Floats
from safemargin.orbits.propagation import closest_approach, propagate, rtn_rows, step_for
from safemargin.planning.passes import BODIES, Pass
from safemargin.planning.search import Indices

PROBE_M_S = 1e-4  # the step of the finite differences
_POSITION_TERMS = 6  # these come first in a 6×6 covariance's lower triangle


def burn_error_terms(transitions: Floats) -> Floats:
    """Return the covariance that a burn error of 1 m/s on each axis leaves, as (N, 21) terms.

    `transitions` has the change of state per m/s of burn, with shape (N, 6, 3).
    """
    terms: Floats = (transitions @ transitions.mT)[:, *np.tril_indices(6)]
    return terms


class Flight:
    """Flies the satellite of one pass back to several burn times, and forward after a burn.

    A trial burn names its time by an index into `burn_times`. `burn_error` is the 1σ error on each
    axis, as a share of the burn's size.
    """

    def __init__(self, pass_: Pass, burn_times: Sequence[datetime], burn_error: float) -> None:
        self.pass_, self._burn_error = pass_, burn_error
        leads_s = np.array([(pass_.tca - time).total_seconds() for time in burn_times])
        self.is_after_burn = leads_s > 0.0
        self._leads_s = np.maximum(leads_s, 0.0)
        own = pass_.states[pass_.own]
        self._step_s = step_for(own)
        self._at_burn = propagate(np.tile(own, (len(leads_s), 1, 1)), -self._leads_s, self._step_s)
        self._axes = rtn_rows(self._at_burn)

    def cdms(
        self, times: Indices, burns_rtn_m_s: Floats, at_old_tca: bool = False
    ) -> list[PackedCdm]:
        """Return the CDM after each trial burn, moved to the new closest approach.

        Each covariance keeps its values in its object's RTN axes. The stated Pc and miss distance
        were about another trajectory, and are dropped. `at_old_tca` keeps the CDM's own TCA, which
        is the time that its covariances are for.
        """
        cdm, pairs = self.pass_.cdm, np.tile(self.pass_.states, (len(times), 1, 1, 1))
        pairs[:, self.pass_.own] = self._at_old_tca(times, burns_rtn_m_s)
        reach_s = 0.0 if at_old_tca else self.pass_.period_s / 2
        pairs, shifts_s = closest_approach(pairs, reach_s, self._step_s)
        rows = np.repeat(rows_of([cdm]), len(times))
        for body, states in zip(BODIES, pairs.swapaxes(0, 1), strict=True):
            rows[body]["position_m"], rows[body]["inertial_velocity_m_s"] = states.swapaxes(0, 1)
        rows["miss_distance_stated_m"] = np.nan
        if self._burn_error:
            self._add_burn_error(rows[BODIES[self.pass_.own]], times, burns_rtn_m_s)
        packed = rows.view(f"V{rows.itemsize}").tolist()  # the bytes of each row
        moved = [
            replace(cdm, tca=cdm.tca + timedelta(seconds=shift_s), pc_stated=None, row=row)
            for shift_s, row in zip(shifts_s.tolist(), packed, strict=True)
        ]
        is_changed = self.is_after_burn[times].tolist()
        return [new if changed else cdm for new, changed in zip(moved, is_changed, strict=True)]

    def planes(self) -> Floats:
        """Return the two burn directions that move the miss most, for each burn time.

        The shape is (times, 2, 3), in RTN axes, with the stronger direction first.
        """
        axes = rtn_rows(self.pass_.states[None, self.pass_.own])[0]
        along = axes @ (self.pass_.states[1, 1] - self.pass_.states[0, 1])
        flatten = np.eye(3) - np.outer(along, along) / max(along @ along, TINY)
        return np.linalg.svd(flatten @ self._transition[:, :3])[2][:, :2]

    def linear_miss(self) -> tuple[Floats, Floats, float] | None:
        """Return a linear model of the miss in the encounter plane, or None if none would hold.

        It has the miss (2,), its change per m/s of burn (times, 2, 3) and the hard-body radius.
        All are in sigmas of the combined covariance, and the radius is in the smaller sigma.
        """
        one = self.pass_
        if one.is_slow or one.why_no_curve or self._burn_error:
            return None
        position, velocity = one.states[one.own] - one.states[1 - one.own]
        plane, axes = np.linalg.svd(velocity[None])[2][1:], rtn_rows(one.states)
        projections = plane @ axes.mT
        combined = (projections @ one.covariances_rtn_m2 @ projections.mT).sum(axis=0)
        variances_m2, directions = np.linalg.eigh(combined)
        if not variances_m2[0] > 0.0:
            return None
        to_sigmas = directions.T / np.sqrt(variances_m2)[:, None]
        gains = to_sigmas @ projections[one.own] @ self._transition[:, :3]
        radius = one.before.hard_body_radius_m / math.sqrt(variances_m2[0])
        return to_sigmas @ plane @ position, gains, radius

    def _at_old_tca(self, times: Indices, burns_rtn_m_s: Floats) -> Floats:
        """Return the satellite's state at the CDM's TCA after each trial burn."""
        states = self._at_burn[times]
        states[:, 1] += (burns_rtn_m_s[:, None] @ self._axes[times])[:, 0]
        return propagate(states, self._leads_s[times], self._step_s)

    @cached_property
    def _transition(self) -> Floats:
        """Return the change of state at TCA per m/s of burn, as (times, 6, 3) in RTN axes."""
        count, own = len(self._leads_s), self.pass_.states[self.pass_.own]
        probes = np.tile(PROBE_M_S * np.eye(3), (count, 1))
        changes = (self._at_old_tca(np.repeat(np.arange(count), 3), probes) - own) / PROBE_M_S
        transition: Floats = (changes @ rtn_rows(own[None])[0].T).reshape(count, 3, 6).mT
        return transition

    def _add_burn_error(self, bodies: Rows, times: Indices, burns_rtn_m_s: Floats) -> None:
        """Add the burn's execution error, flown to TCA, to the satellite's covariances.

        An error of the same size on each axis covers both the strength and the aim.
        """
        spreads = burn_error_terms(self._transition)
        terms = self._burn_error**2 * (burns_rtn_m_s**2).sum(axis=1)[:, None] * spreads[times]
        bodies["covariance_rtn_m2"] += terms[:, :_POSITION_TERMS]
        bodies["velocity_covariance_rtn"] += terms[:, _POSITION_TERMS:]
