"""Reads and writes secret keys, and joins a party's keys with the registry into its identity."""

import base64
import copy
import os
from collections.abc import Sequence
from itertools import dropwhile
from pathlib import Path
from typing import Self

from nacl.public import Box, PrivateKey, PublicKey

from safemargin.errors import SetupError
from safemargin.private.registry import SERVICE, Registry, display_name, read_registry, read_text

__all__ = ["SERVICE", "Identity", "Registry", "read_registry"]

KEY_ID_LENGTH = 8
_SECRET_PREFIX = "safemargin-secret-key-v1:"


def public_text(key: PrivateKey) -> str:
    """Return the public half of a key in base64, as the registry holds it."""
    return base64.b64encode(bytes(key.public_key)).decode()


def key_id(public_key: str) -> str:
    """Return the start of a public key, which names it in logs. It proves nothing."""
    return public_key[:KEY_ID_LENGTH]


def write_new_key(path: Path) -> PrivateKey:
    """Make a secret key, and write it to a new file that only its owner can read."""
    key = PrivateKey.generate()
    _write(path, os.O_CREAT | os.O_EXCL, _line_for(key))
    return key


def add_new_key(path: Path) -> PrivateKey:
    """Make a secret key, and append it to a key file that holds the key which it will replace."""
    text = read_text(path, "key")
    if len(parse_keys(text, path)) > 1:
        raise SetupError(f"{path} holds an old and a new key already; retire the old one first")
    key = PrivateKey.generate()
    _replace(path, f"{text.strip()}\n{_line_for(key)}")
    return key


def retire_old_key(path: Path) -> PrivateKey:
    """Delete all but the newest key of a key file, and return that one."""
    *old, newest = parse_keys(read_text(path, "key"), path)
    if not old:
        raise SetupError(f"{path} holds only one key, so there is none to retire")
    _replace(path, _line_for(newest))
    return newest


def _line_for(key: PrivateKey) -> str:
    return f"{_SECRET_PREFIX}{base64.b64encode(bytes(key)).decode()}\n"


def _write(path: Path, flags: int, text: str) -> None:
    try:
        with open(os.open(path, os.O_WRONLY | flags, 0o600), "w") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
    except FileExistsError:
        raise SetupError(f"{path} exists, and a key is never overwritten") from None
    except OSError as error:
        raise SetupError(f"cannot write {path}: {error.strerror}") from None


def _replace(path: Path, text: str) -> None:
    """Replace a key file atomically, keeping the owner and mode that let its process read it."""
    path = path.resolve()
    draft, status = path.with_name(f".{path.name}.{os.getpid()}"), path.stat()
    _write(draft, os.O_CREAT | os.O_EXCL, text)
    try:
        os.chown(draft, status.st_uid, status.st_gid)
        draft.chmod(status.st_mode)
        draft.replace(path)
    except OSError as error:
        draft.unlink()
        raise SetupError(f"cannot replace {path}: {error.strerror}") from None


def read_key(path: Path) -> PrivateKey:
    """Return the newest secret key of a key file."""
    return parse_keys(read_text(path, "key"), path)[-1]


def parse_keys(text: str, path: Path) -> list[PrivateKey]:
    """Return the secret keys in the text of the key file at `path`, the oldest first."""
    lines = text.split()
    try:
        if lines and all(line.startswith(_SECRET_PREFIX) for line in lines):
            encoded = (line.removeprefix(_SECRET_PREFIX) for line in lines)
            return [PrivateKey(base64.b64decode(one, validate=True)) for one in encoded]
    except (ValueError, TypeError):
        pass
    raise SetupError(f"{path} is not a secret key from `safemargin keygen`")


class Identity:
    """One party's name, secret keys and registry.

    `update` replaces the keys and the registry when their files change. So read `registry` anew
    for each decision, and take a `snapshot` for work that must see one registry throughout.
    """

    def __init__(
        self, name: str, keys: PrivateKey | Sequence[PrivateKey], registry: Registry
    ) -> None:
        self.name = name
        self.update([keys] if isinstance(keys, PrivateKey) else keys, registry)

    def update(self, keys: Sequence[PrivateKey], registry: Registry) -> None:
        """Use these keys and this registry, or raise a SetupError if they do not belong together.

        The party writes with the first of the keys that the registry lists. It also reads with the
        later ones, but not with earlier ones: those are revoked, and may have been stolen.
        """
        if self.name not in registry.parties:
            raise SetupError(
                f"the registry has no operator {self.name!r}; add the table "
                f"[operators.{self.name}] to this copy of it"
            )
        held = {public_text(key): key for key in keys}
        listed = [key for key in held if key in registry.parties[self.name].public_keys]
        if not listed:
            raise SetupError(
                f"the key does not match the public key of {display_name(self.name)} in the "
                f"registry; its public key is {' or '.join(held)}"
            )
        self.registry, self.writing_key = registry, listed[0]
        usable = dropwhile(lambda public: public not in listed, held)
        self.secret_keys = {public: held[public] for public in usable}
        self._boxes: dict[tuple[str, str], Box] = {}

    def snapshot(self) -> Self:
        """Return a copy that later updates leave alone."""
        return copy.copy(self)

    def box(self, own_key: str, other_key: str) -> Box:
        """Return the NaCl box between one of our keys and another party's, by their public keys."""
        if (pair := (own_key, other_key)) not in self._boxes:
            other = PublicKey(base64.b64decode(other_key))
            self._boxes[pair] = Box(self.secret_keys[own_key], other)
        return self._boxes[pair]
