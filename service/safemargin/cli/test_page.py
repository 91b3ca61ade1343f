"""Defines `safemargin test-page`, which tries every receiver of pages."""

# ruff: noqa: PT028  # The name is the command's, and this is no pytest function.

import os
from pathlib import Path
from typing import Annotated

import typer

from safemargin.cli import options, process
from safemargin.cli.options import settings_from
from safemargin.cli.track import RECEIVERS, MoreUrls, add_to_notify
from safemargin.errors import SetupError

_DEFAULT_FILE = Path("safemargin.toml")


@options.shared(RECEIVERS)
def test_page(
    context: typer.Context,
    more_urls: MoreUrls = None,
    file: Annotated[
        Path | None,
        typer.Option(
            "--file",
            metavar="FILE",
            help="The settings of `safemargin up`. Without a flag that names a receiver, the "
            "default is ./safemargin.toml if that exists.",
        ),
    ] = None,
) -> None:
    """Send a test to each receiver, and say what each answered. It wakes whoever is on call."""
    import asyncio
    import logging

    from safemargin.tracking.receivers.trial import try_receivers
    from safemargin.tracking.settings import TrackSettings

    process.set_up()
    logging.getLogger("safemargin").setLevel(logging.ERROR)  # Failures are printed below.
    if more_urls and not (file or context.params["notify"]) and os.path.exists(more_urls[0]):
        file = Path(more_urls.pop(0))  # This is how `up` and `report` take the file.
    add_to_notify(context, more_urls)
    has_flag = any(context.params[name] for name in RECEIVERS)
    if file and has_flag:
        raise SetupError("name either a settings file or receivers, and not both")
    if file or (not has_flag and _DEFAULT_FILE.is_file()):
        from safemargin.local import settings_file
        from safemargin.local.deployment import deployment_in

        file = settings_file.find(file or _DEFAULT_FILE)
        os.chdir(file.parent)  # The file's paths are relative to it.
        settings = deployment_in(settings_file.read(file)).receivers
    else:
        settings = settings_from(TrackSettings, context)

    outcomes = asyncio.run(try_receivers(settings))
    if not outcomes:
        how = f"set notify in {file}" if file else "give --notify, --alertmanager or --webhook"
        raise SetupError(f"no receiver is set; {how}")
    for name, failure in outcomes.items():
        print(f"{name}: {f'FAILED ({failure.why})' if failure else 'ok, it took the test'}")
    if any(outcomes.values()):
        raise typer.Exit(1)
