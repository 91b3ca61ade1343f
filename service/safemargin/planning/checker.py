"""Checks trial burns, by flying each one to a pass and assessing the result."""

from collections.abc import Callable, Iterator, Sequence

import numpy as np

from safemargin.assessment import Policy, Report, assess_batch
from safemargin.assessment.batch import screen
from safemargin.cdm import PackedCdm
from safemargin.geometry.algebra import Floats
from safemargin.planning.flight import Flight
from safemargin.planning.prefilter import Prefilter
from safemargin.planning.search import Bools, Indices

ALLOWANCE = 0.01  # an offered burn also clears if it comes out this much weaker or stronger
_BATCH, _SLOW_BATCH = 512, 32  # trials between two calls of `must_stop`


class OutOfTime(Exception):
    """The caller stopped the planner before it had an answer."""


class BurnChecker:
    """Assesses passes after trial burns, and raises `OutOfTime` once `must_stop` returns True.

    A trial is an index in `times`, which picks one of a flight's burn times, and the same row of
    `burns`, which is a Δv in m/s along the RTN axes.
    """

    def __init__(self, policy: Policy, must_stop: Callable[[], bool]) -> None:
        self._policy, self._must_stop = policy, must_stop

    def reports(self, flight: Flight, times: Indices, burns: Floats) -> Iterator[Report]:
        """Yield the full assessment of the flight's pass after each trial."""
        for cdms in self._flown(flight, times, burns):
            yield from assess_batch(cdms, self._policy).reports

    def clears(
        self,
        flights: Sequence[Flight],
        times: Indices,
        burns: Floats,
        prefilter: Prefilter | None = None,
    ) -> Bools:
        """Return, for each trial, whether it clears all of these passes.

        A burn that fails one pass is not flown to the next. With a prefilter for these flights,
        the answer is much quicker but is only an estimate.
        """
        accepted, is_needed = np.ones(len(times), bool), np.ones((len(flights), len(times)), bool)
        if prefilter:
            accepted, is_needed = prefilter.sort(times, burns)
        for i in np.flatnonzero((is_needed & accepted).any(axis=1)).tolist():
            flight = flights[i]
            # A slow pass's TCA can move by minutes, and the covariances would change meanwhile.
            for at_old_tca in (False, True) if flight.pass_.is_slow else (False,):
                tried = accepted & is_needed[i]
                accepted[tried] = [
                    flight.pass_.is_cleared_by(*verdict)
                    for cdms in self._flown(flight, times[tried], burns[tried], at_old_tca)
                    for verdict in screen(cdms, self._policy)
                ]
        return accepted

    def clears_with_allowance(
        self,
        flights: Sequence[Flight],
        times: Indices,
        burns: Floats,
        prefilter: Prefilter | None = None,
    ) -> Bools:
        """Return, for each trial, whether it also clears when a little weaker or stronger."""
        accepted = self.clears(flights, times, (1.0 - ALLOWANCE) * burns, prefilter)
        times, burns = np.tile(times[accepted], 2), burns[accepted]
        rest = self.clears(flights, times, np.vstack([burns, (1.0 + ALLOWANCE) * burns]), prefilter)
        accepted[accepted] = rest.reshape(2, -1).all(axis=0)
        return accepted

    def _flown(
        self, flight: Flight, times: Indices, burns: Floats, at_old_tca: bool = False
    ) -> Iterator[list[PackedCdm]]:
        size = _SLOW_BATCH if flight.pass_.is_slow else _BATCH
        for part in (slice(start, start + size) for start in range(0, len(times), size)):
            if self._must_stop():
                raise OutOfTime
            yield flight.cdms(times[part], burns[part], at_old_tca)
