"""Reads the registry: the file that lists each party's public keys and each operator's objects."""

import base64
import tomllib
from bisect import bisect_left
from collections.abc import Iterable
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from nacl.exceptions import CryptoError
from nacl.public import Box, PrivateKey, PublicKey
from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    StrictBool,
    ValidationError,
    model_validator,
)

from safemargin.cdm.message import normal_designator
from safemargin.decoding import decode, normalized
from safemargin.errors import SetupError
from safemargin.text import printable

SERVICE = "@service"  # No operator can have this name.
NAME_PATTERN = r"[A-Za-z0-9][A-Za-z0-9._-]{0,63}"

Location = tuple[str | int, ...]  # the keys and indexes that lead to a value in the file


def display_name(party: str) -> str:
    """Return a party's name as a sentence has it."""
    return "the service" if party == SERVICE else party


def _checked_public_key(text: str) -> str:
    try:
        key = PublicKey(base64.b64decode(text.strip(), validate=True))
        Box(PrivateKey.generate(), key)  # This refuses the few keys that give a known secret.
    except (ValueError, TypeError, CryptoError):
        raise ValueError("expected the public key that `safemargin keygen` printed") from None
    return base64.b64encode(bytes(key)).decode()


def _designator(value: Any) -> Any:
    return normal_designator(str(value).strip()) if type(value) in (str, int) else value


OperatorName = Annotated[str, Field(pattern=f"^{NAME_PATTERN}$")]
_PublicKey = Annotated[str, AfterValidator(_checked_public_key)]


class _Conflict(ValueError):
    """Two values contradict each other. `location` leads to the later one."""

    def __init__(self, problem: str, *location: str | int) -> None:
        super().__init__(problem)
        self.location = location


class _Party(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)

    public_key: _PublicKey
    old_public_key: _PublicKey | None = None  # It is accepted too, while a key is being replaced.

    @property
    def public_keys(self) -> list[str]:
        """The keys that the party may write with. Others write to the first."""
        return [key for key in (self.public_key, self.old_public_key) if key]


class _Operator(_Party):
    objects: list[Annotated[str, BeforeValidator(_designator)]]
    sealed: StrictBool = False
    own_alerts: StrictBool = False  # If so, its events go to a topic of its own.
    renew_every_s: Annotated[float, Field(strict=True, ge=1, le=86_400)] | None = None


class Registry(BaseModel):
    """The public keys of the service, and the keys and the objects of each operator."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    version: Literal[1] = 1
    service: _Party
    operators: dict[OperatorName, _Operator] = {}

    @model_validator(mode="after")
    def _has_no_conflict(self) -> Self:
        owners: dict[str, str] = {}
        holders = dict.fromkeys(self.service.public_keys, SERVICE)
        for name, operator in self.operators.items():
            if operator.own_alerts and "." in name:
                problem = "a name with own alerts may have no dot, or another's ACL could cover it"
                raise _Conflict(problem, "operators", name, "own_alerts")
            for index, designator in enumerate(operator.objects):
                if (other := owners.setdefault(designator, name)) != name:
                    problem = f"object {designator} belongs to both {other} and {name}"
                    raise _Conflict(problem, "operators", name, "objects", index)
            for field in ("public_key", "old_public_key"):
                key = getattr(operator, field)
                if key and (other := holders.setdefault(key, name)) != name:
                    problem = f"{display_name(other)} and {name} have the same public key"
                    raise _Conflict(problem, "operators", name, field)
        return self

    @cached_property
    def parties(self) -> dict[str, _Party]:
        """The entries of the service and of every operator, by name."""
        return {SERVICE: self.service, **self.operators}

    @cached_property
    def owners(self) -> dict[str, str]:
        """The name of each object's operator, by the object's designator."""
        return {
            item: name for name, operator in self.operators.items() for item in operator.objects
        }

    def operators_of(self, designators: Iterable[str]) -> tuple[str, ...]:
        """Return the sorted names of the operators that own any of these objects."""
        return tuple(sorted({self.owners[item] for item in designators if item in self.owners}))

    def seals(self, operators: Iterable[str]) -> bool:
        """Return True if a session of these operators must be sealed."""
        return any(name in self.operators and self.operators[name].sealed for name in operators)


def read_text(path: Path, what: str) -> str:
    """Read a registry or key file, whichever byte-order mark and line endings an editor gave it."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise SetupError(f"cannot read the {what} {path}: {error.strerror}") from None
    return decode(b"".join(normalized(iter([data]))))


def read_registry(path: Path) -> Registry:
    """Read and check a registry, or raise a SetupError that says where its fault is."""
    return parse_registry(read_text(path, "registry"), path)


def parse_registry(text: str, path: Path) -> Registry:
    """Check the text of the registry at `path`, or raise a SetupError with its fault's line."""
    if not text.strip():
        raise SetupError(f"the registry {path} is empty")
    try:
        return Registry.model_validate(tomllib.loads(text))
    except tomllib.TOMLDecodeError as error:
        last_line = f"line {len(text.splitlines())}, its last"
        problem = str(error).replace("end of document", last_line)
        raise SetupError(f"the registry {path} is not TOML: {problem}") from None
    except ValidationError as error:
        # A misspelt key is both unknown and missing, and only the unknown one has a line.
        fault = min(error.errors(), key=lambda one: one["type"] == "missing")
        cause = fault.get("ctx", {}).get("error")
        location = cause.location if isinstance(cause, _Conflict) else fault["loc"]
        where = f"line {_line_of(location, text)}, {'.'.join(map(str, location))}"
        problem = fault["msg"].removeprefix("Value error, ")
        raise SetupError(printable(f"the registry {path}, {where}: {problem}")) from None


def _line_of(location: Location, text: str) -> int:
    """Return the line of a value, or of its table if the value is missing.

    tomllib keeps no positions, so this finds the shortest start of the text that holds the value.
    """
    lines = text.split("\n")

    def depth_within(count: int) -> int:
        for ending in ("", "\n]"):  # The cut may fall inside a list.
            with suppress(tomllib.TOMLDecodeError):
                return _depth_of(location, tomllib.loads("\n".join(lines[:count]) + ending))
        return 0

    return bisect_left(range(len(lines)), depth_within(len(lines)), lo=1, key=depth_within)


def _depth_of(location: Location, value: Any) -> int:
    """Count the steps of a location that can be followed from this value."""
    for depth, step in enumerate(location):
        try:
            value = value[step]
        except (LookupError, TypeError):
            return depth
    return len(location)
