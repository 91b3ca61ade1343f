"""The `safemargin publish` command, which sends CDM files to Kafka."""

import typer

from safemargin.cli import options, process
from safemargin.cli.options import settings_from
from safemargin.cli.output import tell
from safemargin.cli.progress import counted


@options.shared(options.KAFKA)
def publish(context: typer.Context, paths: options.Paths) -> None:
    """Send CDMs to the service, one record each. Exits 1 if any was rejected."""
    from safemargin.cdm import Rejection, read_paths
    from safemargin.stream import publish as sending
    from safemargin.stream.kafka import topics
    from safemargin.stream.kafka.settings import KafkaSettings

    rejected = 0

    def on_rejection(rejection: Rejection) -> None:
        nonlocal rejected
        rejected += 1
        tell(f"rejected {rejection}")

    process.set_up()
    settings = settings_from(KafkaSettings, context)
    readings = counted(read_paths(paths), "CDMs", prints_to_stdout=False)
    advice = "Not every CDM was acknowledged. Sending them again is safe."
    sent = process.run_once(sending.publish(settings, readings, on_rejection), advice)
    also = f"; {rejected:,} rejected" if rejected else ""
    print(f"Sent {sent:,} to {settings.name(topics.CDM)}{also}.")
    if rejected:
        raise typer.Exit(1)
