"""An agent that solves alone follows the curve, and two agents do not talk it away."""

import pytest

import safemargin
from benchmarks.rig import reference
from benchmarks.rig.cdms import assessed, crossing
from benchmarks.rig.operators import Operators, without_covariance
from safemargin.assessment.model import LEVELS
from tests.support.sessions import Session


@pytest.fixture(scope="module")
def cara(tmp_path_factory):
    """The operators, each CDM, and its ordinary assessment."""
    messages = [message.decode() for message in reference.messages("cara")]
    operators = Operators.holding_halves_of(tmp_path_factory.mktemp("cara"), messages)
    return operators, messages, [safemargin.assess(message)[0] for message in messages]


def alone(cara, **options):
    """The public CDMs lack the agent's covariance, so the service knows nothing of the curve."""
    operators, messages, whole = cara
    data = {"alpha": [without_covariance(message, 2) for message in messages]}
    public = [without_covariance(message, 1) for message in messages]
    return zip(Session(operators, data, public, **options).run().results(), whole, strict=True)


def test_alone_the_curved_result_is_that_of_the_whole_data(cara):
    caught = 0
    for private, whole in alone(cara):
        assert (private.curved is None) == (whole.curved is None)
        if whole.curved:
            assert private.curved.pc == pytest.approx(whole.curved.pc, rel=1e-2)
            assert private.curved.margin_m == pytest.approx(whole.curved.margin_m, abs=0.1)
        assert LEVELS.index(private.level) <= LEVELS.index(whole.level)
        caught += private.reasons[0].startswith("curved_") and private.level == "concern"
    assert caught


@pytest.mark.parametrize("options", [{"sealed": True}, {"understands": ()}])
def test_behind_a_seal_or_for_an_older_service_it_counts_without_being_shown(cara, options):
    for private, whole in alone(cara, **options):
        assert (private.curved, private.pc_max) == (None, None)
        assert LEVELS.index(private.level) <= LEVELS.index(whole.level)


@pytest.mark.parametrize("sealed", [False, True])
def test_straight_lines_in_doubt_do_not_lower_a_concern_that_the_curve_found(cara, sealed):
    operators, messages, whole = cara
    by_curve = [
        message
        for message, result in zip(messages, whole, strict=True)
        if result.level == "concern" and result.reasons[0].startswith("curved_")
    ]
    data = {"alpha": by_curve, "beta": by_curve}
    results = Session(operators, data, by_curve, sealed=sealed).run().results()
    assert {result.level for result in results} == {"concern"}
    assert sealed or any("public_level" in result.reasons for result in results)


@pytest.mark.parametrize("sealed", [False, True])
def test_a_settled_curve_answers_the_doubt_of_an_agent_that_is_alone(operators, sealed):
    long = crossing(300, (2, 30, 2), (5, 15_000, 5), COLLISION_PROBABILITY=1e-3)
    assert assessed(long).flags == ["curved_uncertainty"]
    levels = [
        Session(operators, dict.fromkeys(names, (long,)), [long], sealed=sealed).run().results()[0]
        for names in (["alpha"], ["alpha", "beta"])
    ]
    assert [result.level for result in levels] == ["clear", "concern"]
