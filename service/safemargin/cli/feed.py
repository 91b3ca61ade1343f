"""Defines the command `safemargin feed`, which fetches CDMs from a provider or a folder."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from safemargin.cli import options, process
from safemargin.cli.options import LogFormat, settings_from
from safemargin.cli.output import tell
from safemargin.errors import SetupError
from safemargin.feeds.sources import Source, provider_for
from safemargin.text import printable


@options.shared(options.KAFKA)
def feed(
    context: typer.Context,
    source: Annotated[
        Source | None, typer.Argument(metavar="SOURCE", help="Where CDMs come from.")
    ] = None,
    folder: Annotated[Path | None, typer.Argument(metavar="DIR", help="For folder.")] = None,
    once: Annotated[
        bool, typer.Option("--once", help="Catch up now, even if no poll is due, and exit.")
    ] = False,
    feed_url: Annotated[
        str | None, typer.Option("--url", metavar="URL", help="In place of the provider's own.")
    ] = None,
    feed_backlog_days: Annotated[
        float | None,
        typer.Option(
            "--backlog-days", metavar="N", help="How far back the first poll goes.  [default: all]"
        ),
    ] = None,
    retire: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="Stop paging for the silence of this feed, and exit."),
    ] = None,
    metrics_port: options.OptionalMetricsPort = None,
    host: options.Host = None,
    log_format: options.Logs = LogFormat.text,
) -> None:
    """Fetch CDMs from a provider, or from a folder, for the service.

    SAFEMARGIN_FEED_USER and SAFEMARGIN_FEED_PASSWORD (or …_FILE) are the login, or TraCSS's client
    id and secret. For Starlink the user is your operator's id, and SAFEMARGIN_FEED_CERT_FILE and
    SAFEMARGIN_FEED_KEY_FILE are the certificate.
    """
    from safemargin.feeds.loop import FeedLoop
    from safemargin.feeds.provider import FeedError
    from safemargin.feeds.settings import FeedSettings
    from safemargin.feeds.status import retire as retire_feed
    from safemargin.stream.kafka import topics

    process.set_up(log_format)
    try:
        settings = settings_from(FeedSettings, context)
    except SetupError as error:  # Each flag is its setting's name without the first word.
        raise SetupError(str(error).replace("--feed-", "--")) from None
    if retire is not None and source is None:
        process.run_once(retire_feed(settings, retire), "The feed is not retired.")
        print(f"Retired {printable(retire)}. If it runs again, it is watched again.")
        return
    if retire is not None or source is None:
        raise SetupError(f"give either a source ({', '.join(Source)}) or --retire NAME")
    work = FeedLoop(settings, provider_for(source, folder, settings, once))
    if not once:
        process.until_signalled(work.run)
        return
    advice = "The next run goes on from here."
    try:
        process.run_once(work.run_once(), advice, status=1)
    except FeedError as error:
        tell(f"safemargin: {error}. {advice}")
        raise typer.Exit(1) from None
    finally:
        if work.sent or not sys.exception():
            print(f"Sent {work.sent:,} to {settings.name(topics.CDM)}.")
    if work.skipped:
        raise typer.Exit(1)
