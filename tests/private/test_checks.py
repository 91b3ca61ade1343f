"""The checks on an operator's own data, by every route on which a result is made."""

import csv
import shutil
from collections import Counter
from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest

from benchmarks.rig import reference
from benchmarks.rig.cdms import crossing
from benchmarks.rig.ephemerides import Orbit, oem, rtn_axes
from benchmarks.rig.operators import PRECISE, Operators
from safemargin.assessment import Policy, assess_batch
from safemargin.assessment.model import LEVELS
from safemargin.private.agent.records import RecordSettings
from safemargin.private.offline import OwnOrbits
from safemargin.private.protocol.brief import UNDERSTOOD
from tests.orbits.passes import nasty, planted
from tests.support.orbits import private_results
from tests.support.sessions import Session, cdms

HOUR = timedelta(hours=1)
NEW_WORDS = {"state_disagrees", "implausible_covariance", "borrowed_covariance", "unchecked_data"}
OF_0_2 = tuple(word for word in UNDERSTOOD if word not in NEW_WORDS)
ALONE, PAIR = ("alpha",), ("alpha", "beta")
SESSIONS = {
    "alone": (ALONE, {}),
    "alone, sealed": (ALONE, {"sealed": True}),
    "pair": (PAIR, {}),
    "pair, sealed": (PAIR, {"sealed": True}),
    "pair, for a service of 0.2": (PAIR, {"understands": OF_0_2}),
}


def public_reports(public):
    return assess_batch([cdm.pack() for cdm in public], Policy()).reports


def by_every_route(operators, public):
    """Return the results from the operators' folders, by the name of the route."""
    results = {
        route: private_results(operators, public, names, **options)
        for route, (names, options) in SESSIONS.items()
    }
    orbits = OwnOrbits([operators.folder / "alpha"], RecordSettings())
    offline = orbits.results([cdm.pack() for cdm in public], Policy())
    return results | {"assess": [result.report for result in offline]}


def shifted(orbit, seconds):
    return replace(orbit, times=[time + timedelta(seconds=seconds) for time in orbit.times])


def lowered(orbit, metres, **changes):
    down = np.array([np.r_[rtn_axes(state)[0], 0, 0, 0] for state in orbit.states])
    return replace(orbit, states=orbit.states - metres * down, **changes)


def scaled(orbit, factors):
    factors = np.r_[factors, factors]
    return replace(orbit, covariances=orbit.covariances * np.outer(factors, factors))


def before_the_burn(orbit):
    """It is near enough to pass for the CDM's own orbit, and far enough to look safe."""
    return lowered(scaled(orbit, [0.1] * 3), 150)


def ending_early(orbit):
    parts = {name: getattr(orbit, name)[:8] for name in ("times", "states", "covariances")}
    return replace(orbit, created=orbit.created + HOUR, **parts)


# From a true orbit, each makes the files that the operator has. With it goes the flag it earns.
MISTAKES = {
    "the clock is 1 s off": ("state_disagrees", lambda o: [oem(shifted(o, 1))]),
    "the clock is 13 s off": ("state_disagrees", lambda o: [oem(shifted(o, -13))]),
    "the next satellite": ("state_disagrees", lambda o: [oem(shifted(o, 260))]),
    "another frame": ("state_disagrees", lambda o: [oem(replace(o, frame="TEME"))]),
    "the CDM names a newer one": ("state_disagrees", lambda o: [oem(before_the_burn(o))]),
    "the newer ends early": (
        "stale_record",
        lambda o: [oem(before_the_burn(o)), oem(ending_early(o))],
    ),
    "the newer is unreadable": (
        "stale_record",
        lambda o: [oem(before_the_burn(o)), oem(replace(o, created=o.created + HOUR))[:-50]],
    ),
    "km for m": ("implausible_covariance", lambda o: [oem(scaled(o, [1e-3] * 3))]),
    "a zero variance": ("implausible_covariance", lambda o: [oem(scaled(o, [0, 1, 1]))]),
    "no covariance": ("borrowed_covariance", lambda o: [oem(lowered(o, 300, covariances=[]))]),
}


