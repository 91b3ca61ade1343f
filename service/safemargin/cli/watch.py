"""The `safemargin watch` command, which prints alerts as they arrive."""

import sys
from typing import Annotated

import typer

from safemargin.cli import options, process
from safemargin.cli.options import option, settings_from
from safemargin.cli.output import terminal_safe
from safemargin.errors import SetupError


@options.shared(options.KAFKA)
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
) -> None:
    """Print alerts as they arrive."""
    from safemargin.assessment.model import Assessment
    from safemargin.cli.table import AssessmentTable
    from safemargin.stream import watch as watching
    from safemargin.stream.kafka.settings import KafkaSettings
    from safemargin.tracking.filters import levels_in, matches

    def on_alert(alert: Assessment) -> None:
        try:
            if not matches(alert, levels, query):
                return
            if as_json:
                sys.stdout.buffer.write(terminal_safe(alert.model_dump_json().encode() + b"\n"))
                sys.stdout.flush()
            else:
                table.show(alert)
        except BrokenPipeError:  # As an OSError, it would be taken for a fault of the broker.
            raise typer.Exit from None

    process.set_up()
    try:
        levels = levels_in(level or [])
    except ValueError as error:
        raise SetupError(f"--{error}") from None
    settings, table = settings_from(KafkaSettings, context), AssessmentTable(flush=True)
    process.until_signalled(lambda stop: watching.watch(settings, stop, on_alert, from_beginning))
