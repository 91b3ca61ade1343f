"""`make bench`. Name parts to run only those: peers, stream, scale, sessions, commands."""

import asyncio
import logging
import sys
import tempfile
from pathlib import Path

from benchmarks import commands, peers, sessions, streaming
from benchmarks.measuring import hardware, print_table, require_data
from safemargin.cli.process import calm_the_collector
from safemargin.local.broker import Broker
from safemargin.local.children import free_port

PARTS = ("peers", "stream", "scale", "sessions", "commands")


async def main(parts, folder):
    compared, measured = [], []
    if "peers" in parts:
        note("the library and the offline path")
        compared += [peers.margin_row(), *peers.pipeline_rows()]
        measured += peers.batch_size_rows()
    if "commands" in parts:
        note("the command line")
        measured += [*commands.command_rows(folder), *commands.slowest_rows()]
    if {"stream", "scale", "sessions"} & set(parts):
        broker = Broker(folder / "kafka", free_port(), {"log.segment.delete.delay.ms": "100"})
        await broker.start()
        try:
            where = broker.bootstrap, folder
            if "stream" in parts:
                note("throughput and latency on Kafka")
                compared += [
                    await streaming.throughput_row(*where),
                    await streaming.latency_row(*where),
                ]
            if "sessions" in parts:
                note("private sessions")
                measured += [row async for row in sessions.session_rows(*where)]
            if "scale" in parts:
                note("long backlogs")
                measured += [row async for row in streaming.scale_rows(*where)]
                measured += [row async for row in streaming.board_rows(*where)]
        finally:
            broker.stop()
    print(hardware())
    print_table(("path", "beside", "ours", "theirs", "ratio (quartiles)", "target"), compared)
    print_table(("measure", "result"), measured)


def note(what):
    print(f"Measuring {what}.", file=sys.stderr)


if not set(sys.argv[1:]) <= set(PARTS):
    sys.exit(__doc__)
require_data()
calm_the_collector()  # as the commands run, for the peers too
logging.getLogger("aiokafka").setLevel(logging.CRITICAL)
with tempfile.TemporaryDirectory() as scratch:
    asyncio.run(main(sys.argv[1:] or PARTS, Path(scratch)))
