"""The commands that talk to Kafka."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from safemargin.cli import options, process
from safemargin.cli.files import terminal_safe
from safemargin.cli.options import LogFormat, option, settings_from
from safemargin.cli.progress import counted
from safemargin.errors import SetupError
from safemargin.text import printable


def serve(
    context: typer.Context,
    bootstrap: options.Bootstrap = None,
    topic_prefix: options.TopicPrefix = None,
    metrics_port: Annotated[
        int | None, option("PORT", "For /metrics, /healthz and /readyz.", 9464)
    ] = None,
    host: options.Host = None,
    sigma: options.Sigma = None,
    solver: options.Solver = None,
    hbr: options.Hbr = None,
    decision_sigma: options.DecisionSigma = None,
    pc_concern: options.PcConcern = None,
    pc_watch: options.PcWatch = None,
    registry: options.Registry = None,
    key: options.Key = None,
    session_timeout_s: Annotated[
        float | None, option("S", "How long to wait for an agent.", 60)
    ] = None,
    log_format: options.Logs = LogFormat.text,
) -> None:
    """Run the service: read CDMs from Kafka and publish alerts.

    With --registry and --key it also holds private sessions between operators' agents.
    """
    from safemargin.assessment import Policy
    from safemargin.private.coordinator import Coordinator, PrivateSettings
    from safemargin.stream.service import ServeSettings, Service

    process.set_up(log_format)
    service = Service(settings_from(ServeSettings, context), settings_from(Policy, context))
    private = settings_from(PrivateSettings, context)
    if private.registry or private.key:
        service.companion = Coordinator(service, private)
    process.until_signalled(service.run)


def agent(
    context: typer.Context,
    operator: Annotated[str | None, option("NAME", "Your name in the registry.")] = None,
    key: options.Key = None,
    registry: options.Registry = None,
    data: Annotated[
        Path | None, option("DIR", "CDMs with your objects' precise covariances.")
    ] = None,
    peer: Annotated[
        list[str] | None,
        option(
            "NAME",
            "An operator to solve with. It can work out your covariances. Repeatable.",
        ),
    ] = None,
    bootstrap: options.Bootstrap = None,
    topic_prefix: options.TopicPrefix = None,
    metrics_port: Annotated[
        int | None, option("PORT", "For /metrics, /healthz and /readyz.", "none")
    ] = None,
    host: options.Host = None,
    log_format: options.Logs = LogFormat.text,
) -> None:
    """Run an operator's agent for private sessions."""
    from safemargin.private.agent import Agent, AgentSettings

    process.set_up(log_format)
    process.until_signalled(Agent(settings_from(AgentSettings, context)).run)


def track(
    context: typer.Context,
    bootstrap: options.Bootstrap = None,
    topic_prefix: options.TopicPrefix = None,
    http_port: Annotated[
        int | None, option("PORT", "For the board, the API and /metrics.", 8080)
    ] = None,
    host: options.Host = None,
    webhook: Annotated[
        str | None,
        option(
            "URL",
            "Post each change of level here. SAFEMARGIN_WEBHOOK keeps it out of the process list.",
        ),
    ] = None,
    keep_days: Annotated[
        float | None, option("DAYS", "Kept after the TCA and the last update.", 7)
    ] = None,
    log_format: options.Logs = LogFormat.text,
) -> None:
    """Follow each conjunction, with a board and a webhook."""
    from safemargin.tracking.tracker import Tracker, TrackSettings

    process.set_up(log_format)
    process.until_signalled(Tracker(settings_from(TrackSettings, context)).run)


def publish(
    context: typer.Context,
    paths: options.Paths,
    bootstrap: options.Bootstrap = None,
    topic_prefix: options.TopicPrefix = None,
) -> None:
    """Send CDMs to the service, one record each. Exits 1 if any was rejected."""
    import asyncio

    from safemargin.cdm import Rejection, read_paths
    from safemargin.stream import feed, topics
    from safemargin.stream.link import BROKER_FAULTS, Unreachable
    from safemargin.stream.settings import KafkaSettings

    rejected = 0

    def on_rejection(rejection: Rejection) -> None:
        nonlocal rejected
        rejected += 1
        print(f"rejected {printable(str(rejection))}", file=sys.stderr)

    process.set_up()
    settings = settings_from(KafkaSettings, context)
    readings = counted(read_paths(paths), "CDMs", prints_to_stdout=False)
    try:
        sent = asyncio.run(feed.publish(settings, readings, on_rejection))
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


def watch(
    context: typer.Context,
    level: Annotated[
        list[str] | None, option("LEVEL", "Only these: concern, unknown, watch, clear.")
    ] = None,
    query: Annotated[
        str,
        typer.Option("--object", metavar="OBJECT", help="Only this designator, or part of a name."),
    ] = "",
    as_json: options.Json = False,
    from_beginning: Annotated[
        bool,
        typer.Option("--from-beginning/--from-now", help="Whether to show stored alerts first."),
    ] = True,
    bootstrap: options.Bootstrap = None,
    topic_prefix: options.TopicPrefix = None,
) -> None:
    """Print alerts as they arrive."""
    from safemargin.assessment.model import Assessment
    from safemargin.cli.table import Table
    from safemargin.stream import feed
    from safemargin.stream.settings import KafkaSettings
    from safemargin.tracking.store import levels_in, matches

    def on_alert(alert: Assessment) -> None:
        try:
            if not matches(alert, levels, query):
                return
            if as_json:
                sys.stdout.buffer.write(terminal_safe(alert.model_dump_json().encode() + b"\n"))
                sys.stdout.flush()
            else:
                table.show(alert)
        except BrokenPipeError:  # would pass for a fault of the broker
            raise typer.Exit from None

    process.set_up()
    try:
        levels = levels_in(level or [])
    except ValueError as error:
        raise SetupError(f"--{error}") from None
    settings, table = settings_from(KafkaSettings, context), Table(flush=True)
    process.until_signalled(lambda stop: feed.watch(settings, stop, on_alert, from_beginning))
