"""Measures an agent's start, answers and memory on a whole fleet's ephemerides."""

import os
import time

from benchmarks.measuring import peak_memory_mb
from benchmarks.rig.cdms import crossing, kvn
from benchmarks.rig.ephemerides import Orbit, itc
from benchmarks.rig.operators import PRECISE, Operators, true_margin_m
from benchmarks.streaming import fresh
from safemargin.cdm import Cdm, read_bytes

FILES, THREE_DAYS_S = 1000, 3 * 86_400
BATCH = 50  # CDMs at a time, so that only the count of files grows


def public_cdm(number):
    own = {"MESSAGE_ID": number, "SAT1_OBJECT_DESIGNATOR": number}
    return kvn(crossing(80, sigmas2=PRECISE["beta"], **own))


def fleet_in(folder, count):
    """Write one orbit under many names, each of which the agent reads as a file of its own."""
    folder.mkdir()
    numbers = [str(50_000 + n) for n in range(count)]
    operators = Operators(folder, numbers, ())
    true = Cdm.unpack(next(read_bytes(kvn(crossing(80, PRECISE["alpha"])).encode(), "")).outcome)
    seconds = range(-THREE_DAYS_S // 2 - 17, THREE_DAYS_S // 2, 60)
    (folder / "orbit").write_text(itc(Orbit.through(true, seconds=seconds)))
    for number in numbers:
        os.link(folder / "orbit", folder / "alpha" / f"MEME_{number}_SAT_0601200_Operational.txt")
    return operators, numbers


async def fleet_rows(bootstrap, folder, counts=(50, 250)):
    operators, numbers = fleet_in(folder / "fleet", FILES)
    gigabytes = FILES * (operators.folder / "orbit").stat().st_size / 1e9
    async with fresh(bootstrap, folder) as cluster:
        service = await cluster.start("serve", *operators.serve_flags).ready()
        for name, files in (("beta", "no file"), ("alpha", f"{FILES:,} three-day files")):
            began = time.perf_counter()
            agent = await operators.start_agent(cluster, name, peer=False).ready()
            seconds = time.perf_counter() - began
            size = f" ({gigabytes:.1f} GB)" * (name == "alpha")
            peak_mb = peak_memory_mb(agent.popen.pid)
            yield f"Agent, start on {files}{size}", f"{seconds:.1f} s, peak {peak_mb:.0f} MB"
        done = 0
        for count in counts:
            began = time.perf_counter()
            for first in range(done, count, BATCH):
                last = min(first + BATCH, count)
                await cluster.send(map(public_cdm, numbers[first:last]))
                await service.reaches("safemargin_assessments_total", last, mode="private")
            each_ms, done = 1e3 * (time.perf_counter() - began) / (count - done), count
            yield (
                f"Agent, after answers from {count:,} of those files (target: flat)",
                f"peak {peak_memory_mb(agent.popen.pid):.0f} MB; {each_ms:.0f} ms a file",
            )
        for event in await cluster.margins(done, "private"):
            assert abs(event.body["margins"][2]["encounter_m"] - true_margin_m(80, 3)) < 0.01
