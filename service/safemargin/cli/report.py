"""Defines `safemargin report`, which writes a period's concerns, decisions and burns."""

import json
import os
import sys
from pathlib import Path
from typing import Annotated

import typer

from safemargin.cli import options
from safemargin.cli.options import option, settings_from
from safemargin.errors import SetupError


@options.shared(options.KAFKA)
def report(
    context: typer.Context,
    file: Annotated[
        Path | None,
        typer.Argument(
            metavar="[FILE]", help="The settings of `up`. The default is ./safemargin.toml, if any."
        ),
    ] = None,
    days: Annotated[float, typer.Option(metavar="N", help="How far back the period goes.")] = 7,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output",
            "-o",
            metavar="FILE",
            help="A .html or .csv file. The default is standard output or, in a terminal, a file "
            "named for the period.",
        ),
    ] = None,
    as_csv: Annotated[bool, typer.Option("--csv", help="Write CSV in place of HTML.")] = False,
    database: Annotated[str | None, option("URL", "The tracker's, if it was given one.")] = None,
) -> None:
    """Report what happened and who decided what, as one HTML page or as CSV."""
    from datetime import UTC, datetime

    from safemargin.tracking.database.database import DatabaseFault
    from safemargin.tracking.report import page, spreadsheet
    from safemargin.tracking.report.locating import open_trackers_database
    from safemargin.tracking.report.period import MOST_DAYS, read_period
    from safemargin.tracking.settings import TrackSettings

    if not 0 < days <= MOST_DAYS:
        raise SetupError(f"--days must be over 0 and up to {MOST_DAYS}")
    if output and output.suffix.lower() not in (".csv", *([] if as_csv else [".html", ".htm"]), ""):
        raise SetupError(f"{output} must be named {'.csv' if as_csv else '.html or .csv'}")
    here, as_csv = Path.cwd(), as_csv or bool(output and output.suffix.lower() == ".csv")
    if database is None:
        _adopt_settings_of_up(file)
    try:
        source = open_trackers_database(settings_from(TrackSettings, context))
        with source.reading() as connection:
            period = read_period(connection, datetime.now(UTC), days)
    except DatabaseFault as fault:
        raise SetupError(str(fault)) from None
    source.close()

    text = spreadsheet.report_csv(period) if as_csv else page.report_html(period)
    if output is None and not sys.stdout.isatty():
        sys.stdout.buffer.write(text.encode())
        return
    output = output or Path(period.file_name("csv" if as_csv else "html"))
    try:
        (here / output).write_bytes(text.encode(spreadsheet.ENCODING if as_csv else "utf-8"))
    except OSError as error:
        raise SetupError(f"cannot write {output}: {error.strerror}") from None
    print(f"Wrote {output} from {source}. Conjunctions: {len(period.cases):,}.", file=sys.stderr)


def _adopt_settings_of_up(file: Path | None) -> None:
    """Take the settings and the folder that `safemargin up` gives its tracker, if it has a file."""
    from safemargin.local import settings_file
    from safemargin.settings import FILE_VALUES_VARIABLE

    if file is None and not os.path.isfile(settings_file.FILE_NAME):
        return
    content = settings_file.read(settings_file.find(file or Path()))
    values = content.top | content.track
    if "port" in values and not os.environ.get("SAFEMARGIN_BOOTSTRAP"):
        values.setdefault("bootstrap", f"127.0.0.1:{values['port']}")
    os.environ[FILE_VALUES_VARIABLE] = json.dumps(values, default=str)
    os.chdir(content.path.parent)
