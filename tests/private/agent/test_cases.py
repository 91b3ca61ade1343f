"""Sessions from ephemerides: the margins, the moved closest approach, and each doubt."""

from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest
from scipy.optimize import minimize_scalar
from scipy.spatial.transform import Rotation

from benchmarks.rig import reference
from benchmarks.rig.burns import LOW_ORBIT
from benchmarks.rig.cdms import crossing
from benchmarks.rig.ephemerides import Orbit, flown, itc, oem, oem_xml, rtn_axes, state_of
from benchmarks.rig.operators import PRECISE, Operators, true_margin_m
from safemargin.assessment import Policy, assess_batch
from safemargin.assessment.model import LEVELS
from safemargin.ephemeris.approach import is_implausible
from tests.support.orbits import in_itrf, private_results, with_states
from tests.support.sessions import cdms

HOUR = timedelta(hours=1)


@pytest.fixture(scope="module")
def cara(tmp_path_factory):
    """Alpha has an ephemeris of each first object. In the public CDMs, that is 300 m off."""
    true = cdms(*(message.decode() for message in reference.messages("cara")))
    folder, rng = tmp_path_factory.mktemp("cara"), np.random.default_rng(17)
    operators, public = Operators(folder, sorted({c.objects[0].designator for c in true}), ()), []
    for n, cdm in enumerate(true):
        orbit = Orbit.through(cdm, seconds=range(-317, 300, 60))
        orbit = orbit.with_inertial_covariances() if n % 3 else orbit
        (folder / "alpha" / f"run{n}").write_text((oem, oem_xml)[n % 2](orbit))
        away = rng.normal(size=(2, 3))
        away *= [[300], [0.3]] / np.linalg.norm(away, axis=1, keepdims=True)
        first, second = map(state_of, cdm.objects)
        public.append(with_states(cdm, first + away.ravel(), second))
    return operators, public


@pytest.mark.parametrize(("frame", "tolerance_m"), [("EME2000", 0.1), ("ITRF", 1.0)])
@pytest.mark.slow
def test_own_ephemerides_give_nasas_margins_from_a_wrong_public_state(cara, frame, tolerance_m):
    operators, public = cara
    public = [in_itrf(cdm) for cdm in public] if frame == "ITRF" else public
    results = private_results(operators, public)
    for result, row in zip(results, reference.expected("cara"), strict=True):
        assert reference.worst_error_m(result.model_dump(), row) <= tolerance_m, row["file"]
        assert not {"plane_moved", "no_earth_orientation", "stale_record"} & set(result.flags)
        assert result.level != "clear" or float(row["nasa_pc_monte_carlo"]) < 1e-7


def after_burn(cdm, side=0, **changes):
    """An orbit that declares a burn, which explains why the public state is elsewhere."""
    return Orbit.through(cdm, side, burns=(cdm.tca - HOUR,), **changes)


def true_pass(height_m=80, **changes):
    return cdms(crossing(height_m, *PRECISE.values(), **changes))[0]


def give(operators, name, text, file="own.oem"):
    (operators.folder / name / file).write_text(text)


def earlier_public(true, lag_s):
    """The provider has the first object `lag_s` behind, and so its TCA is another."""
    first, second = map(state_of, true.objects)

    def states(time_s):
        return flown(first, [time_s - lag_s])[0], flown(second, [time_s])[0]

    def miss_m(time_s):
        return np.linalg.norm(np.subtract(*states(time_s))[:3])

    time_s = round(minimize_scalar(miss_m, bounds=(-200, 200), method="bounded").x, 3)
    tca = true.tca + timedelta(seconds=time_s)
    return with_states(true, *states(time_s)).model_copy(update={"tca": tca})


