"""Today's service and agents in sessions with those of earlier releases, on the real broker."""

import pytest

from benchmarks.rig.cdms import crossing, kvn
from benchmarks.rig.cluster import until
from benchmarks.rig.operators import PRECISE, Operators, own_record, slow_problem, true_margin_m

BEFORE_A_BURN = {"CREATION_DATE": "2031-02-23T06:00:00"}
GAMMAS, DEBRIS = {"SAT1_OBJECT_DESIGNATOR": "3003"}, {"SAT1_OBJECT_DESIGNATOR": "777"}


@pytest.fixture
def operators(tmp_path):
    return Operators(tmp_path, gamma=["3003"])


async def results_of(cluster, operators, passes):
    """`passes` has, by message id, the public CDM and the agents' records."""
    days = {name: {"TCA": f"2031-04-{i + 1:02}T00:00:00"} for i, name in enumerate(passes)}
    for name, (_, records) in passes.items():
        for operator, record in records.items():
            operators.give(operator, record | days[name], file=f"{name}.kvn")
    await cluster.send(
        [kvn(*(public | days[name] | {"MESSAGE_ID": name} for name, (public, _) in passes.items()))]
    )
    events = await cluster.margins(len(passes), "private")
    await until(cluster.has_no_sessions)
    return {event.body["message_id"]: event.body for event in events}


def verdict(result):
    return result["level"], result["reasons"]


def assert_true_and_clear(result):
    assert (result["level"], result["flags"]) == ("clear", [])
    assert result["margins"][2]["encounter_m"] == pytest.approx(true_margin_m(80, 3), abs=0.01)


def assert_no_number(result):
    assert {margins[key] for margins in result["margins"] for key in ("tca_m", "gap_m")} == {None}


WITH_A_PEER = {
    "pair": (crossing(80), {name: own_record(name) for name in PRECISE}),
    "slow": (slow_problem(), dict.fromkeys(PRECISE, slow_problem())),
    "sealed": (
        crossing(80, **GAMMAS),
        {"gamma": own_record("alpha", **GAMMAS), "beta": own_record("beta", **GAMMAS)},
    ),
}


async def test_todays_service_with_an_agent_of_0_1(cluster, operators, release_0_1):
    unsealed = operators.seal("gamma")
    service = cluster.start("serve", *operators.serve_flags, session_max_rounds=50)
    agents = [operators.start_agent(cluster, name) for name in ("alpha", "gamma")]
    with release_0_1.starting_in(cluster):
        old = operators.start_agent(cluster, "beta", registry=unsealed)
    for process in (service, old, *agents):
        await process.ready()

    def alone(height_m, **changes):
        public = crossing(height_m, PRECISE["alpha"], **DEBRIS)
        return public, {"beta": own_record("beta", **DEBRIS | changes)}

    other_frame = {"SAT1_REF_FRAME": "GCRF", "SAT2_REF_FRAME": "GCRF"}
    passes = {
        "alone": alone(80),
        "stale": alone(5, **BEFORE_A_BURN),
        "no state": alone(60, **other_frame),
    }
    results = await results_of(cluster, operators, WITH_A_PEER | passes)

    assert_true_and_clear(results["pair"])
    assert_true_and_clear(results["alone"])
    assert "unconverged" in results["slow"]["flags"]
    assert verdict(results["stale"]) == ("concern", ["public_level", "record_age_unknown"])
    assert verdict(results["no state"]) == ("concern", ["public_level", "public_state"])
    sealed = results["sealed"]  # Gamma answers alone, and that is sealed too.
    assert (sealed["level"], sealed["reasons"][-1]) == ("concern", "sealed_unsupported")
    assert {"sealed", "peer_missing"} <= set(sealed["flags"])
    assert_no_number(sealed)
    assert await agents[1].metric("safemargin_agent_sealed_answers_total") == 1
    assert service.log.count("The agent of beta uses records of any age") == 1


