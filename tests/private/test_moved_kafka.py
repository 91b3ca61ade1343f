"""An operator's files as real tools and the planner write them, through a running agent."""

import csv
import re
import shutil

import pytest

from benchmarks.rig import reference
from benchmarks.rig.cdms import kvn
from benchmarks.rig.cluster import run, until
from benchmarks.rig.ephemerides import oem
from benchmarks.rig.operators import Operators
from tests.planning.test_burn_files import orbit_through, passing


async def test_an_agent_reads_each_tools_orbit_and_clears_a_pass_with_a_planned_burn(
    cluster, tmp_path
):
    operators, data = Operators(tmp_path, ["91204", "1001"], ()), tmp_path / "alpha"
    # The margin at so small a sigma is the miss, which a private alert does not give.
    service = cluster.start("serve", *operators.serve_flags, sigma="0.0001,3")
    agent = operators.start_agent(cluster, "alpha")
    await service.ready()
    await agent.ready()

    async def result_of(text, message_id):
        async def found():
            bodies = (event.body for event in await cluster.margins(1, "private"))
            return next((body for body in bodies if body["message_id"] == message_id), None)

        await cluster.send([re.sub(r"(?m)^MESSAGE_ID.*", f"MESSAGE_ID = {message_id}", text)])
        await until(found)
        return await found()

    folder = reference.folder("own_orbits")
    rows = csv.DictReader((folder / "expected.csv").read_text().splitlines())
    for number, row in enumerate(rows):
        path = folder / row["ephemeris"]
        (home := data / "row").mkdir()
        (shutil.copytree if path.is_dir() else shutil.copy)(path, home / path.name)
        result = await result_of((folder / row["cdm"]).read_text(), f"row-{number}")
        shutil.rmtree(home)
        assert result["level"] != "clear", row["ephemeris"]
        if row["outcome"] == "concern":
            miss_m = result["margins"][0]["encounter_m"]
            assert (result["level"], miss_m) == ("concern", pytest.approx(20, abs=1)), path

    cdm, own = kvn(passing()), data / "own.oem"
    own.write_text(oem(orbit_through(passing())))
    assert (await result_of(cdm, "before"))["level"] == "concern"
    what_if = data.parent / "screened.oem"
    # An agent's `clear` needs the margin at 5.2 sigma, which the least burn for a low Pc may lack.
    plan = "plan", "-", "--ephemeris", own, "--decision-sigma", "5.2", "--write-oem"
    assert run(*plan, what_if, stdin=cdm).returncode == 0
    done = run(*plan, data / "burn.oem", "--operational", what_if, stdin=cdm)
    assert done.returncode == 0, done.stderr
    after = await result_of(cdm, "after")
    assert (after["level"], after["flags"]) == ("clear", [])