@pytest.fixture(scope="module")
def dangerous():
    """Return crossings at any angle and height, with the true orbits of both objects."""
    rng, passes = np.random.default_rng(23), []
    for number in range(24):
        angle = rng.uniform(0.1, 3.0)
        sigmas_m = [(rng.uniform(30, 60), rng.uniform(60, 180), rng.uniform(30, 60)), (2, 30, 2)]
        r_m, second = rng.choice((7e6, 7.6e6, 4.2e7)), (0, np.cos(angle), np.sin(angle))
        one = planted(rng, r_m, (0, 1, 0), second, sigmas_m, (1.5, 0.5), radius_m=10)
        names = {"SAT1_OBJECT_DESIGNATOR": 10001 + number, "SAT2_OBJECT_DESIGNATOR": 20001 + number}
        (cdm,) = cdms(one.kvn(CREATION_DATE="2031-03-01T06:00:00", **names))
        passes.append((cdm, Orbit.through(cdm, 0), Orbit.through(cdm, 1)))
    assert {report.level for report in public_reports([one[0] for one in passes])} == {"concern"}
    return passes


def outcome_of(tmp_path, dangerous, files_of, ephemeris_name=None):
    public = [cdm for cdm, _, _ in dangerous]
    operators = Operators(
        tmp_path, *([cdm.objects[i].designator for cdm in public] for i in (0, 1))
    )
    for _, ours, theirs in dangerous:
        (tmp_path / "beta" / f"{theirs.object_id}.oem").write_text(oem(theirs))
        for number, text in enumerate(files_of(ours)):
            (tmp_path / "alpha" / f"{ours.object_id}_{number}.oem").write_text(text)
    return by_every_route(operators, [naming(cdm, ephemeris_name) for cdm in public])


def naming(cdm, ephemeris_name):
    first = cdm.objects[0].model_copy(update={"ephemeris_name": ephemeris_name})
    return cdm.model_copy(update={"objects": (first, cdm.objects[1])})


@pytest.mark.slow
@pytest.mark.parametrize("mistake", MISTAKES)
def test_no_mistake_ends_a_concern(tmp_path, dangerous, mistake):
    flag, files_of = MISTAKES[mistake]
    name = "after_the_burn.oem" if "names" in mistake else None
    for route, results in outcome_of(tmp_path, dangerous, files_of, name).items():
        assert {result.level for result in results} == {"concern"}, route
        for result in results:
            if "sealed" in route:
                assert set(result.flags) <= {"sealed", "stale_record", "pc_not_ruled_out"}
                assert result.state_difference_m is None
            elif "0.2" in route:
                assert NEW_WORDS.isdisjoint(result.flags)
            else:
                assert flag in result.flags, route
                assert bool(result.state_difference_m) == ("state_disagrees" in result.flags)


def with_a_burn(orbit):
    return [oem(lowered(orbit, 3000, burns=(orbit.times[0] - HOUR,)))]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("files_of", "least_clear"),
    [(lambda o: [oem(before_the_burn(o))], 18), (with_a_burn, 24)],
    ids=["a tighter covariance", "a declared burn"],
)
def test_sound_data_still_ends_a_concern(tmp_path, dangerous, files_of, least_clear):
    for route, results in outcome_of(tmp_path, dangerous, files_of).items():
        assert [result.level for result in results].count("clear") >= least_clear, route


@pytest.mark.parametrize(
    ("burn_h", "file_h", "ephemeris_name", "level"),
    [
        (None, 1, None, "concern"),
        (10, -1, None, "clear"),  # The provider's tracking cannot have seen a planned burn,
        (-23, -1, "N/A", "clear"),  # nor perhaps a recent one.
        (-25, -1, None, "concern"),
        (-25, 1, None, "clear"),
        (10, -1, "plan.oem", "concern"),  # The CDM has seen the operator's plans.
        (10, 1, "plan.oem", "clear"),
        (60, 1, None, "concern"),  # This burn comes after TCA.
    ],
)
def test_a_burn_explains_a_difference_only_if_the_cdm_cannot_have_known_of_it(
    operators, burn_h, file_h, ephemeris_name, level
):
    (public,) = cdms(crossing(5, *PRECISE.values(), SAT1_EPHEMERIS_NAME=ephemeris_name))
    burns = () if burn_h is None else (public.created + burn_h * HOUR,)
    own = lowered(Orbit.through(public), 500, burns=burns, created=public.created + file_h * HOUR)
    (operators.folder / "alpha" / "own.oem").write_text(oem(own))
    (result,) = private_results(operators, [public])
    assert (result.level, result.state_difference_m) == (level, None if level == "clear" else 500)


