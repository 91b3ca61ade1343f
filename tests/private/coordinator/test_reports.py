"""What the service makes of the agents' answers, and the events that carry it."""

import json
from types import SimpleNamespace

import pytest

from benchmarks.rig.cdms import assessed, crossing
from benchmarks.rig.operators import PRECISE, own_record
from safemargin.assessment import Policy, flags
from safemargin.private.agent import participant
from safemargin.private.coordinator.consumer import request_in
from safemargin.private.coordinator.coordinator import Coordinator, PrivateSettings
from safemargin.private.coordinator.renewals import RENEWED_FOR
from safemargin.private.coordinator.reports import private_reports
from safemargin.private.protocol.messages import Result, SealedFinding
from safemargin.stream import events
from safemargin.stream.service import ServeSettings, Service
from tests.support.sessions import BOTH, PUBLIC, Session, cdms

PUBLIC_AT = {
    "concern": PUBLIC,
    "unknown": crossing(80, None, None),
    "watch": crossing(80, *PRECISE.values(), COLLISION_PROBABILITY=1e-6),
    "clear": crossing(80, *PRECISE.values()),
}


def finding_at(operators, height_m):
    data = {name: [own_record(name, height_m)] for name in BOTH}
    return Session(operators, data, [crossing(height_m)]).run().verifier.answers()[0]


@pytest.mark.parametrize("flag", flags.names_of(flags.CANNOT_LOWER))
@pytest.mark.parametrize("level", PUBLIC_AT)
def test_weak_evidence_is_never_clear_and_never_below_the_public_level(operators, level, flag):
    assert assessed(PUBLIC_AT[level]).level == level
    sealed = SealedFinding(is_apart=True, is_proven=True)
    for answer in (finding_at(operators, 400), sealed):
        weak = answer.model_copy(update={"flags": [flag]})
        strong, held = private_reports(
            cdms(PUBLIC_AT[level]) * 2, [answer, weak], Policy(), 0.01, require_checks=True
        )
        assert (strong.level, held.level) == ("clear", level.replace("clear", "watch"))
        assert (held.reasons[-1], set(held.flags) - {"sealed"}) == (flag, {flag})


def test_a_flag_that_is_not_known_to_be_harmless_counts_as_a_failed_check():
    names = ["assumed_radius", "of_a_later_release", "stale_record", "sealed"]
    assert flags.failed_checks(names) == ["of_a_later_release", "stale_record"]


def test_weak_evidence_may_still_raise_the_level(operators):
    weak = finding_at(operators, 20).model_copy(update={"flags": ["stale_record"]})
    (report,) = private_reports(cdms(PUBLIC_AT["clear"]), [weak], Policy(), 0.01)
    assert (report.level, report.reasons) == ("concern", ["tca_margin", "encounter_margin"])


@pytest.mark.parametrize("sigma", [(1, 2, 3), 3])
@pytest.mark.parametrize(
    ("public_m", "level", "raised"), [(80, "clear", []), (5, "concern", ["record_age_unknown"])]
)
def test_an_agent_that_knows_no_age_limit_may_shrink_the_uncertainty_but_not_widen_the_miss(
    operators, monkeypatch, sigma, public_m, level, raised
):
    options = {"public": [crossing(public_m)], "policy": Policy.exactly(sigma=sigma)}
    assert Session(operators, **options).run().results()[0].level == "clear"
    monkeypatch.setattr(participant, "_ABILITIES", ())
    (result,) = Session(operators, **options).run().results()
    assert (result.level, result.flags) == (level, raised)


@pytest.mark.parametrize(
    ("public_m", "sealed", "require_checks", "level"),
    [
        (80, False, False, "clear"),
        (5, False, False, "concern"),
        (80, True, False, "clear"),
        (80, False, True, "concern"),
        (80, True, True, "concern"),
    ],
)
def test_an_agent_that_runs_no_checks_is_trusted_only_in_part_or_not_at_all(
    operators, monkeypatch, public_m, sealed, require_checks, level
):
    monkeypatch.setattr(participant, "_ABILITIES", ("sealed", "record_age"))
    session = Session(operators, public=[crossing(public_m)], sealed=sealed).run()
    answers = session.verifier.answers()
    (report,) = private_reports(session.public, answers, Policy(), 0.01, sealed, require_checks)
    assert (report.level, "unchecked_data" in report.flags) == (level, level != "clear")


