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
    fsync: Annotated[
        bool, typer.Option("--fsync", help="Write each record to disk at once, against power cuts.")
    ] = False,
) -> None:
    """Run Apache Kafka on loopback until signalled. It keeps its data."""
    import asyncio

    from safemargin.local.broker import FSYNC, READY, Broker, KafkaFailed
    from safemargin.local.kafka_jars import USER_FOLDERS
    from safemargin.stream.supervisor import first_of, pause

    async def run(stop: asyncio.Event) -> None:
        try:
            await first_of(kafka.start(), stop.wait())
            if not stop.is_set():
                log.info("%s on %s, with its data in %s.", READY, kafka.bootstrap, kafka.data_dir)
            while not stop.is_set():
                kafka.check()
                await pause(stop, 0.5)
        except KafkaFailed as error:  # Status 2 would tell a supervisor not to start it again.
            log.error("%s", error)
            raise typer.Exit(1) from None
        finally:
            kafka.stop()

    process.set_up()
    data_dir = data_dir or USER_FOLDERS.user_data_path / f"kafka-{port}"
    kafka = Broker(data_dir, port, FSYNC if fsync else None)
    process.until_signalled(run)
