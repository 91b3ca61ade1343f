"""Defines the command line, with one module for each command.

These only handle arguments and output. Each imports what it needs late, so that --help is quick.
"""

import os
import sys

import typer

from safemargin.cli import (
    adduser,
    agent,
    assess,
    broker,
    compile,
    demo,
    feed,
    generate,
    init,
    keygen,
    plan,
    plot,
    process,
    publish,
    replay,
    report,
    serve,
    test_page,
    track,
    up,
    watch,
)
from safemargin.errors import SetupError
from safemargin.text import printable

app = typer.Typer(
    help="Conjunction data messages in, proven safety margins and alerts out.\n\n"
    "Start with `safemargin demo`, or `safemargin assess FILE`. "
    "Each setting also has a SAFEMARGIN_* variable.",
    no_args_is_help=True,
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,  # they can show variables, and so secrets
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
for command in (
    assess.assess,
    plot.plot,
    plan.plan,
    demo.demo,
    init.init,
    up.up,
    adduser.adduser,
    generate.generate,
    broker.broker,
    serve.serve,
    feed.feed,
    publish.publish,
    replay.replay,
    watch.watch,
    track.track,
    report.report,
    test_page.test_page,
    agent.agent,
    keygen.keygen,
    compile.compile,
):
    app.command()(command)


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"safemargin {version('safemargin')}")
        raise typer.Exit


@app.callback()
def _common(
    version: bool = typer.Option(
        False, "--version", callback=_show_version, is_eager=True, help="Show the version."
    ),
) -> None:
    # Our matrices are 3×3, so a pool of BLAS threads would only cost time to start.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


def main() -> None:
    process.tune_garbage_collector()
    try:
        app(prog_name="safemargin")
    except SetupError as error:
        print(f"safemargin: {printable(str(error))}", file=sys.stderr)
        sys.exit(2)
