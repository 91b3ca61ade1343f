"""Reads and writes the users file, which says who may act on the board.

The file holds only the SHA-256 hash of each user's token. A token is 256 random bits, so unlike a
password it cannot be guessed from its hash, and needs neither a salt nor a slow hash function.
"""

import fcntl
import hashlib
import hmac
import json
import logging
import os
import re
import secrets
import tempfile
import tomllib
from contextlib import suppress
from pathlib import Path

from safemargin.errors import SetupError

log = logging.getLogger(__name__)

VERSION = 1
_NAME = re.compile(r"\w([\w .@'-]{0,62}[\w.])?")
_HASH = re.compile(r"sha256:[0-9a-f]{64}")
_HEADING = "# Written by `safemargin adduser`. To remove a user, delete that user's line.\n"


class Users:
    """Tells which user a token belongs to, by the file as it is at that moment."""

    def __init__(self, file: Path) -> None:
        """Raise `SetupError` if the file cannot be used, so that this is noticed at the start."""
        self._file = file
        self._problem: str | None = None
        _read(file)

    def name_of(self, token: str | bytes) -> str | None:
        """Return the name of the token's owner, or None. The comparison takes constant time.

        The file is small, so it is read for every check. While it is damaged or missing, no token
        is accepted, since the failed edit may have been meant to remove someone.
        """
        try:
            hashes, self._problem = _read(self._file), None
        except SetupError as error:
            if self._problem != str(error):
                log.error("No user can log in: %s.", error)
            hashes, self._problem = {}, str(error)
        offered = _hash(token.encode(errors="replace") if isinstance(token, str) else token)
        owners = [name for name, known in hashes.items() if hmac.compare_digest(known, offered)]
        return owners[0] if owners else None


def add_user(file: Path, name: str, *, replace: bool = False) -> str:
    """Add a user to the file, which is created if need be, and return the user's new token."""
    check_name(name)
    token, file = f"sm_{secrets.token_hex(32)}", file.resolve()
    try:
        folder = os.open(file.parent, os.O_RDONLY)
        try:
            fcntl.flock(folder, fcntl.LOCK_EX)  # Two runs at once would each drop the other's user.
            hashes = _read(file) if file.exists() and file.stat().st_size else {}
            if name in hashes and not replace:
                raise SetupError(f"{name} is already in {file}; --replace gives them a new token")
            _write(file, hashes | {name: _hash(token.encode())})
            os.fsync(folder)
        finally:
            os.close(folder)
    except OSError as error:
        raise SetupError(f"cannot write {file}: {error.strerror}") from None
    return token


def check_name(name: str) -> None:
    """Raise `SetupError` unless the name is safe to show in logs, pages and reports."""
    if not _NAME.fullmatch(name):
        raise SetupError(
            f"{name!r} cannot be a user's name: use up to 64 letters and digits, "
            "with spaces or . @ ' - _ between them"
        )


def _hash(token: bytes) -> str:
    return f"sha256:{hashlib.sha256(token).hexdigest()}"


def _read(file: Path) -> dict[str, str]:
    """Return the hash of each user's token, by name."""
    try:
        content = tomllib.loads(file.read_text("utf-8-sig"))
    except OSError as error:
        raise SetupError(f"cannot read the users file {file}: {error.strerror}") from None
    except ValueError as error:
        raise SetupError(f"{file} is not a users file: {error}") from None
    version, hashes = content.get("version"), content.get("users")
    if isinstance(version, int) and version > VERSION:
        raise SetupError(f"{file} has version {version}, which needs a later safemargin")
    if version != VERSION or not isinstance(hashes, dict):
        raise SetupError(f"{file} is not a users file; `safemargin adduser` writes one")
    for name, known in hashes.items():
        if not (_NAME.fullmatch(name) and _HASH.fullmatch(str(known))):
            raise SetupError(
                f"{file}: the line of {name!r} is not as `safemargin adduser` writes it"
            )
    return hashes


def _write(file: Path, hashes: dict[str, str]) -> None:
    """Replace the file in one step, with one that only its owner can read."""
    lines = [f'{json.dumps(name, ensure_ascii=False)} = "{hashes[name]}"\n' for name in hashes]
    descriptor, draft = tempfile.mkstemp(dir=file.parent, prefix=f".{file.name}.")  # mode 600
    try:
        with open(descriptor, "w", encoding="utf-8") as output:
            if os.geteuid() == 0 and file.exists():  # After sudo, the tracker must still read it.
                os.fchown(descriptor, file.stat().st_uid, file.stat().st_gid)
            output.writelines([_HEADING, f"version = {VERSION}\n\n[users]\n", *lines])
            output.flush()
            os.fsync(descriptor)
        os.replace(draft, file)
    finally:
        with suppress(FileNotFoundError):
            os.unlink(draft)
