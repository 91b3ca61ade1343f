"""A new file under the wrong name must not leave an older one to clear a pass."""

import os
from dataclasses import replace
from datetime import timedelta

import numpy as np
import pytest

from benchmarks.rig.cdms import crossing
from benchmarks.rig.ephemerides import Orbit, flown, itc, oem, oem_xml, rtn_axes
from benchmarks.rig.operators import PRECISE, Operators
from safemargin.assessment import Policy
from safemargin.private.agent.folder import DataFolder
from safemargin.private.agent.records import RecordSettings
from safemargin.private.offline import OwnOrbits
from tests.support.orbits import itrf_state, private_results
from tests.support.sessions import cdms

HOUR = timedelta(hours=1)
PUBLIC, OF_THE_SISTER = cdms(
    crossing(5, *PRECISE.values()), crossing(900, SAT1_OBJECT_DESIGNATOR=1002, SAT1_X=7300)
)
COASTING = Orbit.through(PUBLIC, 0, range(-18_000, 600, 120))
BURNING = COASTING.with_burn(PUBLIC.tca - 2.5 * HOUR, [0, 0.05, 0])


def dated(orbit, hours, **changes):
    return replace(orbit, created=PUBLIC.created + hours * HOUR, **changes)


def part(orbit, start=None, stop=None):
    names = "times", "states", "covariances"
    return replace(orbit, **{name: getattr(orbit, name)[start:stop] for name in names})


def sister(orbit, ahead_s=0.0, across_m=0.0):
    """Return the orbit of satellite 1002, which flies ahead of this one or beside it."""
    states = np.array([flown(state, [ahead_s])[0] for state in orbit.states[:1]])
    states[0, :3] += across_m * (rtn_axes(states[0])[0] + rtn_axes(states[0])[2])
    seconds = [(time - orbit.times[0]).total_seconds() for time in orbit.times]
    return replace(orbit, object_id="1002", states=flown(states[0], seconds))


def in_itrf(orbit):
    states = [itrf_state(*point) for point in zip(orbit.states, orbit.times, strict=True)]
    return replace(orbit, states=np.array(states), frame="ITRF")


@pytest.fixture
def fleet(tmp_path):
    """Alpha has two satellites. The file of the first holds a burn that clears the pass."""
    operators = Operators(tmp_path, ["1001", "1002"])
    (tmp_path / "alpha/old.oem").write_text(oem(dated(BURNING, 1)))
    return operators


def levels(fleet, **orbits):
    """Add files, and return the pass's levels from a plain agent, a sealed one and `assess`."""
    for name, orbit in orbits.items():
        (fleet.folder / f"alpha/{name}.oem").write_text(oem(orbit))
    own = OwnOrbits([fleet.folder / "alpha"], RecordSettings())
    offline = next(own.results([PUBLIC.pack(), OF_THE_SISTER.pack()], Policy())).report
    by_agents = (private_results(fleet, [PUBLIC], sealed=sealed)[0] for sealed in (False, True))
    return {result.level for result in (offline, *by_agents)}


SISTERS = {
    "in the same plane": {"ahead_s": 260},
    "20 km ahead": {"ahead_s": 2.7},
    "1 km ahead": {"ahead_s": 0.133},
    "200 m beside": {"across_m": 140},
}


@pytest.mark.parametrize("has_earlier_file", [True, False])
@pytest.mark.parametrize("place", SISTERS)
def test_a_sisters_own_file_costs_nothing_and_ours_under_its_name_ends_the_clear(
    fleet, caplog, place, has_earlier_file
):
    theirs = sister(COASTING, **SISTERS[place])
    earlier = {"earlier": dated(theirs, 0)} if has_earlier_file else {}
    assert levels(fleet, **earlier, new=dated(part(theirs, 20), 2)) == {"clear"}
    assert levels(fleet, new=dated(part(COASTING, 20), 2, object_id="1002")) == {"concern"}
    assert "new.oem names another object, but continues the orbit in " in caplog.text
    assert levels(fleet, ours=dated(BURNING, 3)) == {"clear"}


@pytest.mark.parametrize(
    "mistake",
    [
        lambda orbit: part(orbit, 120),
        lambda orbit: part(orbit, 20, 140),
        lambda orbit: in_itrf(part(orbit, 140)),
        lambda orbit: replace(orbit, created=None),
        lambda orbit: replace(orbit, covariances=[]),
        lambda orbit: replace(orbit, object_id="2001-001B"),
        lambda orbit: replace(part(orbit, 20, 140), object_id="10010"),
    ],
    ids=[
        *("starts after the dropped burn", "ends before TCA", "in another frame", "undated"),
        *("no covariance", "another international designator", "no object of ours"),
    ],
)
def test_so_it_does_however_the_file_is_written(fleet, mistake):
    earlier = dated(sister(COASTING, ahead_s=260), 0)
    new = mistake(dated(COASTING, 2, object_id="1002"))
    assert levels(fleet, earlier=earlier, new=new) == {"concern"}


def test_a_what_if_under_the_sisters_name_costs_nothing(fleet):
    assert levels(fleet, new=dated(COASTING, 2, object_id="1002", is_candidate=True)) == {"clear"}


def test_a_file_renews_the_objects_that_it_flies_near_and_no_other(fleet):
    folder = DataFolder(fleet.folder / "alpha", ["1001", "1002"])

    def edition_with(orbit):
        (fleet.folder / "alpha/new.oem").write_text(oem(dated(orbit, 2, object_id="1002")))
        folder.refresh(), folder.check_some(60), folder.refresh()
        return folder.editions["1001"].digest

    far, farther = (edition_with(sister(COASTING, ahead_s)) for ahead_s in (260, 520))
    assert far == farther != edition_with(COASTING)


@pytest.mark.parametrize(("name", "write"), [("new.oem", oem), ("new.xml", oem_xml), ("1001", itc)])
def test_a_new_file_ends_the_clear_wherever_its_copying_has_stopped(fleet, name, write):
    text = write(dated(part(COASTING, 140), 2)).encode()
    path = fleet.folder / "alpha" / (name if "." in name else f"{name}.txt")
    folder = DataFolder(fleet.folder / "alpha", ["1001", "1002"])
    os.utime(fleet.folder / "alpha/old.oem", (1e9, 1e9))
    for size in [0, *range(100, 900, 7), *range(900, len(text), 211)]:
        path.unlink(missing_ok=True)
        folder.refresh()
        path.write_bytes(text[:size])
        choice = folder.refresh().choose(PUBLIC, 0)
        assert choice.file == path.name or choice.is_stale or choice.is_contradicted, size
