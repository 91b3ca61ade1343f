"""The `safemargin demo` command, which runs every part on made-up CDMs."""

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
        bool, typer.Option("--keep", help="Stay up until Ctrl-C, to try the board.")
    ] = False,
    count: Count = 200,
    seed: Seed = 0,
) -> None:
    """Run a broker, a feed, the service, three agents and the board, on made-up CDMs."""
    import asyncio
    import tempfile
    from datetime import UTC, datetime

    from safemargin.assessment import Policy, assess_all
    from safemargin.cdm import Rejection, read_bytes, read_paths
    from safemargin.cli.compiling import compile_in_parallel
    from safemargin.cli.demo_output import DemoOutput
    from safemargin.local import generator
    from safemargin.local.demo import Demo, NoBroker
    from safemargin.stream.supervisor import first_of

    def conclude(seconds: float | None) -> None:
        output.print_totals(seconds)
        output.print_showcases()
        output.print_plan()

    async def run_demo(parts: Demo) -> None:
        await parts.start()
        print(f"The board is at {parts.url('track')}\n", flush=True)
        conclude(await parts.send_and_await_alerts(readings, output.show))
        urgent = await parts.urgent_passes()
        if not keep:
            print("\nWith --keep, the demo stays up so that you can work a shift on the board.")
            output.print_passes_to_act_on(urgent)
            return
        print(f"\nKafka is at {parts.broker.bootstrap}, and metrics at {parts.url('serve')}metrics")
        print(f"Copy more CDMs into {parts.inbox}. Ctrl-C stops everything.")
        print(f"To act on the board, sign in with {parts.token}")
        output.print_passes_to_act_on(urgent, parts.url("track"))
        await parts.raise_if_any_stops()

    async def run(stop: asyncio.Event) -> None:
        with tempfile.TemporaryDirectory(prefix="safemargin-demo-") as folder:
            parts = Demo(Path(folder), samples)
            try:
                await first_of(run_demo(parts), stop.wait())
            finally:
                parts.stop()

    process.set_up()
    compile_in_parallel(for_slow_passes=True)
    for path in paths or []:
        if str(path) != "-" and not path.exists():
            raise SetupError(f"there is no file or folder {path}")
    policy = settings_from(Policy, context)
    # CDMs that were made before midnight would look a day old in the evening.
    this_hour = datetime.now(UTC).replace(minute=0, second=0, microsecond=0)
    samples = [] if paths else list(generator.generate(count, seed, this_hour))
    output = DemoOutput(samples, policy)
    made_up = "".join(sample.kvn() for sample in samples).encode()
    readings = read_paths(paths) if paths else read_bytes(made_up, "<generated>")
    try:
        process.until_signalled(run)
    except NoBroker as error:
        log.warning("No broker can be had here. %s", error)
        for result in assess_all(readings, policy):
            output.show(result if isinstance(result, Rejection) else result.as_model())
        conclude(None)
        print(f"\nThose are the same CDMs through `safemargin assess`, without Kafka. {error}")
        output.print_passes_to_act_on(None)
