"""`plan --ephemeris`, and the OEM and OPM that it writes, read and flown by brahe."""

import json
from dataclasses import replace
from datetime import UTC, datetime, timedelta

import brahe
import numpy as np
import pytest
from brahe.ccsds import OEM, OPM

import safemargin
from benchmarks.rig import burns
from benchmarks.rig.burns import EPOCH, passing, rtn
from benchmarks.rig.cdms import kvn
from benchmarks.rig.cluster import run
from benchmarks.rig.ephemerides import Orbit, oem
from safemargin.assessment import Policy
from safemargin.assessment.model import ObjectName
from safemargin.ephemeris.earth import EarthOrientation
from safemargin.ephemeris.interpolation import point_at
from safemargin.ephemeris.reader import read_ephemeris
from safemargin.planning import BurnSettings, Option, Planner, scenarios_of
from safemargin.planning.burned_ephemeris import state_at, with_burn
from safemargin.planning.ccsds import oem_text, opm_text
from safemargin.planning.own_orbit import use_own_orbits
from safemargin.private.agent.records import RecordSettings
from safemargin.private.offline import OwnOrbits

EARTH, NOW = EarthOrientation(), datetime.now(UTC)
HOUR = timedelta(hours=1)
COVARIANCE = np.diag([1e2, 1e4, 1e2, 1e-4, 1e-4, 1e-4])


def orbit_through(flat, seconds=range(-20_000, 12_000, 60), **changes):
    return Orbit.through(burns.read(kvn(flat))[0], seconds=seconds, **changes)


def burn_of(time, *delta_v_rtn_m_s):
    size = np.linalg.norm(delta_v_rtn_m_s)
    return Option(burn_time=time, delta_v_rtn_m_s=delta_v_rtn_m_s, delta_v_m_s=size, after=[])


def written(folder, orbits, burn, burn_error=0.0):
    """Return the path of the OEM that has these segments with the burn in them."""
    (folder / "own.oem").write_text(oem(*orbits))
    own = read_ephemeris(str(folder / "own.oem"))
    arcs = with_burn(own, burn, burn_error, EARTH)
    name = ObjectName(designator="1001", name="ONE\nMETA_STOP [km] é")
    (folder / "burn.oem").write_text(oem_text(name, arcs, burn, NOW, other_burns=own.burns))
    return str(folder / "burn.oem")


def planned_on(folder, orbit, *flats):
    (folder / "own.oem").write_text(oem(orbit))
    cdms, policy = [cdm.pack() for cdm in burns.read(kvn(*flats))], Policy()
    settings = BurnSettings(along_track=True)
    results = OwnOrbits([folder / "own.oem"], RecordSettings()).results(cdms, policy)
    (scenario,) = scenarios_of(cdms, None, policy, settings, NOW)
    use_own_orbits(scenario, dict(zip(cdms, results, strict=True)), policy, settings, NOW)
    return Planner(scenario, policy, settings, NOW).plan()


def brahe_flight(epoch, state):
    """Return a propagator with a 20×20 gravity field and drag, which needs no download."""
    brahe.set_global_eop_provider(brahe.StaticEOPProvider.from_zero())
    value = brahe.ParameterSource.value
    forces = brahe.ForceModelConfig(
        gravity=brahe.GravityConfiguration.spherical_harmonic(20, 20),
        drag=brahe.DragConfiguration(
            brahe.AtmosphericModel.HARRIS_PRIESTER, value(2.0), value(2.2)
        ),
        mass=value(200.0),
        frame_transform=brahe.FrameTransformationModel.EARTH_ROTATION_ONLY,
    )
    settings = brahe.NumericalPropagationConfig.high_precision()
    return brahe.NumericalOrbitPropagator(epoch, np.array(state), settings, forces, None)


def states_at(flight, epochs):
    states = []
    for epoch in epochs:
        flight.propagate_to(epoch)
        states.append(flight.current_state())
    return np.array(states)


