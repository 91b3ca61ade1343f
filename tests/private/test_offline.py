"""`assess --ephemeris`, as a user runs it."""

import json
import os
import re
from datetime import timedelta

import pytest

import safemargin
from benchmarks.rig import reference
from benchmarks.rig.cdms import crossing, kvn
from benchmarks.rig.cluster import run
from benchmarks.rig.ephemerides import Orbit, itc, oem, stk
from benchmarks.rig.operators import PRECISE, true_margin_m
from safemargin.assessment import Assessment, Policy
from safemargin.assessment.wording import explain
from safemargin.cdm import read_bytes
from safemargin.private.agent.folder import DataFolder
from safemargin.private.agent.records import RecordSettings
from safemargin.private.offline import OwnOrbits
from tests.support.sessions import cdms

PUBLIC = crossing(5, sigmas2=PRECISE["beta"], COLLISION_PROBABILITY=0.01)
# It is 75 m lower than the public state, and two seconds early.
(PLANNED,) = cdms(
    crossing(5, PRECISE["alpha"], SAT1_X=6999.925, TCA="2031-03-03T12:30:13.250"),
)
(LOWER,) = cdms(crossing(5, PRECISE["alpha"], SAT1_X=6999.925))


def test_a_planned_orbit_is_checked_against_each_cdm(tmp_path):
    files = {
        "burn_special.oem": oem(Orbit.through(LOWER)),
        "bad.oem": oem(Orbit.through(LOWER, object_id="8"))[:-50],
    }
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    others, later = (
        crossing(900, SAT1_OBJECT_DESIGNATOR=9),
        crossing(900, TCA="2031-03-09T00:00:00"),
    )
    flags = [f"--ephemeris={tmp_path / name}" for name in files]
    of_the_bad = crossing(900, SAT1_OBJECT_DESIGNATOR=8)
    done = run("assess", "--json", *flags, "-", stdin=kvn(PUBLIC, others, later, of_the_bad))
    bad, planned, others, later, of_the_bad = map(json.loads, done.stdout.splitlines())
    assert (done.returncode, bad["source"]) == (1, str(tmp_path / "bad.oem"))
    assert bad["error"].startswith("line 202: COVARIANCE_STOP is missing")
    assert (planned["level"], planned["pc_stated"]) == ("clear", None)
    assert planned["objects"][0]["ephemeris_name"] == "burn_special.oem"
    assert planned["margins"][2]["tca_m"] == pytest.approx(true_margin_m(80, 3), abs=0.01)
    assert (others["level"], later["level"], later["reasons"]) == (
        "clear",
        "watch",
        ["ephemeris_gap"],
    )
    assert of_the_bad["reasons"] == ["ephemeris_gap"]


@pytest.mark.slow
def test_a_file_that_serves_no_cdm_is_an_error_until_the_user_says_whose_it_is(tmp_path):
    (lower,) = cdms(crossing(5, PRECISE["alpha"], SAT1_X=6999.5))
    (path := tmp_path / "plan.oem").write_text(oem(Orbit.through(lower, object_id="SatId")))

    def assess(*flags):
        others = crossing(900, SAT1_OBJECT_DESIGNATOR=9)
        done = run("assess", "--json", *flags, "-", stdin=kvn(PUBLIC, others))
        return done.returncode, *map(json.loads, done.stdout.splitlines())

    status, error, ours, others = assess(f"--ephemeris={path}")
    assert (status, ours["level"], others["level"]) == (1, "concern", "watch")
    assert "DESIGNATOR=PATH" in error["error"]
    status, ours, others = assess(f"--ephemeris=01001={path}")
    assert (status, ours["reasons"], others["level"]) == (
        0,
        ["public_level", "state_disagrees"],
        "clear",
    )
    assert ours["state_difference_m"] == 500
    assert "500 m from the CDM's" in explain(Assessment.model_validate(ours))
    status, ours, _ = assess(f"--ephemeris=1001={path}", "--after-burn")
    assert (status, ours["level"]) == (0, "clear")


def reports(folder, **settings):
    orbits = OwnOrbits([folder], RecordSettings(**settings))
    return list(orbits.assess(read_bytes(kvn(PUBLIC).encode(), "test"), Policy()))


def test_the_result_has_the_new_tca_and_miss(tmp_path):
    (tmp_path / "plan.oem").write_text(oem(Orbit.through(PLANNED)))
    (report,) = reports(tmp_path)
    assert report.tca == "2031-03-03T12:30:14.250Z"
    assert report.miss_distance_m == pytest.approx(7500 * 2**0.5, rel=1e-3)


def test_in_a_folder_the_agents_rules_of_age_and_what_ifs_hold(tmp_path):
    old = Orbit.through(LOWER, created=LOWER.created - timedelta(hours=30))
    (tmp_path / "old.oem").write_text(oem(old))
    (tmp_path / "burn_special.oem").write_text(oem(Orbit.through(LOWER)))
    (report,) = reports(tmp_path)
    assert (report.level, report.reasons) == ("concern", ["public_level", "stale_record"])
    assert reports(tmp_path, max_record_age_h=48)[0].level == "clear"


