"""The `safemargin publish` command, which sends CDM files to Kafka."""

import sys

import typer

from safemargin.cli import options, process
from safemargin.cli.options import settings_from
from safemargin.cli.progress import counted
from safemargin.errors import SetupError
from safemargin.text import printable


@options.shared(options.KAFKA)
def publish(
    context: typer.Context,
    paths: options.Paths,
) -> None:
    """Send CDMs to the service, one record each. Exits 1 if any was rejected."""
    import asyncio

    from safemargin.cdm import Rejection, read_paths
    from safemargin.stream import publish as sending
    from safemargin.stream.kafka import topics
    from safemargin.stream.kafka.faults import BROKER_FAULTS, Unreachable
    from safemargin.stream.kafka.settings import KafkaSettings

    rejected = 0

    def on_rejection(rejection: Rejection) -> None:
        nonlocal rejected
        rejected += 1
        print(f"rejected {printable(str(rejection))}", file=sys.stderr)

    process.set_up()
    settings = settings_from(KafkaSettings, context)
    readings = counted(read_paths(paths), "CDMs", prints_to_stdout=False)
    try:
        sent = asyncio.run(sending.publish(settings, readings, on_rejection))
    except Unreachable as error:
        raise SetupError(f"{error}. Set --bootstrap, or run `safemargin broker`.") from None
    except BROKER_FAULTS as error:
        raise SetupError(
            f"not every CDM was acknowledged ({error!r}). Sending them again is safe."
        ) from None
    also = f"; {rejected:,} rejected" if rejected else ""
    print(f"Sent {sent:,} to {settings.name(topics.CDM)}{also}.")
    if rejected:
        raise typer.Exit(1)
