"""Defines `safemargin track`, which runs the tracker."""

from pathlib import Path
from typing import Annotated

import typer

from safemargin.cli import options, process
from safemargin.cli.options import LogFormat, option, settings_from
from safemargin.errors import SetupError

RECEIVERS = {
    "notify": Annotated[
        list[str] | None,
        option(
            "URL",
            "Page through this Apprise URL, such as pagerduty://… or mailtos://…. It may be "
            "repeated. SAFEMARGIN_NOTIFY keeps it out of the process list.",
        ),
    ],
    "notify_file": Annotated[Path | None, option("FILE", "Holds Apprise URLs, one on each line.")],
    "alertmanager": Annotated[
        list[str] | None, option("URL", "Alertmanager's base URL. Repeat it for each of a cluster.")
    ],
    "webhook": Annotated[
        str | None,
        option(
            "URL", "Post each change here. SAFEMARGIN_WEBHOOK keeps it out of the process list."
        ),
    ],
    "heartbeat": Annotated[
        str | None, option("URL", "A dead man's switch, called each minute while all is well.")
    ],
}
MoreUrls = Annotated[list[str] | None, typer.Argument(hidden=True, metavar="URL")]


def add_to_notify(context: typer.Context, more_urls: list[str] | None) -> None:
    """Let one --notify take several URLs. No error names a stray word, as it may be secret."""
    if more_urls and not context.params["notify"]:
        raise SetupError("there is an argument without a flag; only --notify takes several")
    context.params["notify"] = [*(context.params["notify"] or ()), *(more_urls or ())]


@options.shared(RECEIVERS, options.KAFKA)
def track(
    context: typer.Context,
    more_urls: MoreUrls = None,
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
    notify_from: Annotated[
        str | None, option("PRIORITY", "Least priority that --notify pages.", "act")
    ] = None,
    fault_after_s: Annotated[
        float | None, option("SECONDS", "How long a fault of our own lasts before it pages.", 120)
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
    """Follow each conjunction, show it on a board, and page the person on call."""
    from safemargin.tracking.settings import TrackSettings
    from safemargin.tracking.tracker import Tracker

    process.set_up(log_format)
    add_to_notify(context, more_urls)
    process.until_signalled(Tracker(settings_from(TrackSettings, context)).run)
