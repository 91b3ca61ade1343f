"""Reads and writes secret keys, and reads the registry of operators, public keys and objects."""

import base64
import os
import tomllib
from collections.abc import Iterable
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
from safemargin.errors import SetupError

SERVICE = "@service"  # No operator can have this name.
_SECRET_PREFIX = "safemargin-secret-key-v1:"


def public_text(key: PrivateKey) -> str:
    """Return the public half of a key in base64, as the registry holds it."""
    return base64.b64encode(bytes(key.public_key)).decode()


def write_new_key(path: Path) -> PrivateKey:
    """Make a secret key, and write it to a new file that only its owner can read."""
    key = PrivateKey.generate()
    try:
        with open(os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600), "w") as file:
            file.write(f"{_SECRET_PREFIX}{base64.b64encode(bytes(key)).decode()}\n")
    except FileExistsError:
        raise SetupError(f"{path} exists, and a key is never overwritten") from None
    except OSError as error:
        raise SetupError(f"cannot write {path}: {error.strerror}") from None
    return key


def _read_text(path: Path, what: str) -> str:
    """Read a text file, whichever byte-order mark and line endings an editor gave it."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise SetupError(f"cannot read the {what} {path}: {error.strerror}") from None
    text = data.decode(
        "utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig", "replace"
    )
    return text.replace("\r\n", "\n").replace("\r", "\n")


def read_key(path: Path) -> PrivateKey:
    text = _read_text(path, "key").strip()
    try:
        if text.startswith(_SECRET_PREFIX):
            return PrivateKey(base64.b64decode(text.removeprefix(_SECRET_PREFIX), validate=True))
    except (ValueError, TypeError):
        pass
    raise SetupError(f"{path} is not a secret key from `safemargin keygen`")


def _checked_public_key(text: str) -> str:
    try:
        key = PublicKey(base64.b64decode(text.strip(), validate=True))
        Box(PrivateKey.generate(), key)  # This refuses the few keys that give a known secret.
    except (ValueError, TypeError, CryptoError):
        raise ValueError("expected the public key that `safemargin keygen` printed") from None
    return base64.b64encode(bytes(key)).decode()


def _designator(value: Any) -> Any:
    return normal_designator(str(value).strip()) if type(value) in (str, int) else value


OperatorName = Annotated[str, Field(pattern=r"^[A-Za-z0-9][A-Za-z0-9._-]{0,63}$")]


class _Party(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True)

    public_key: Annotated[str, AfterValidator(_checked_public_key)]


class _Operator(_Party):
    objects: list[Annotated[str, BeforeValidator(_designator)]]
    sealed: StrictBool = False
    own_alerts: StrictBool = False  # If so, its events go to a topic of its own.
    renew_every_s: Annotated[float, Field(strict=True, ge=1, le=86_400)] | None = None


class Registry(BaseModel):
    """The public key of the service, and the key and the objects of each operator."""

    model_config = ConfigDict(extra="forbid", frozen=True)

    version: Literal[1] = 1
    service: _Party
    operators: dict[OperatorName, _Operator] = {}

    @model_validator(mode="after")
    def _nothing_is_shared(self) -> Self:
        for name, operator in self.operators.items():
            for designator in operator.objects:
                if (other := self.owners[designator]) != name:
                    raise ValueError(f"object {designator} belongs to both {name} and {other}")
        keys = [party.public_key for party in (self.service, *self.operators.values())]
        if len(set(keys)) < len(keys):
            raise ValueError("two parties have the same public key")
        return self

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


def read_registry(path: Path) -> Registry:
    """Read and check a registry, or raise a SetupError that says where its fault is."""
    try:
        return Registry.model_validate(tomllib.loads(_read_text(path, "registry")))
    except tomllib.TOMLDecodeError as error:
        raise SetupError(f"the registry {path} is not TOML: {error}") from None
    except ValidationError as error:
        first = error.errors()[0]
        where = "".join(f"{part}." for part in first["loc"])[:-1] or "its entries"
        problem = first["msg"].removeprefix("Value error, ")
        raise SetupError(f"the registry {path}, {where}: {problem}") from None


class Identity:
    """One party's name and registry, with a NaCl box for writing to each other party.

    `registry` is replaced when its file changes. So read it anew for each decision, and only once.
    """

    def __init__(self, name: str, key: PrivateKey, registry: Registry) -> None:
        parties = {SERVICE: registry.service, **registry.operators}
        if name not in parties:
            raise SetupError(f"the registry has no operator {name!r}")
        if parties.pop(name).public_key != public_text(key):
            whose = "the service" if name == SERVICE else name
            raise SetupError(f"the key does not match the public key of {whose} in the registry")
        self.name, self.registry = name, registry
        self.boxes = {
            other: Box(key, PublicKey(base64.b64decode(party.public_key)))
            for other, party in parties.items()
        }