def test_a_successor_of_the_ephemeris_that_the_cdm_names_may_differ_from_it(operators):
    (public,) = cdms(crossing(5, sigmas2=PRECISE["beta"], SAT1_EPHEMERIS_NAME="monday"))
    named = Orbit.through(public, created=public.created - 5 * HOUR)
    successor = lowered(scaled(named, [0.1] * 3), 80, created=public.created - HOUR)
    (operators.folder / "alpha" / "tuesday.oem").write_text(oem(successor))
    assert private_results(operators, [public])[0].level == "concern"
    (operators.folder / "alpha" / "monday.oem").write_text(oem(named))
    assert private_results(operators, [public])[0].level == "clear"


def drifting(rng):
    """Return a slow or nearly co-orbital pass, from a collision to one that is far apart."""
    first = np.array([0.0, 1.0, 0.0])
    second = first + 10 ** rng.uniform(-4.5, -2) * rng.standard_normal(3)
    sigmas_m = [10 ** rng.uniform((0, 1.3, 0), (1.7, 3.5, 1.7)) for _ in range(2)]
    return planted(rng, rng.choice((7e6, 4.2e7)), first, second, sigmas_m, rng.uniform(0, 7, 2))


def from_the_same_data(operators, public, names, options):
    results = []
    for start in range(0, len(public), 250):
        part = public[start : start + 250]
        session = Session(operators, dict.fromkeys(names, part), part, rounds=300, **options)
        results += session.run().results()
    return results


@pytest.mark.slow
def test_from_the_same_data_no_private_result_is_kinder_than_the_public_one(operators):
    rng, public = np.random.default_rng(5), []
    names = {"SAT1_OBJECT_DESIGNATOR": 1001, "SAT2_OBJECT_DESIGNATOR": 2002}
    for number in range(1000):
        dates = {"TCA": f"2031-{70 + number // 24:03}T{number % 24:02}:00:00"}
        one = nasty(rng) if number % 4 == 0 else drifting(rng)
        public += cdms(one.kvn(CREATION_DATE="2031-03-01T06:00:00", **names | dates))
    reports = public_reports(public)
    assert sum("slow_encounter" in report.flags for report in reports) > 500
    assert sum(r.level == "concern" and r.reasons[0].startswith("curved") for r in reports) > 100
    assert min(Counter(report.level for report in reports).values()) > 20
    for route in ("alone", "alone, sealed", "pair", "pair, sealed"):
        results = from_the_same_data(operators, public, *SESSIONS[route])
        kinder = [
            (report.tca, report.reasons, result.reasons)
            for report, result in zip(reports, results, strict=True)
            if LEVELS.index(result.level) > LEVELS.index(report.level)
        ]
        assert kinder == [], route


@pytest.mark.parametrize("route", SESSIONS)
def test_a_pass_that_drifts_stays_a_concern(tmp_path, route):
    (public,) = cdms((reference.folder("drifting") / "drift_leo.cdm").read_text())
    operators = Operators(tmp_path, *([body.designator] for body in public.objects))
    (result,) = from_the_same_data(operators, [public], *SESSIONS[route])
    assert result.level == "concern"
    assert ("public_state" in result.flags) == ("0.2" in route)


def test_a_dangerous_orbit_is_never_clear_however_its_file_is_written(tmp_path):
    folder = reference.folder("own_orbits")
    for number, row in enumerate(
        csv.DictReader((folder / "expected.csv").read_text().splitlines())
    ):
        (public,), path = cdms((folder / row["cdm"]).read_text()), folder / row["ephemeris"]
        orbits = OwnOrbits([path], RecordSettings())
        ((_, offline, _, _),) = orbits.results([public.pack()], Policy())

        (home := tmp_path / str(number)).mkdir()
        operators = Operators(home, [public.objects[0].designator])
        (shutil.copytree if path.is_dir() else shutil.copy)(path, home / "alpha" / path.name)
        by_agents = [private_results(operators, [public], sealed=s)[0] for s in (False, True)]

        levels = {result.level for result in (offline, *by_agents)}
        if row["outcome"] == "concern":
            assert (levels, orbits.rejections) == ({"concern"}, []), row["ephemeris"]
            assert offline.miss_distance_m == pytest.approx(20, abs=1), row["ephemeris"]
        else:
            assert ("clear" in levels, len(orbits.rejections)) == (False, 1), row["ephemeris"]
