"""The `safemargin serve` command, which runs the streaming service."""

from typing import Annotated

import typer

from safemargin.cli import options, process
from safemargin.cli.options import LogFormat, option, settings_from


@options.shared(options.POLICY, options.KAFKA)
def serve(
    context: typer.Context,
    metrics_port: Annotated[
        int | None, option("PORT", "For /metrics, /healthz and /readyz.", 9464)
    ] = None,
    host: options.Host = None,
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
    from safemargin.private.coordinator.coordinator import Coordinator, PrivateSettings
    from safemargin.stream.service import ServeSettings, Service

    process.set_up(log_format)
    process.keep_freed_memory()
    service = Service(settings_from(ServeSettings, context), settings_from(Policy, context))
    private = settings_from(PrivateSettings, context)
    if private.registry or private.key:
        service.companion = Coordinator(service, private)
    process.until_signalled(service.run)
