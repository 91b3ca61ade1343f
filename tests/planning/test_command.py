"""`safemargin plan`, and its picture."""

import json
from datetime import UTC, datetime
from xml.etree import ElementTree

import numpy as np
import pytest

import safemargin
from benchmarks.rig import burns
from benchmarks.rig.burns import passing
from benchmarks.rig.cdms import kvn
from benchmarks.rig.cluster import run
from safemargin.assessment import Policy
from safemargin.assessment.model import LEVELS
from safemargin.planning import BurnSettings, Planner, scenarios_of

HOSTILE = "X\x1b[2J\u202e</svg><script>"


def test_json_has_one_line_for_each_object_and_rejections_go_to_stderr():
    flats = passing(), passing(above_m=900, other="3003", SAT1_OBJECT_DESIGNATOR="7")
    times = "--burn-at", "2031-03-03T11:30:00Z", "--burn-at", "2031-062T10:00:00.5"
    text = kvn(*flats, passing(SAT1_X="?"))
    done = run("plan", "--json", "--along-track", *times, "-", stdin=text)
    ours, quiet = map(json.loads, done.stdout.splitlines())
    assert (done.returncode, done.stderr.count("rejected <stdin>")) == (1, 1)
    assert (ours["object"], quiet["object"], quiet["options"]) == ("1001", "7", [])
    early, late = ours["options"]
    assert list(early) == ["burn_time", "delta_v_rtn_m_s", "delta_v_m_s", "after"]
    assert early["burn_time"] == "2031-03-03T10:00:00.500Z"
    assert late["burn_time"] == "2031-03-03T11:30:00Z"
    assert early["delta_v_rtn_m_s"] == [0, -early["delta_v_m_s"], 0]
    assert safemargin.Assessment.model_validate(early["after"][0]).level == "clear"


def test_a_burn_copied_from_the_table_clears_and_names_stay_text(tmp_path):
    text = kvn(passing(SAT1_OBJECT_NAME=HOSTILE, SAT2_OBJECT_NAME=HOSTILE))
    done = run("plan", "-", "-o", tmp_path / "plan.svg", stdin=text)
    assert done.returncode == 0
    assert "\x1b" not in done.stdout
    assert "\u202e" not in done.stdout
    assert "screened again" in " ".join(done.stdout.split())
    best = next(line for line in done.stdout.splitlines() if "← best" in line).split()
    time = datetime.fromisoformat(f"{best[0]}T{best[1]}Z")
    assert burns.clears(burns.read(text), "1001", time, np.array(best[-6:-3], float) / 1e3)

    picture = ElementTree.parse(tmp_path / "plan.svg").getroot()
    levels = [path.get("data-level") for path in picture.findall(".//{*}path")]
    assert levels == ["clear", "watch", "concern"]
    assert f"best: {best[-7]} mm/s" in "".join(picture.itertext())
    assert not picture.findall(".//{*}script")


@pytest.mark.slow
def test_a_wrong_option_is_named():
    for arguments in (("--object", "9"), ("--burn-at", "noon"), ("--burn-error", "5")):
        done = run("plan", *arguments, "-", stdin=kvn(passing()))
        assert (done.returncode, done.stdout) == (2, "")
        assert arguments[0] in done.stderr


def test_the_pictures_levels_are_the_worst_of_the_flown_passes():
    cdms = burns.read(kvn(passing(), passing(7_000, above_m=200, other="3003")))
    policy, settings, now = Policy(), BurnSettings(along_track=True), datetime.now(UTC)
    (scenario,) = scenarios_of([cdm.pack() for cdm in cdms], None, policy, settings, now)
    planner = Planner(scenario, policy, settings, now)
    space = planner.trade_space(planner.plan())
    trials = np.outer(space.along_track_m_s, [0, 1, 0])
    for column in (17, 58, 99):
        flown = [burns.reports_after(cdm, "1001", space.times[column], trials) for cdm in cdms]
        worst = np.min([[LEVELS.index(report.level) for report in one] for one in flown], axis=0)
        assert len(set(worst)) == 3
        assert np.array_equal(space.levels[column], worst)
