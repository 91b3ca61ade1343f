"""Defines `safemargin agent`, which an operator runs to take part in private sessions."""

from pathlib import Path
from typing import Annotated

import typer

from safemargin.cli import options, process
from safemargin.cli.assess import RECORDS
from safemargin.cli.options import LogFormat, option, settings_from


@options.shared(RECORDS, options.KAFKA)
def agent(
    context: typer.Context,
    operator: Annotated[str | None, option("NAME", "Your name in the registry.")] = None,
    key: options.Key = None,
    registry: options.Registry = None,
    data: Annotated[
        Path | None,
        option("DIR", "The folder of your ephemerides, or of your own CDMs."),
    ] = None,
    peer: Annotated[
        list[str] | None,
        option(
            "NAME",
            "An operator to solve with. It can work out your covariances. Repeatable. "
            "'*' allows every operator in your registry.",
        ),
    ] = None,
    earth_orientation_url: Annotated[
        str | None, option("URL", "Renew the IERS table from here, daily.", "none")
    ] = None,
    metrics_port: options.OptionalMetricsPort = None,
    host: options.Host = None,
    log_format: options.Logs = LogFormat.text,
) -> None:
    """Run an operator's agent for private sessions."""
    from safemargin.private.agent.agent import Agent, AgentSettings

    process.set_up(log_format)
    process.until_signalled(Agent(settings_from(AgentSettings, context)).run)