@pytest.mark.parametrize("frame", ["EME2000", "ITRF"])
@pytest.mark.parametrize(("height_m", "level"), [(5, "concern"), (80, "clear")])
def test_alone_an_agent_finds_the_closest_approach_of_its_own_orbit(
    operators, frame, height_m, level
):
    true = true_pass(height_m, TCA="2024-03-03T12:30:15.250", CREATION_DATE="2024-03-01T00:00:00")
    give(operators, "alpha", itc(after_burn(true)), "MEME_1001_ONE_0611200_oper.txt")
    public = earlier_public(true, 8.0)
    assert abs(public.tca - true.tca) > timedelta(seconds=3)
    (result,) = private_results(operators, [in_itrf(public) if frame == "ITRF" else public])
    assert (result.level, result.flags) == (level, [])
    for margins in result.margins:
        expected_m = max(true_margin_m(height_m, margins.sigma), 0)
        assert (margins.tca_m, margins.encounter_m) == pytest.approx([expected_m] * 2, abs=0.05)


@pytest.mark.parametrize(
    ("lag_s", "seconds"),
    [(18.0, range(-617, 600, 60)), (-8.0, range(-602, -1, 60))],
    ids=["as far off as GPS is from UTC", "its closest approach is past the last state"],
)
def test_a_plane_that_cannot_be_found_is_never_clear(operators, lag_s, seconds):
    true = true_pass(900)
    give(operators, "alpha", oem(Orbit.through(true, seconds=seconds)))
    (result,) = private_results(operators, [earlier_public(true, lag_s)])
    assert (result.level, "plane_moved" in result.reasons) == ("watch", True)


@pytest.mark.parametrize(
    ("height_m", "lag_s", "level"), [(80, 0.04, "clear"), (5, 0.04, "concern"), (5000, 1, "clear")]
)
def test_two_agents_keep_the_public_plane_while_it_holds(operators, height_m, lag_s, level):
    true = true_pass(height_m)
    for side, name in enumerate(PRECISE):
        give(operators, name, oem(after_burn(true, side)))
    (result,) = private_results(operators, [earlier_public(true, lag_s)], ("alpha", "beta"))
    assert (result.level, result.flags) == (level, [])
    expected_m = max(true_margin_m(height_m, 3), 0)
    assert result.margins[2].encounter_m == pytest.approx(expected_m, rel=0.005, abs=0.1)


@pytest.mark.parametrize("lag_s", [0.5, 2, 5, 10])
def test_two_agents_never_clear_a_collision_however_far_the_plane_has_moved(operators, lag_s):
    true = true_pass(0.5)
    for side, name in enumerate(PRECISE):
        give(operators, name, oem(after_burn(true, side)))
    for public in (earlier_public(true, lag_s), earlier_public(true, -lag_s)):
        (result,) = private_results(operators, [public], ("alpha", "beta"))
        assert result.level == "concern" or "plane_moved" in result.reasons


def test_a_sealed_session_keeps_the_public_level_wherever_a_plain_one_does(operators):
    """The nearer the margin is to the hard body, the less drift it takes to void it."""
    held = 0
    for height_m in np.linspace(20, 40, 21):
        true = true_pass(height_m)
        for side, name in enumerate(PRECISE):
            give(operators, name, oem(after_burn(true, side)))
        public = earlier_public(true, 0.5)
        vague = [body.model_copy(update={"covariance_rtn_m2": None}) for body in public.objects]
        public = public.model_copy(update={"objects": tuple(vague)})
        plain, sealed = (
            private_results(operators, [public], ("alpha", "beta"), sealed=is_sealed)[0]
            for is_sealed in (False, True)
        )
        held += "public_level" in plain.reasons
        assert LEVELS.index(sealed.level) <= LEVELS.index(plain.level), height_m
    assert held


GEOSTATIONARY = np.array([42_164e3, 0, 0, 0, 3_074.7, 0])