async def test_todays_agents_with_the_service_of_0_1(cluster, operators, release_0_1):
    unsealed = operators.seal("gamma")
    agents = [operators.start_agent(cluster, name) for name in ("alpha", "gamma")]
    with release_0_1.starting_in(cluster):
        flags = ["--registry", unsealed, "--key", operators.folder / "service.key"]
        service = cluster.start("serve", *flags, session_max_rounds=50)
        old = operators.start_agent(cluster, "beta", registry=unsealed)
    for process in (service, old, *agents):
        await process.ready()

    def alone(operator, public_m, own_m, **changes):
        objects = {"SAT2_OBJECT_DESIGNATOR": "777"} | (GAMMAS if operator == "gamma" else {})
        public = crossing(public_m, sigmas2=PRECISE["beta"], **objects)
        own = own_record("alpha", public_m, SAT1_X=7000 + (public_m - own_m) / 1e3, **objects)
        return public, {operator: own | changes}

    passes = {
        "alone": alone("alpha", 80, 80),
        "stale": alone("alpha", 5, 400, **BEFORE_A_BURN),
        "stale concern": alone("alpha", 400, 5, **BEFORE_A_BURN),
        "sealed alone": alone("gamma", 80, 80),
    }
    results = await results_of(cluster, operators, WITH_A_PEER | passes)

    assert_true_and_clear(results["pair"])
    assert_true_and_clear(results["alone"])
    assert "unconverged" in results["slow"]["flags"]
    assert verdict(results["stale"]) == ("unknown", ["no_matching_record"])
    assert results["stale concern"]["level"] == "concern"
    for name in ("sealed", "sealed alone"):
        assert verdict(results[name]) == ("unknown", ["agent_declined"])
        assert_no_number(results[name])
    await until(lambda: "asks for a sealed session" in agents[1].log)
    assert await service.metric("safemargin_private_dropped_records_total") == 0


def with_mistakes(careless, careful):
    """Return passes in which one operator's record is sound, far off, or far too sure of itself."""
    side = 1 + (careless == "beta")
    far = {f"SAT{side}_Y": 3.0, f"SAT{side}_Z": 3.0, "MISS_DISTANCE": None}
    changes = {"sound": {}, "far": far, "sure": {f"SAT{side}_CR_R": 1e-6}}
    return {
        name: (crossing(80), {careless: own_record(careless, **one), careful: own_record(careful)})
        for name, one in changes.items()
    }


async def test_a_failed_check_lowers_nothing_in_a_service_of_0_2(cluster, operators, release_0_2):
    operators.seal("gamma")
    agents = [operators.start_agent(cluster, name) for name in ("alpha", "gamma")]
    with release_0_2.starting_in(cluster):
        service = cluster.start("serve", *operators.serve_flags)
        old = operators.start_agent(cluster, "beta")
    for process in (service, old, *agents):
        await process.ready()
    passes = with_mistakes("alpha", "beta")
    for name, (public, records) in list(passes.items()):
        sealed = {"gamma": records["alpha"] | GAMMAS, "beta": records["beta"] | GAMMAS}
        passes[f"sealed {name}"] = public | GAMMAS, sealed
    results = await results_of(cluster, operators, passes)

    assert_true_and_clear(results["sound"])
    for name, result in results.items():
        assert result["level"] == ("clear" if "sound" in name else "concern"), name
    assert await service.metric("safemargin_private_dropped_records_total") == 0


async def test_todays_service_with_an_agent_of_0_2(cluster, operators, release_0_2):
    service = cluster.start("serve", *operators.serve_flags)
    agent = operators.start_agent(cluster, "alpha")
    with release_0_2.starting_in(cluster):
        old = operators.start_agent(cluster, "beta")
    for process in (service, old, agent):
        await process.ready()
    passes = with_mistakes("beta", "alpha")
    del passes["sure"]  # Nobody can check an old agent's covariance.
    results = await results_of(cluster, operators, passes)

    assert_true_and_clear(results["sound"])
    assert verdict(results["far"]) == ("concern", ["public_level", "unchecked_data"])
    assert service.log.count("The agent of beta does not check its own data") == 1
