"""The commands for trying safemargin out on one machine."""

import logging
import sys
from datetime import UTC, datetime
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from safemargin.cli import process
from safemargin.cli.files import print_table
from safemargin.cli.options import option, settings_from
from safemargin.cli.progress import counted
from safemargin.errors import SetupError

if TYPE_CHECKING:
    from safemargin.local.demo import Tally

log = logging.getLogger(__name__)

Count = Annotated[
    int, typer.Option("--count", "-n", min=0, metavar="N", help="How many CDMs to make up.")
]
Seed = Annotated[int, typer.Option(metavar="N", help="The same seed gives the same CDMs all day.")]


def broker(
    port: Annotated[
        int, typer.Option(min=1, max=65535, envvar="SAFEMARGIN_PORT", help="On 127.0.0.1.")
    ] = 9092,
    data_dir: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR",
            envvar="SAFEMARGIN_DATA_DIR",
            help="[default: ~/.local/share/safemargin/kafka-PORT]",
        ),
    ] = None,
) -> None:
    """Run Apache Kafka on loopback until signalled. It keeps its data."""
    import asyncio

    from safemargin.local.broker import Broker
    from safemargin.local.kafka_jars import user_folder
    from safemargin.stream.supervisor import first_of, pause

    async def run(stop: asyncio.Event) -> None:
        try:
            await first_of(kafka.start(), stop.wait())
            if not stop.is_set():
                log.info(
                    "Apache Kafka is ready on %s, with its data in %s.",
                    kafka.bootstrap,
                    kafka.data_dir,
                )
            while not stop.is_set():
                kafka.check()
                await pause(stop, 0.5)
        finally:
            kafka.stop()

    process.set_up()
    kafka = Broker(data_dir or user_folder("XDG_DATA_HOME", ".local/share") / f"kafka-{port}", port)
    process.until_signalled(run)


def generate(
    count: Count = 100,
    seed: Seed = 0,
    output: Annotated[
        Path | None,
        typer.Option(
            "--output",
            "-o",
            metavar="DIR",
            help="A file for each CDM here, rather than standard output.",
        ),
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
            help="Also keep keys, a registry and precise data here, for agents alpha and beta.",
        ),
    ] = None,
) -> None:
    """Write made-up CDMs as KVN. Each conjunction has several updates, and the levels are mixed."""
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


def demo(
    context: typer.Context,
    paths: Annotated[
        list[Path] | None,
        typer.Argument(metavar="[PATH]...", help="Your own CDMs, in place of made-up ones."),
    ] = None,
    keep: Annotated[
        bool, typer.Option("--keep", help="Stay up until Ctrl-C, to look at the board.")
    ] = False,
    count: Count = 200,
    seed: Seed = 0,
) -> None:
    """Run everything at once. That is a broker, the service, two agents, the board and a feed."""
    import asyncio
    import tempfile

    from safemargin.assessment import Assessment, Policy, assess_all
    from safemargin.cdm import Rejection, read_bytes, read_paths
    from safemargin.cli.table import Table
    from safemargin.local import generator
    from safemargin.local.demo import Demo, NoBroker
    from safemargin.stream.supervisor import first_of

    def show(result: Assessment | Rejection) -> None:
        # The user's own are all shown. Of made-up ones, two of each level are enough.
        if paths or isinstance(result, Rejection) or table.levels[result.level] < 2:
            table.show(result)

    async def perform(stage: Demo) -> None:
        await stage.start()
        print(f"The board is at {stage.url('track')}\n", flush=True)
        _summarize(await stage.play(readings, show), table.levels.total())
        if keep:
            print(f"\nBoard {stage.url('track')}  metrics {stage.url('serve')}metrics")
            print(f"Send more with: safemargin publish --bootstrap {stage.broker.bootstrap} PATH")
            print("Ctrl-C stops everything.", flush=True)
            await stage.guard()
        print(
            "\nStopping. With --keep, the demo stays up so that you can open the board.", flush=True
        )

    async def run(stop: asyncio.Event) -> None:
        with tempfile.TemporaryDirectory(prefix="safemargin-demo-") as folder:
            stage = Demo(Path(folder), samples)
            try:
                await first_of(perform(stage), stop.wait())
            finally:
                stage.stop()

    process.set_up()
    for path in paths or []:
        if str(path) != "-" and not path.exists():
            raise SetupError(f"there is no file or folder {path}")
    policy, table = settings_from(Policy, context), Table(flush=True)
    samples = [] if paths else list(generator.generate(count, seed))
    readings = (
        read_paths(paths)
        if paths
        else read_bytes("".join(m.kvn() for m in samples).encode(), "<generated>")
    )
    try:
        process.until_signalled(run)
    except NoBroker as error:
        log.warning("No broker can be had here. %s", error)
        print_table(assess_all(readings, policy))
        print(f"Those are the same CDMs through `safemargin assess`, without Kafka. {error}")


def _summarize(tally: "Tally", shown: int) -> None:
    from safemargin.cli.table import level_counts
    from safemargin.text import metres, printable

    public, private = tally.levels["centralized"], tally.levels["private"]
    if hidden := public.total() + private.total() - shown:
        print(f"… and {hidden:,} more alerts.\n")
    rate = (
        f" in {tally.seconds:.2f} s ({tally.sent / tally.seconds:,.0f} a second)"
        if tally.seconds
        else ""
    )
    print(f"{tally.sent:,} CDMs went through Kafka{rate}, and {tally.rejected:,} were rejected.")
    print(f"  From the public CDMs:  {level_counts(public)}")
    if private:
        print(f"  From private sessions: {level_counts(private)}")
    if tally.cleared:
        before, after = tally.cleared
        print(f"\n{printable(f'{before.objects[0]} × {before.objects[1]}')}:")
        for label, alert in (
            ("with the public covariances:", before),
            ("with the operators' own:", after),
        ):
            sigma, margin_m = alert.decision_sigma, metres(alert.deciding_margins.encounter_m)
            print(f"  {label:29}{alert.level}, {sigma:g}σ encounter margin {margin_m} m")
