"""Defines the options that several commands share, and turns options into settings."""

import inspect
from collections.abc import Callable, Mapping
from enum import StrEnum
from functools import wraps
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

import typer

from safemargin.errors import SetupError

if TYPE_CHECKING:
    from safemargin.settings import Settings

Group = TypeVar("Group", bound="Settings")
Command = Callable[..., None]


class LogFormat(StrEnum):
    text = "text"
    json = "json"


def option(metavar: str, meaning: str, default: object = None) -> Any:
    """Declare an option that is None when left out, so that its variable or default applies."""
    shown = meaning if default is None else f"{meaning}  [default: {default}]"
    return typer.Option(metavar=metavar, help=shown, show_default=False)


Paths = Annotated[
    list[Path],
    typer.Argument(metavar="PATH...", help="Files, folders, .gz, or - for standard input."),
]
Json = Annotated[bool, typer.Option("--json", help="One line of JSON for each result.")]
Count = Annotated[
    int, typer.Option("--count", "-n", min=0, metavar="N", help="How many CDMs to make up.")
]
Seed = Annotated[int, typer.Option(metavar="N", help="The same seed gives the same CDMs all day.")]
DecisionSigma = Annotated[float | None, option("K", "Sigma level that decides a concern.", 3)]
Hbr = Annotated[float | None, option("M", "Combined hard-body radius in metres, over the CDM's.")]
Radii = Annotated[Path | None, option("FILE", "A CSV of designators and radii in metres.")]
Host = Annotated[str | None, option("ADDRESS", "Where HTTP listens.", "127.0.0.1")]
OptionalMetricsPort = Annotated[
    int | None, option("PORT", "For /metrics, /healthz and /readyz.", "none")
]
Registry = Annotated[Path | None, option("FILE", "The operators' public keys and objects.")]
Key = Annotated[Path | None, option("FILE", "This party's secret key, from keygen.")]
Logs = Annotated[LogFormat, typer.Option(envvar="SAFEMARGIN_LOG_FORMAT", help="Form of the log.")]

POLICY = {
    "sigma": Annotated[str | None, option("LEVELS", "Sigma levels of the margins.", "1,2,3")],
    "solver": Annotated[str | None, option("NAME", "newton or frank-wolfe.", "newton")],
    "hbr": Hbr,
    "radii": Radii,
    "decision_sigma": DecisionSigma,
    "pc_concern": Annotated[float | None, option("PC", "Least Pc of a concern.", "1e-4")],
    "pc_watch": Annotated[float | None, option("PC", "Least Pc of a watch.", "1e-7")],
}
KAFKA = {
    "bootstrap": Annotated[str | None, option("HOST:PORT", "Kafka brokers.", "127.0.0.1:9092")],
    "topic_prefix": Annotated[
        str | None, option("NAME", "First part of each topic's name.", "safemargin")
    ],
}


def shared(*groups: Mapping[str, object]) -> Callable[[Command], Command]:
    """Give a command these groups of options. It reads them with `settings_from`."""
    added = {name: kind for group in groups for name, kind in group.items()}

    def extend(command: Command) -> Command:
        @wraps(command)
        def extended(**arguments: object) -> None:
            command(**{name: value for name, value in arguments.items() if name not in added})

        own = inspect.signature(command)
        extra = (
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=kind)
            for name, kind in added.items()
        )
        extended.__signature__ = own.replace(parameters=[*own.parameters.values(), *extra])  # type: ignore[attr-defined]
        extended.__annotations__ = command.__annotations__ | added
        return extended

    return extend


def settings_from(group: type[Group], context: typer.Context) -> Group:
    """Build a command's settings. A flag wins over a variable, and a variable over the default."""
    from pydantic import ValidationError

    given = {
        k: v
        for k, v in context.params.items()
        if k in group.model_fields and v not in (None, (), [])
    }
    try:
        return group(**given)
    except ValidationError as error:
        detail = error.errors()[0]
        problem = detail["msg"].removeprefix("Value error, ")
        if detail["loc"]:
            name = str(detail["loc"][0])
            flag, variable = f"--{name.replace('_', '-')}", f"SAFEMARGIN_{name.upper()}"
            if detail["type"] == "missing":
                problem = f"{flag} (or {variable}) is required"
            else:
                problem = f"{flag if name in given else variable}: {problem}"
        raise SetupError(problem) from None
