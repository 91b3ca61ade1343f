"""The header that carries a CDM's states beside its assessment."""

import pytest

from benchmarks.rig.cdms import assessed, crossing, kvn
from safemargin.assessment import Policy, assess_batch
from safemargin.assessment.states import cdm_from, states_of
from safemargin.cdm import read_bytes


@pytest.mark.parametrize(
    "flat",
    [
        crossing(50, correlation=0.4, SAT1_REF_FRAME="ITRF", SAT2_REF_FRAME="ITRF"),
        crossing(5, sigmas2=None, COMMENT=None),
        crossing(5, MISS_DISTANCE=700, SAT1_COVARIANCE_METHOD="DEFAULT"),
    ],
)
def test_an_assessment_and_its_states_give_the_same_assessment_again(flat):
    states = states_of(next(read_bytes(kvn(flat).encode(), "test")).outcome)
    (again,) = assess_batch([cdm_from(assessed(flat), states).pack()], Policy()).reports
    assert again.as_model() == assessed(flat)
    with pytest.raises(ValueError, match="version '2'"):
        cdm_from(assessed(flat), "2" + states[1:])
