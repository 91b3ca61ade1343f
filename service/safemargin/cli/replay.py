"""The `safemargin replay` command, which has stored CDMs assessed again."""

from contextlib import AsyncExitStack
from datetime import UTC, datetime
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from safemargin.cli import options, process
from safemargin.cli.options import option, settings_from
from safemargin.errors import SetupError


class ReplaySource(StrEnum):
    rejected = "rejected"
    cdm = "cdm"


@options.shared(options.KAFKA)
def replay(
    context: typer.Context,
    what: Annotated[
        ReplaySource, typer.Argument(metavar="rejected|cdm", help="Only rejected records, or all.")
    ] = ReplaySource.rejected,
    since: Annotated[
        str | None, option("TIME", "Only from this date or ISO 8601 time, in UTC.", "all")
    ] = None,
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", metavar="DIR", help="Save them as files, and send nothing."),
    ] = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Only count them.")] = False,
) -> None:
    """Send stored CDMs to the service again, after a rejection or a loss. Repeats do no harm."""
    from safemargin.stream.kafka import topics
    from safemargin.stream.kafka.connection import connect
    from safemargin.stream.kafka.settings import KafkaSettings
    from safemargin.stream.kafka.topic_reader import BEGINNING
    from safemargin.stream.replay import rejected_cdms, stored_cdms

    async def run() -> int:
        count, find = 0, rejected_cdms if what is ReplaySource.rejected else stored_cdms
        async with connect(settings) as connection, AsyncExitStack() as stack:
            if sends := not (dry_run or output):
                publisher = await stack.enter_async_context(connection.publisher())
            async for copies in find(connection, since_unix_s):
                count += len(copies)
                if sends:
                    await publisher.send(copies)
                elif output and not dry_run:
                    _save([copy.value or b"" for copy in copies], output)
        return count

    process.set_up()
    settings = settings_from(KafkaSettings, context)
    since_unix_s = BEGINNING if since is None else _unix_s(since)
    count = process.run_once(run(), "The replay did not finish. Repeating it is safe.")
    records = f"{count:,} record{'s' * (count != 1)}"
    if dry_run:
        print(f"Found {records}, and sent nothing.")
    elif output:
        print(f"Saved {records} in {output}.")
    else:
        print(f"Sent {records} to {settings.name(topics.CDM)} again.")


def _unix_s(text: str) -> float:
    try:
        time = datetime.fromisoformat(text)
    except ValueError:
        raise SetupError(
            "--since: expected a time such as 2031-03-04 or 2031-03-04T08:00"
        ) from None
    return max(time.replace(tzinfo=time.tzinfo or UTC).timestamp(), 0)


def _save(values: list[bytes], folder: Path) -> None:
    """Write each record to a file named by its content. A file that exists may have been mended."""
    from safemargin.decoding import GZIP_MAGIC
    from safemargin.stream.publish import fingerprint

    try:
        folder.mkdir(parents=True, exist_ok=True)
        for value in values:
            suffix = ".cdm.gz" if value.startswith(GZIP_MAGIC) else ".cdm"
            if not (file := folder / (fingerprint(value) + suffix)).exists():
                file.write_bytes(value)
    except OSError as error:
        raise SetupError(f"cannot write to {folder}: {error.strerror}") from None
