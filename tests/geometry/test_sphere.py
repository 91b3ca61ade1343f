"""The flow of probability into the hard body's sphere, beside cases with a closed form."""

import math

import numpy as np
import pytest
from scipy.stats import chi2

from safemargin.geometry.sphere import RELATIVE_STATE, TAIL_SQUARED, entry_rate_per_s, mass_inside


@pytest.mark.parametrize("radius_m", [0.5, 2.0, 6.0])
@pytest.mark.parametrize(("speed_m_s", "scatter_m_s"), [(3.0, 0.0), (0.0, 3.0)])
def test_a_round_gaussian_at_the_centre_has_its_closed_form(radius_m, speed_m_s, scatter_m_s):
    (state,) = np.zeros(1, RELATIVE_STATE)
    state["sigma_m"], state["velocity_m_s"][1] = 2.0, speed_m_s
    state["scatter_m2_s2"] = scatter_m_s**2 * np.eye(3)
    density = math.exp(-0.5 * (radius_m / 2.0) ** 2) / (2.0 * math.sqrt(math.tau)) ** 3
    mean_inward_m_s = speed_m_s / 4.0 + scatter_m_s / math.sqrt(math.tau)
    rate_per_s = density * 4.0 * math.pi * radius_m**2 * mean_inward_m_s
    assert entry_rate_per_s(state, radius_m, TAIL_SQUARED) == pytest.approx(rate_per_s, rel=0.01)
    inside = chi2.cdf((radius_m / 2.0) ** 2, 3)
    assert mass_inside(state, radius_m, TAIL_SQUARED) == pytest.approx(inside, rel=0.01)
