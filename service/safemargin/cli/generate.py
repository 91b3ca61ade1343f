"""The `safemargin generate` command, which writes made-up CDMs."""

import sys
from datetime import UTC, datetime
from itertools import islice
from pathlib import Path
from typing import Annotated

import typer

from safemargin.cli.options import Count, Seed, option
from safemargin.cli.progress import counted
from safemargin.errors import SetupError


def generate(
    count: Count = 100,
    seed: Seed = 0,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="DIR", help="Write a file for each CDM here."),
    ] = None,
    epoch: Annotated[
        datetime | None,
        option("DATE", "CDMs are from before it, and TCAs 1 to 5 days after.", "today"),
    ] = None,
    operators_dir: Annotated[
        Path | None,
        typer.Option(
            "--operators",
            metavar="DIR",
            help="Also keep keys, a registry and ephemerides here, for the made-up operators.",
        ),
    ] = None,
) -> None:
    """Print made-up CDMs as KVN. Each conjunction has several updates, and the levels are mixed."""
    from safemargin.local import generator, operators

    messages = counted(
        generator.generate(count, seed, epoch and epoch.replace(tzinfo=UTC)), "CDMs", not output
    )
    try:
        if operators_dir:
            operators.set_up(operators_dir)
        if output:
            output.mkdir(parents=True, exist_ok=True)
        while batch := list(islice(messages, 1000)):
            if operators_dir:
                operators.add_records(operators_dir, batch)
            for message in batch:
                if output:
                    (output / f"{message.message_id}.cdm").write_text(message.kvn())
                else:
                    sys.stdout.write(message.kvn())
    except BrokenPipeError:
        raise
    except OSError as error:
        raise SetupError(
            f"cannot write {error.filename or 'the output'}: {error.strerror}"
        ) from None
