"""Spares the search most of its flights when a satellite has many passes.

To first order, a burn moves a fast pass's miss along a straight line in the encounter plane. That
is enough to tell that most trial burns leave most passes many sigmas apart, or leave one of them
a sure concern. Only the cases in between are flown.

This only guides the search. Each burn that is offered is afterwards flown to every pass.
"""

import math
from collections.abc import Collection, Sequence

import numpy as np

from safemargin.assessment import Policy
from safemargin.geometry.algebra import Floats
from safemargin.planning.flight import Flight
from safemargin.planning.passes import Pass
from safemargin.planning.search import Bools, Indices

_SLACK = 1.25  # on each limit, for what the linear model leaves out


class Prefilter:
    """Sorts trial burns by the miss that each leaves, in sigmas of the combined covariance.

    A pass that has no linear model is flown for every trial if it is one of the `threats`, and
    otherwise for none. A pass in `misjudged` is always flown.
    """

    def __init__(
        self,
        flights: Sequence[Flight],
        policy: Policy,
        threats: Collection[Pass],
        misjudged: Collection[Pass],
    ) -> None:
        count, times = len(flights), len(flights[0].is_after_burn)
        self._misses, self._gains = np.zeros((count, 2, 1)), np.zeros((times, count, 2, 3))
        # Inside the first limit a pass is a concern, and beyond the second it is clear.
        self._inside, self._beyond = np.zeros((2, count, 1))
        # Two ellipsoids at k sigmas are apart beyond k·√2. Pc falls as exp(−sigmas²/2).
        least_pc = max(policy.pc_watch, 1e-300)
        clear = max(math.sqrt(2) * policy.decision_sigma, math.sqrt(-2 * math.log(least_pc)))
        for i, flight in enumerate(flights):
            is_modelled = count > 1 and flight.pass_ not in misjudged
            if is_modelled and (model := flight.linear_miss()):
                self._misses[i, :, 0], self._gains[:, i], radius = model
                self._inside[i] = policy.decision_sigma / _SLACK
                self._beyond[i] = _SLACK * (clear + radius)
            elif flight.pass_ in threats or flight.pass_ in misjudged:
                self._beyond[i] = math.inf

    def sort(self, times: Indices, burns: Floats) -> tuple[Bools, Bools]:
        """Return which trials may clear all passes, and which must be flown to each pass."""
        sigmas2 = np.empty((len(self._misses), len(times)))
        for time in np.unique(times):
            misses = self._misses + self._gains[time] @ burns[times == time].T
            sigmas2[:, times == time] = misses[:, 0] ** 2 + misses[:, 1] ** 2
        return np.asarray((sigmas2 >= self._inside**2).all(axis=0)), sigmas2 < self._beyond**2