def test_the_service_judges_the_method_of_a_sealed_agent_that_runs_no_checks():
    finding = SealedFinding(is_apart=True, is_proven=True, flags=["unchecked_data"])
    (report,) = private_reports(cdms(crossing(80, angle_deg=0.1)), [finding], Policy(), 0.01, True)
    assert (report.level, report.reasons) == ("concern", ["public_level", "straight_lines_only"])


@pytest.mark.parametrize(("height_m", "failure"), [(80, "no_matching_record"), (20, None)])
def test_a_service_that_knows_no_stale_record_hears_of_one_only_if_it_is_a_concern(
    operators, height_m, failure
):
    old = own_record("beta", height_m, CREATION_DATE="2031-02-23T06:00:00")
    session = Session(operators, BOTH | {"beta": [old]}, understands=()).run()
    (finding,) = next(
        Result.model_validate_json(payload).findings
        for header, payload in session.received_by(operators.identity("service"))
        if (header.sender, header.kind) == ("beta", "result")
    )
    assert (finding.failure, finding.flags) == (failure, [] if failure else ["public_state"])


@pytest.fixture
def alert_for(operators):
    """From a CDM's arrival and the agents' answer to the margin event, by way of a request."""
    settings = PrivateSettings(registry=operators.registry, key=operators.folder / "service.key")
    coordinator = Coordinator(Service(ServeSettings(), Policy()), settings)

    def alert(arrival, answer, offset=0, headers=(), is_hypothetical=False):
        origin = events.Origin("ab" * 32, is_hypothetical)
        value = coordinator.router.route_alerts([], cdms(PUBLIC)[0].pack(), origin, arrival)[
            0
        ].value
        place = {"topic": "requests", "partition": 0, "offset": offset, "timestamp": 0}
        request = request_in(SimpleNamespace(value=value, headers=headers, **place))
        return coordinator.alerts.events_for(("alpha", "beta"), [request], [answer])[0][0]

    return alert


def test_a_result_that_returns_to_an_earlier_value_is_no_repeat_but_a_replay_is(
    operators, alert_for
):
    def id_of(*arguments, **options):
        return dict(alert_for(*arguments, **options).headers)["ce_id"]

    concern, clear = finding_at(operators, 20), finding_at(operators, 80)
    renewed = [(RENEWED_FOR, b"beta")]
    ids = [
        *(id_of("cdm@0", "agent_timeout"), id_of("cdm@0", concern)),
        *(id_of("cdm@1", clear, 1), id_of("cdm@2", concern, 2)),
        *(id_of("cdm@2", clear, 3, renewed), id_of("cdm@2", concern, 4, renewed)),
        *(id_of(None, concern, 5), id_of(None, concern, 6)),  # as 0.1 stored them
    ]
    assert len(set(ids)) == len(ids)
    assert id_of("cdm@2", concern, 2) == ids[3]  # the request is read again
    assert id_of("cdm@2", concern, 7) == ids[3]  # the CDM is, and makes a second request


def test_data_of_the_real_trajectory_cannot_clear_a_what_if(operators, alert_for):
    alert = alert_for("cdm@0", finding_at(operators, 80), is_hypothetical=True)
    assert json.loads(alert.value)["reasons"] == ["public_level", "what_if_cdm"]


@pytest.mark.parametrize("is_hypothetical", [False, True])
def test_a_private_alert_says_which_cdm_it_is_for(alert_for, is_hypothetical):
    origin = events.origin_of(alert_for("cdm@0", "agent_timeout", is_hypothetical=is_hypothetical))
    assert (origin.cdm_digest, origin.is_hypothetical) == ("ab" * 32, is_hypothetical)
    assert (origin.is_private_owed, origin.states, bool(origin.time)) == (False, None, True)