def test_brahe_reads_both_files_and_agrees_on_the_burns_effect_over_three_days(tmp_path):
    start, seconds = EPOCH - 2 * HOUR, np.arange(0, 3 * 86_400 + 7_200, 60.0)
    epoch = brahe.Epoch(f"{start:%FT%TZ}")
    low_orbit = [6.8e6, 0.0, 0.0, 0.0, 4_000.0, 6_540.0]  # 420 km up, where drag matters
    states = states_at(brahe_flight(epoch, low_orbit), [epoch + float(s) for s in seconds])
    times = [start + timedelta(seconds=s) for s in seconds]
    orbit = Orbit("1001", NOW, times, states, np.array([COVARIANCE] * len(times)))
    burn = burn_of(EPOCH - HOUR + timedelta(seconds=17), 0.01, -0.04, 0.02)
    path, own = written(tmp_path, [orbit], burn), read_ephemeris(str(tmp_path / "own.oem"))
    (scenario,) = scenarios_of(
        [burns.read(kvn(passing()))[0].pack()], None, Policy(), BurnSettings(), NOW
    )

    message, opm = (
        OEM.from_file(path),
        OPM.from_str(opm_text(scenario.passes, burn, NOW, EARTH, own)),
    )
    before, after = message.segments
    (manoeuvre,) = opm.maneuvers
    assert (message.format_version, manoeuvre.ref_frame) == (3.0, "RTN")
    assert before.stop_time == after.start_time == manoeuvre.epoch_ignition
    assert after.num_covariances == after.num_states

    (at_burn,) = states_at(brahe_flight(opm.epoch, opm.state), [manoeuvre.epoch_ignition])
    burned = at_burn + np.append(np.zeros(3), np.array(manoeuvre.dv) @ rtn(at_burn))
    ours = list(after.states)[50::50]
    epochs = [state.epoch for state in ours]
    coasting, flown = (
        states_at(brahe_flight(after.start_time, s), epochs) for s in (at_burn, burned)
    )
    own_times = (start + timedelta(seconds=one - epoch) for one in epochs)
    unburned = np.array([state_at(own, time, EARTH)[0] for time in own_times])
    effect_m, our_effect_m = (flown - coasting)[:, :3], [s.position for s in ours] - unburned
    errors_m = np.linalg.norm(our_effect_m - effect_m, axis=1)
    assert np.linalg.norm(effect_m[-1]) > 30e3
    assert (errors_m < 0.02 * np.linalg.norm(effect_m, axis=1)).all()
    # A straight offset would be 64 m too high, which 2% of the whole effect does not show.
    assert abs((our_effect_m[-1] - effect_m[-1]) @ rtn(flown[-1])[0]) < 16.0


@pytest.mark.parametrize(
    ("state", "along_m_s"),
    [(burns.LOW_ORBIT, 5.0), (burns.LOW_ORBIT * [1, 1, 1, 1.3, 1.3, 1.3], -0.5)],
    ids=["a large burn", "an eccentric orbit"],
)
def test_on_a_j2_orbit_the_written_states_are_those_of_the_flown_burn(tmp_path, state, along_m_s):
    orbit = orbit_through(passing(orbit=state), range(-600, 50_000, 60))
    burn = burn_of(EPOCH + timedelta(seconds=0.25), 0.1, along_m_s, -0.2)
    ours = read_ephemeris(written(tmp_path, [orbit], burn))
    truth = orbit.with_burn(burn.burn_time, burn.delta_v_rtn_m_s)
    for time, expected in list(zip(truth.times, truth.states, strict=True))[::7]:
        assert np.linalg.norm(state_at(ours, time, EARTH)[0] - expected[:3]) < 0.5
    assert max(np.diff(part.epochs_ns).max() for part in ours.segments) < 1e9 * 5_830 / 100


def test_the_file_keeps_other_burns_and_adds_the_burns_error_to_the_covariance(tmp_path):
    first = orbit_through(passing(), range(-9_000, 1, 60))
    second = orbit_through(passing(), range(0, 9_000, 60))
    burn = burn_of(EPOCH - HOUR, 0.0, 0.1, 0.0)
    ours = read_ephemeris(written(tmp_path, [first, second], burn, burn_error=0.05))
    assert (ours.burns, ours.header.is_candidate) == ((burn.burn_time, EPOCH), True)

    def variances_m2(time):
        added = point_at(ours, time, "EME2000", EARTH).covariance_rtn[[0, 2, 5]]
        return added - np.diag(first.covariances[0])[:3]

    assert variances_m2(EPOCH - 2 * HOUR) == pytest.approx(0, abs=1e-6)
    start = burns.fly(burns.LOW_ORBIT, -3_600)
    errors = np.hstack([np.zeros((3, 3)), 0.005 * rtn(start)])
    end = burns.fly(start, 7_200)
    moved_m = (burns.fly(start + errors, 7_200) - end)[:, :3] @ rtn(end).T
    assert variances_m2(EPOCH + HOUR) == pytest.approx((moved_m**2).sum(axis=0), rel=0.02)


def test_without_an_ephemeris_the_opm_has_the_cdms_state_flown_back():
    (scenario,) = scenarios_of(
        [burns.read(kvn(passing()))[0].pack()], None, Policy(), BurnSettings(), NOW
    )
    opm = OPM.from_str(opm_text(scenario.passes, burn_of(EPOCH - HOUR, 0, 0.02, 0), NOW, EARTH))
    assert opm.state == pytest.approx(burns.fly(burns.LOW_ORBIT, -3_660), abs=0.5)
    assert opm.maneuvers[0].dv == pytest.approx([0, 0.02, 0])


def test_a_checked_ephemeris_replaces_the_public_orbit(tmp_path):
    public = passing(above_m=200, sigmas1=(80, 500, 80))
    assert safemargin.assess(kvn(public))[0].level == "concern"
    assert planned_on(tmp_path, orbit_through(passing()), public).outcome == "not_needed"


