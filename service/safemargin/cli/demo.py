"""`safemargin demo`"""

import logging
from pathlib import Path
from typing import Annotated

import typer

from safemargin.cli import process
from safemargin.cli.options import Count, Seed, settings_from
from safemargin.errors import SetupError

log = logging.getLogger(__name__)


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
    """Run everything at once. That is a broker, a feed, the service, three agents and the board."""
    import asyncio
    import tempfile

    from safemargin.assessment import Policy, assess_all
    from safemargin.cdm import Rejection, read_bytes, read_paths
    from safemargin.cli.compiling import share_the_work
    from safemargin.cli.tour import Tour
    from safemargin.local import generator
    from safemargin.local.demo import Demo, NoBroker
    from safemargin.stream.supervisor import first_of

    def conclude(seconds: float | None) -> None:
        tour.print_totals(seconds)
        tour.print_showcases()
        tour.print_plan()

    async def perform(stage: Demo) -> None:
        await stage.start()
        print(f"The board is at {stage.url('track')}\n", flush=True)
        conclude(await stage.play(readings, tour.show))
        if keep:
            print(f"\nBoard {stage.url('track')}  metrics {stage.url('serve')}metrics")
            print(f"Copy more CDMs into {stage.inbox}, and the feed sends them.")
            print(f"Kafka is at {stage.broker.bootstrap}. Ctrl-C stops everything.", flush=True)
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
    share_the_work(for_slow_passes=True)
    for path in paths or []:
        if str(path) != "-" and not path.exists():
            raise SetupError(f"there is no file or folder {path}")
    policy = settings_from(Policy, context)
    samples = [] if paths else list(generator.generate(count, seed))
    tour, made_up = Tour(samples, policy), "".join(sample.kvn() for sample in samples).encode()
    readings = read_paths(paths) if paths else read_bytes(made_up, "<generated>")
    try:
        process.until_signalled(run)
    except NoBroker as error:
        log.warning("No broker can be had here. %s", error)
        for result in assess_all(readings, policy):
            tour.show(result if isinstance(result, Rejection) else result.as_model())
        conclude(None)
        print(f"\nThose are the same CDMs through `safemargin assess`, without Kafka. {error}")
