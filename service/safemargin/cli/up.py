"""The `safemargin up` command, which runs and restarts all the parts that a settings file names."""

import logging
import os
from functools import partial
from pathlib import Path
from typing import Annotated

import typer

from safemargin.cli import process
from safemargin.cli.options import LogFormat

log = logging.getLogger(__name__)


def up(
    file: Annotated[Path, typer.Argument(metavar="[FILE]", help="From `safemargin init`.")] = Path(
        "safemargin.toml"
    ),
    check: Annotated[
        bool, typer.Option("--check", help="Check the file, list the parts, and start nothing.")
    ] = False,
) -> None:
    """Run the broker, the service, the tracker, feeds and an agent, and keep them running."""
    from safemargin.local import settings_file
    from safemargin.local.deployment import check_inputs, deployment_in
    from safemargin.local.outages import OutagePager
    from safemargin.local.up import run

    file = settings_file.find(file)
    os.chdir(file.parent)  # The parts inherit this, so every path is relative to the file.
    deployment = deployment_in(settings_file.read(file))
    process.set_up(LogFormat(deployment.settings.log_format))
    pager = OutagePager(deployment.receivers, (part.name for part in deployment.parts))
    if not pager.has_receiver:
        log.warning("No receiver of pages is set, so nobody is told of a concern or a fault.")
    if not any(part.arguments[0] == "feed" for part in deployment.parts):
        log.warning("The file has no [[feeds]], so CDMs arrive only if another program sends them.")
    if check:
        check_inputs(deployment.parts)
        print(f"{file} would run: {', '.join(part.name for part in deployment.parts)}.")
        return
    with settings_file.locked(file):
        process.until_signalled(partial(run, deployment, pager))