def level_with(*paths, public=PUBLIC):
    orbits = OwnOrbits(paths, RecordSettings())
    *_, report = orbits.assess(read_bytes(kvn(public).encode(), "test"), Policy())
    return report.level


SAFE, (HIT,) = crossing(900), cdms(crossing(900, SAT1_X=7000.9, MISS_DISTANCE=None))


def test_a_named_plan_counts_before_a_folders_newer_file(tmp_path):
    (tmp_path / "flown").mkdir()
    flown = Orbit.through(*cdms(SAFE), created=HIT.created + timedelta(hours=1))
    (tmp_path / "flown/a.oem").write_text(oem(flown))
    (tmp_path / "plan.oem").write_text(oem(Orbit.through(HIT)))
    assert level_with(tmp_path / "flown", public=SAFE) == "clear"
    assert level_with(tmp_path / "flown", tmp_path / "plan.oem", public=SAFE) == "concern"


@pytest.mark.parametrize("damage", [lambda text: text[:-50], lambda text: text.replace("UTC", "X")])
def test_a_plan_that_cannot_be_read_is_not_called_clear(tmp_path, damage):
    (tmp_path / "plan.oem").write_text(damage(oem(Orbit.through(HIT))))
    assert level_with(tmp_path / "plan.oem", public=SAFE) == "watch"


@pytest.mark.parametrize("name", ["od_run_1234.txt", "cola_vs_2002.txt"])
def test_other_numbers_in_a_files_name_do_not_hide_its_folders(tmp_path, name):
    (tmp_path / "1001").mkdir()
    (tmp_path / "1001" / name).write_text(itc(Orbit.through(HIT)))
    assert level_with(tmp_path, public=SAFE) == "concern"


def test_without_a_velocity_covariance_no_concern_of_the_curve_is_lowered(tmp_path):
    held = 0
    for message in reference.messages("cara"):
        (cdm,), (public,) = cdms(message.decode()), safemargin.assess(message)
        if public.level == "concern" and all(name.startswith("curved") for name in public.reasons):
            orbit = Orbit.through(cdm)
            orbit.covariances[:, 3:] = orbit.covariances[:, :, 3:] = 0
            (tmp_path / "a.oem").write_text(oem(orbit))
            orbits = OwnOrbits([tmp_path], RecordSettings())
            (report,) = orbits.assess(read_bytes(message, "test"), Policy())
            held += "public_level" in report.reasons
            assert report.level == "concern"
    assert held


@pytest.mark.parametrize("has_older_file", [False, True])
def test_a_mistyped_catalogue_number_in_a_folder_is_an_error(tmp_path, has_older_file):
    (safe,) = cdms(SAFE)
    (tmp_path / "peer.oem").write_text(oem(Orbit.through(safe, 1)))
    if has_older_file:
        (tmp_path / "old.oem").write_text(oem(Orbit.through(safe)))
    later = {"created": safe.created + timedelta(hours=1)}
    (elsewhere,) = cdms(crossing(900, SAT1_X=7300, MISS_DISTANCE=None))
    (tmp_path / "sister.oem").write_text(oem(Orbit.through(elsewhere, object_id="71002", **later)))
    assert level_with(tmp_path, public=SAFE) == "clear"
    (tmp_path / "new.oem").write_text(oem(Orbit.through(HIT, object_id="10001", **later)))
    orbits = OwnOrbits([tmp_path], RecordSettings())
    error, report = orbits.assess(read_bytes(kvn(SAFE).encode(), "test"), Policy())
    assert (error.source, report.level) == (str(tmp_path / "new.oem"), "watch")
    assert "flies the orbit of 1001" in error.error


@pytest.mark.parametrize(("undated", "level"), [(HIT, "watch"), (*cdms(SAFE), "clear")])
def test_an_undated_file_that_disagrees_counts_in_any_order_of_copying(
    tmp_path, caplog, undated, level
):
    text = stk(Orbit.through(undated))
    (tmp_path / "1001.e").write_text(re.sub("# CREATION_DATE.*\n", "", text))
    os.utime(tmp_path / "1001.e", (0, 0))
    (tmp_path / "old.oem").write_text(oem(Orbit.through(*cdms(SAFE))))
    assert level_with(tmp_path, public=SAFE) == level
    assert "1001.e has no date" in caplog.text


def test_an_own_cdm_renews_the_results_of_our_object_alone(operators):
    folder = DataFolder(operators.folder / "alpha", ["1001"])
    digests = []
    for file, height_m in (("a.kvn", 80), ("b.kvn", 5), ("special.kvn", 300)):
        operators.give("alpha", crossing(height_m), file=file)
        folder.refresh()
        assert list(folder.editions) == ["1001"]
        digests.append(folder.editions["1001"].digest)
    assert digests[0] != digests[1] == digests[2]