def test_an_ephemeris_that_fails_a_check_clears_nothing_and_the_plan_says_so(tmp_path):
    own = orbit_through(passing())
    late_clock = replace(own, times=[time + timedelta(seconds=5) for time in own.times])
    plan = planned_on(tmp_path, late_clock, passing())
    assert "failed a check" in plan.summary
    assert "state_disagrees" in " ".join(plan.notes)
    best = plan.best
    assert burns.clears(burns.read(kvn(passing())), "1001", best.burn_time, best.delta_v_rtn_m_s)
    assert planned_on(tmp_path, late_clock, passing(above_m=900)).outcome == "unknown"


def test_assess_finds_each_planned_pass_clear_with_the_written_oem(tmp_path):
    # The CDMs have the satellite 25 m lower than its own ephemeris does.
    lower = burns.LOW_ORBIT - [25, 0, 0, 0, 0, 0]
    flats = passing(orbit=lower, above_m=45), passing(9_000, above_m=-30, other="3003")
    own, cdms, out = tmp_path / "own.oem", tmp_path / "all.cdm", tmp_path / "burn.oem"
    own.write_text(oem(orbit_through(passing())))
    cdms.write_text(kvn(*flats))
    files = "--write-oem", out, "--write-opm", tmp_path / "burn.opm"
    done = run("plan", cdms, "--ephemeris", own, "--json", "--burn-error", "0.02", *files)
    assert done.returncode == 0, done.stderr
    assert "clear for 2 passes" in done.stderr
    plan = safemargin.Plan.model_validate_json(done.stdout)
    assert plan.before[0].miss_distance_m == pytest.approx(20, abs=0.1)
    (manoeuvre,) = OPM.from_file(str(tmp_path / "burn.opm")).maneuvers
    assert manoeuvre.dv == pytest.approx(plan.best.delta_v_rtn_m_s, abs=1e-8)
    assert read_ephemeris(str(out)).header.is_candidate

    assessed = run("assess", "--json", "--ephemeris", out, cdms)
    assert [json.loads(line)["level"] for line in assessed.stdout.splitlines()] == ["clear"] * 2


@pytest.fixture
def screened(tmp_path):
    """Plan a burn on own.oem, write it as the what-if screened.oem, and return the orbit."""
    orbit = orbit_through(passing(), range(-3_000, 600, 60))
    (tmp_path / "own.oem").write_text(oem(orbit))
    files = "--ephemeris", tmp_path / "own.oem", "--write-oem", tmp_path / "screened.oem"
    done = run("plan", "-", "--along-track", "--burn-error", "0.02", *files, stdin=kvn(passing()))
    assert "The ephemeris starts late" in done.stdout
    return orbit


def operational(folder, *flats, options=(), own="own.oem"):
    files = "--operational", folder / "screened.oem", "--write-oem", folder / "burn.oem"
    return run("plan", "-", "--ephemeris", folder / own, *files, *options, stdin=kvn(*flats))


@pytest.mark.slow
@pytest.mark.usefixtures("screened")
def test_the_operational_file_is_the_screened_one_though_a_smaller_burn_would_now_do(tmp_path):
    done = operational(tmp_path, passing(), options=("--hbr", "5"))
    assert done.returncode == 0, done.stderr
    what_if, real = (
        [line for line in (tmp_path / name).read_text().splitlines() if "CREATION" not in line]
        for name in ("screened.oem", "burn.oem")
    )
    what_if.remove("COMMENT TRAJ_BASIS = CANDIDATE")
    assert real == what_if


@pytest.mark.slow
def test_no_operational_file_is_written_unless_the_screened_burn_still_holds(tmp_path, screened):
    def assert_refused(words, **arguments):
        done = operational(tmp_path, passing(), **arguments)
        assert (done.returncode, words in done.stderr) == (2, True), done.stderr
        assert not (tmp_path / "burn.oem").exists()

    assert_refused("does not clear the pass with", options=("--hbr", "60"))
    assert_refused("not that of --object", options=("--object", "2002"))
    old = replace(screened, created=screened.created - 100 * HOUR)
    (tmp_path / "old.oem").write_text(oem(old))
    assert_refused("stale_record", own="old.oem")
    (tmp_path / "screened.oem").write_text(oem(screened))
    assert_refused("states no burn")


@pytest.mark.slow
def test_no_file_is_written_without_a_burn_or_over_an_input(tmp_path):
    own, out = tmp_path / "own.oem", tmp_path / "burn.opm"
    own.write_text("kept")
    for arguments, status, words in (
        (("--write-opm", out), 1, "no burn to write"),
        (("--write-oem", out), 2, "needs --ephemeris"),
        (("--ephemeris", f"1001={own}", "--write-oem", own), 2, "already an input"),
        (("--ephemeris", tmp_path, "--write-oem", own), 2, "already an input"),
    ):
        done = run("plan", "-", *arguments, stdin=kvn(passing(above_m=900)))
        assert (done.returncode, words in done.stderr) == (status, True), done.stderr
    assert (out.exists(), own.read_text()) == (False, "kept")
