"""The `safemargin broker` command, which runs a local Apache Kafka."""

import logging
from pathlib import Path
from typing import Annotated

import typer

from safemargin.cli import process

log = logging.getLogger(__name__)


def broker(
    port: Annotated[
        int, typer.Option(min=1, max=65535, envvar="SAFEMARGIN_PORT", help="On 127.0.0.1.")
    ] = 9092,
    data_dir: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR",
            envvar="SAFEMARGIN_DATA_DIR",
            help="[default: ~/.local/share/safemargin/kafka-PORT]",
        ),
    ] = None,
) -> None:
    """Run Apache Kafka on loopback until signalled. It keeps its data."""
    import asyncio

    from safemargin.local.broker import Broker
    from safemargin.local.kafka_jars import user_folder
    from safemargin.stream.supervisor import first_of, pause

    async def run(stop: asyncio.Event) -> None:
        try:
            await first_of(kafka.start(), stop.wait())
            if not stop.is_set():
                log.info(
                    "Apache Kafka is ready on %s, with its data in %s.",
                    kafka.bootstrap,
                    kafka.data_dir,
                )
            while not stop.is_set():
                kafka.check()
                await pause(stop, 0.5)
        finally:
            kafka.stop()

    process.set_up()
    kafka = Broker(data_dir or user_folder("XDG_DATA_HOME", ".local/share") / f"kafka-{port}", port)
    process.until_signalled(run)
