"""Runs the benchmarks for `make bench`. The arguments name the parts to run; none means all."""

import asyncio
import logging
import sys
import tempfile
from pathlib import Path

from benchmarks import (
    commands,
    curves,
    fleet,
    formats,
    moved_states,
    peers,
    plans,
    sessions,
    streaming,
    tracker,
    whole_way,
)
from benchmarks.measuring import Comparison, hardware, print_table, require_data
from safemargin.cli.process import tune_garbage_collector
from safemargin.local.broker import Broker
from safemargin.local.children import free_port

OFFLINE = {
    "peers": peers.peer_rows,
    "formats": formats.format_rows,
    "curves": curves.curve_rows,
    "plans": plans.plan_rows,
    "moved": moved_states.moved_state_rows,
    "commands": commands.command_rows,
}
ON_KAFKA = {
    "stream": streaming.stream_rows,
    "scale": streaming.scale_rows,
    "sessions": sessions.session_rows,
    "fleet": fleet.fleet_rows,
    "tracker": tracker.tracker_rows,
    "whole-way": whole_way.whole_way_rows,
}


async def rows_on_kafka(part):
    """Run one part on a new broker, so that no part pays for another's topics."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        broker = Broker(folder / "kafka", free_port(), {"log.segment.delete.delay.ms": "100"})
        await broker.start()
        try:
            return [row async for row in part(broker.bootstrap, folder)]
        finally:
            broker.stop()


def main(names):
    print(hardware())
    for name in names:
        print(f"\n## {name}", flush=True)
        is_offline = name in OFFLINE
        rows = [*OFFLINE[name]()] if is_offline else asyncio.run(rows_on_kafka(ON_KAFKA[name]))
        print_table(Comparison._fields, [row for row in rows if isinstance(row, Comparison)])
        print_table(("measure", "result"), [row for row in rows if not isinstance(row, Comparison)])


if not set(sys.argv[1:]) <= {*OFFLINE, *ON_KAFKA}:
    sys.exit(f"The parts are {', '.join([*OFFLINE, *ON_KAFKA])}.")
require_data()
tune_garbage_collector()  # as the commands run, for the peers too
logging.getLogger("aiokafka").setLevel(logging.CRITICAL)
main(sys.argv[1:] or [*OFFLINE, *ON_KAFKA])
