"""Options that several commands share, and how options become settings."""

from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

import typer

from safemargin.errors import SetupError

if TYPE_CHECKING:
    from safemargin.settings import Settings

Group = TypeVar("Group", bound="Settings")


class LogFormat(StrEnum):
    text = "text"
    json = "json"


def option(metavar: str, meaning: str, default: object = None) -> Any:
    """Left out, it is None, and the variable or the setting's own default applies."""
    shown = meaning if default is None else f"{meaning}  [default: {default}]"
    return typer.Option(metavar=metavar, help=shown, show_default=False)


Paths = Annotated[
    list[Path],
    typer.Argument(metavar="PATH...", help="Files, folders, .gz, or - for standard input."),
]
Json = Annotated[bool, typer.Option("--json", help="One line of JSON for each result.")]
Sigma = Annotated[str | None, option("LEVELS", "Sigma levels of the margins.", "1,2,3")]
DecisionSigma = Annotated[float | None, option("K", "Sigma level that decides a concern.", 3)]
PcConcern = Annotated[float | None, option("PC", "Least Pc of a concern.", "1e-4")]
PcWatch = Annotated[float | None, option("PC", "Least Pc of a watch.", "1e-7")]
Hbr = Annotated[float | None, option("M", "Combined hard-body radius in metres, over the CDM's.")]
Solver = Annotated[str | None, option("NAME", "newton or frank-wolfe.", "newton")]
Bootstrap = Annotated[str | None, option("HOST:PORT", "Kafka brokers.", "127.0.0.1:9092")]
TopicPrefix = Annotated[
    str | None, option("NAME", "First part of each topic's name.", "safemargin")
]
Host = Annotated[str | None, option("ADDRESS", "Where HTTP listens.", "127.0.0.1")]
Registry = Annotated[Path | None, option("FILE", "The operators' public keys and objects.")]
Key = Annotated[Path | None, option("FILE", "This party's secret key, from keygen.")]
Logs = Annotated[LogFormat, typer.Option(envvar="SAFEMARGIN_LOG_FORMAT", help="Form of the log.")]


def settings_from(group: type[Group], context: typer.Context) -> Group:
    """A flag wins over a variable, and a variable over the default."""
    from pydantic import ValidationError

    given = {
        k: v
        for k, v in context.params.items()
        if k in group.model_fields and v not in (None, (), [])
    }
    try:
        return group(**given)
    except ValidationError as error:
        problems = []
        for detail in error.errors():
            problem = detail["msg"].removeprefix("Value error, ")
            if detail["loc"]:
                name = str(detail["loc"][0])
                flag, variable = f"--{name.replace('_', '-')}", f"SAFEMARGIN_{name.upper()}"
                if detail["type"] == "missing":
                    problem = f"{flag} (or {variable}) is required"
                else:
                    problem = f"{flag if name in given else variable}: {problem}"
            problems.append(problem)
        raise SetupError(problems[0]) from None