@pytest.mark.parametrize(
    ("state", "lag_s", "turn_deg", "is_mistake"),
    [
        (GEOSTATIONARY, 18, 0, True),  # GPS time taken for UTC
        (GEOSTATIONARY, 5, 0, False),
        (LOW_ORBIT, 0, 0.37, True),  # TEME taken for EME2000
        (LOW_ORBIT, 5, 0.01, False),
    ],
)
def test_a_wrong_time_system_or_frame_is_told_from_a_burn(state, lag_s, turn_deg, is_mistake):
    own = flown(state, [lag_s])[0] if lag_s else state
    own = Rotation.from_euler("z", turn_deg, degrees=True).apply(own.reshape(2, 3)).ravel()
    assert is_implausible(*with_states(true_pass(), own, state).objects) == is_mistake


def public_concern(true):
    first, second = map(state_of, true.objects)
    return with_states(true, first + np.r_[75 * rtn_axes(first)[0], 0, 0, 0], second)


def test_the_newest_real_ephemeris_that_covers_the_tca_is_used(operators):
    true, collision = true_pass(), public_concern(true_pass())

    def outcome():
        (result,) = private_results(operators, [collision])
        return result.level, result.flags or result.reasons

    concern = "concern", ["tca_margin", "encounter_margin", "curved_pc"]
    assert outcome() == ("unknown", ["no_matching_record"])
    give(operators, "alpha", oem(after_burn(true, created=true.created - 25 * HOUR)), "a")
    assert outcome() == ("concern", ["stale_record"])
    give(operators, "alpha", oem(after_burn(true)), "b")
    give(operators, "alpha", oem(Orbit.through(collision, created=true.created - HOUR)), "c")
    assert outcome() == ("clear", [])
    later = {"created": true.created + 2 * HOUR}
    give(operators, "alpha", oem(Orbit.through(true, seconds=range(1, 600, 60), **later)), "d")
    give(operators, "alpha", oem(Orbit.through(collision, **later)), "burn_special.oem")
    assert outcome() == ("clear", [])
    give(operators, "alpha", oem(Orbit.through(collision, **later))[:-200], "cut")
    assert outcome() == ("concern", ["stale_record"])
    (operators.folder / "alpha" / "cut").unlink()
    (operators.folder / "alpha" / "d").unlink()
    give(operators, "alpha", oem(Orbit.through(collision, created=true.created + HOUR)), "e")
    assert outcome() == concern
    give(operators, "alpha", oem(after_burn(true, covariances=[], **later)), "f")
    assert outcome() == ("concern", ["borrowed_covariance"])


def test_an_ephemeris_is_matched_by_its_international_designator(operators):
    true = true_pass(SAT1_INTERNATIONAL_DESIGNATOR="2019-074B")
    give(operators, "alpha", oem(Orbit.through(true, object_id="2019-074B")))
    other = true_pass(SAT1_INTERNATIONAL_DESIGNATOR="2019-074C")
    levels = [result.level for result in private_results(operators, [true, other, true_pass()])]
    assert levels == ["clear", "unknown", "unknown"]


def test_doubts_about_the_frame_or_the_steps_do_not_lower_the_level(operators):
    true = true_pass(TCA="2099-03-03T12:30:15", CREATION_DATE="2099-03-01T00:00:00")
    give(operators, "alpha", oem(after_burn(true)))
    public = [public_concern(true), in_itrf(public_concern(true))]
    assert assess_batch([public[1].pack()], Policy()).reports[0].level == "concern"
    inertial, turned = private_results(operators, public)
    assert (inertial.level, turned.level) == ("clear", "concern")
    assert "no_earth_orientation" in turned.flags

    give(operators, "alpha", oem(Orbit.through(true, seconds=range(-2500, 2600, 1700))))
    (result,) = private_results(operators, public[:1])
    assert (result.level, "coarse_ephemeris" in result.flags) == ("concern", True)
    orbit = Orbit.through(true, seconds=range(-4800, 4000, 900))
    growing = orbit.covariances * 3.0 ** np.arange(-6, 4)[:, None, None]
    give(operators, "alpha", oem(replace(orbit, covariances=growing)))
    assert "coarse_ephemeris" in private_results(operators, public[:1])[0].flags
