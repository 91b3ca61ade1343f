"""Defines `safemargin track`, which runs the tracker."""

from pathlib import Path
from typing import Annotated

import typer

from safemargin.cli import options, process
from safemargin.cli.options import LogFormat, option, settings_from


@options.shared(options.KAFKA)
def track(
    context: typer.Context,
    http_port: Annotated[
        int | None, option("PORT", "For the board, the API and /metrics.", 8080)
    ] = None,
    host: options.Host = None,
    database: Annotated[
        str | None,
        option(
            "URL",
            "sqlite:///PATH or postgresql://…, which several trackers can share. The default is "
            "a SQLite file in your data folder.",
        ),
    ] = None,
    board_secret_file: Annotated[
        Path | None, option("FILE", "Holds a password for the board and the API.")
    ] = None,
    users_file: Annotated[
        Path | None, option("FILE", "The people who may act on the board; see `adduser`.")
    ] = None,
    board_url: Annotated[str | None, option("URL", "The address that posts link to.")] = None,
    decision_lead_hours: Annotated[
        float | None, option("HOURS", "How long before TCA your team must have decided.", 24)
    ] = None,
    remind_minutes: Annotated[
        float | None, option("MINUTES", "Post an unacknowledged `act` again this often.", 60)
    ] = None,
    webhook: Annotated[
        str | None,
        option(
            "URL",
            "Post each change of level here. SAFEMARGIN_WEBHOOK keeps it out of the process list.",
        ),
    ] = None,
    webhook_concerns_only: Annotated[
        bool | None,
        typer.Option("--webhook-concerns-only", help="Post only concerns and their ends."),
    ] = None,
    silent_after_hours: Annotated[
        float | None, option("HOURS", "Warn when no CDM has been assessed for this long.", 9)
    ] = None,
    keep_days: Annotated[
        float | None, option("DAYS", "Kept after the TCA and the last update.", 7)
    ] = None,
    keep_handled_days: Annotated[
        float | None, option("DAYS", "The same, if it had an action or was an `act`.", 366)
    ] = None,
    log_format: options.Logs = LogFormat.text,
) -> None:
    """Follow each conjunction, with a board and a webhook."""
    from safemargin.tracking.settings import TrackSettings
    from safemargin.tracking.tracker import Tracker

    process.set_up(log_format)
    process.until_signalled(Tracker(settings_from(TrackSettings, context)).run)
