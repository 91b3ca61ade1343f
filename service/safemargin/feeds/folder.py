"""Feeds CDMs from a folder that files land in, such as an SFTP inbox. Files are only read."""

import asyncio
import hashlib
import logging
import os
import stat
import time
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote

from safemargin.cdm import read_paths
from safemargin.cdm.truncation import Completeness, completeness_of
from safemargin.errors import SetupError
from safemargin.feeds.cursors import Cursor, CursorRecord
from safemargin.feeds.provider import CdmPage, CdmPages, FeedError, OutgoingCdm, Provider, Throttle
from safemargin.feeds.schedule import PollingRules
from safemargin.feeds.settings import FeedSettings
from safemargin.folders import walk
from safemargin.stream.publish import MAX_VALUE_BYTES, sendable

log = logging.getLogger(__name__)

PAGE_CDMS = 500
# A file must be left alone this long if its ending is doubtful, or if it is cut or still open.
DOUBTFUL_S, CUT_S = 10, 300
_LONGEST_WAIT_S = 30  # A last poll waits no longer for files that keep growing.
_UNFINISHED = (".part", ".partial", ".filepart", ".tmp", ".crdownload", "~")


class FileVersion(NamedTuple):
    """The part of a file's status that changes whenever the file does."""

    size: int
    modified_ns: int
    changed_ns: int  # the ctime, which a copy cannot keep as it can the other two


class SentFile(CursorRecord):
    """Records which version of a file was sent, and which messages it held."""

    stamp: tuple[int, int] | None = None  # the size and the mtime
    changed_ns: int = 0
    messages: int = 0
    digest: str = ""  # The messages' digest lets a file that only grew send just its new ones.
    is_partial: bool = False  # A damaged part of the file could not be sent.

    def is_of(self, version: FileVersion | None) -> bool:
        """Return True if this is the version of the file that was sent."""
        return self.stamp is not None and version == FileVersion(*self.stamp, self.changed_ns)


class FileScan(NamedTuple):
    """What a first reading of a file found, before any of it is sent."""

    record: SentFile
    completeness: Completeness
    already_sent: int  # how many messages at its start were sent before it grew
    goes_whole: bool  # whether it is sent as one record, byte for byte
    errors: list[FeedError]  # one for each broken part that cannot be sent


class Folder(Provider):
    """Sends each new or changed file in a folder, once it seems to be fully written."""

    name = "folder"
    rules = PollingRules(1, 5)

    def __init__(self, settings: FeedSettings, path: Path, is_last_poll: bool = False) -> None:
        """Watch the folder at `path` for files of CDMs.

        With `is_last_poll`, a poll waits for files to settle, since no later poll will come.
        """
        if not path.is_dir():
            raise SetupError(f"there is no folder {path}")
        self._path, self._settle_s, self._is_last_poll = path, settings.feed_settle_s, is_last_poll
        self.account = quote(os.fsencode(os.path.abspath(path)), safe="")
        self._listed: set[Path] | None = None
        self._sent: dict[Path, SentFile] = {}  # This saves parsing every record at each poll.
        self._due: dict[tuple[Path, FileVersion], float] = {}  # when each unsent file is next read
        self._seen_at: dict[tuple[Path, FileVersion], float] = {}
        self._unreadable: set[Path] = set()  # the unsent files that could not be opened
        self._reported: set[Path] = set()  # all that the last poll could not read

    async def poll(self, cursor: Cursor, throttle: Throttle) -> CdmPages:
        deadline = time.monotonic() + self._settle_s + _LONGEST_WAIT_S
        while True:
            pages = self._pages(cursor)
            while page := await asyncio.to_thread(next, pages, None):
                yield page
            soon = min(deadline, time.monotonic() + max(self._settle_s, DOUBTFUL_S))
            if not self._is_last_poll or all(at > soon for at in self._due.values()):
                break
            await asyncio.sleep(min(self._settle_s / 4 + 0.01, 0.5))
        for path, _ in self._due if self._is_last_poll else ():
            if path not in self._unreadable:
                log.warning("Left %s for the next run: it seems to be still being written.", path)

    def _pages(self, cursor: Cursor) -> Iterator[CdmPage]:
        """Yield the CDMs of the files that are ready, and forget files that have been deleted."""
        files, unlisted = self._list()
        changes: dict[str, CursorRecord | None] = {}
        if not unlisted and (self._listed is None or self._listed - files.keys()):
            changes = dict.fromkeys(set(cursor) - set(map(self._name_of, files)))
        self._listed = set(files)
        self._sent = {
            path: record
            for path, version in files.items()
            if (record := self._sent.get(path) or self._record_of(path, cursor)).is_of(version)
        }
        partly_sent = [path for path, record in self._sent.items() if record.is_partial]
        cdms, errors = list[OutgoingCdm](), list[FeedError]()
        for path, scan in self._ready(files, cursor):
            for raw in _unsent(path, scan):
                cdms.append(OutgoingCdm(raw))
                if len(cdms) >= PAGE_CDMS:
                    yield CdmPage(cdms, changes)
                    cdms, changes = [], {}
            if scan.record.is_of(_version_of(path)):  # A changed file is read again.
                changes[self._name_of(path)] = scan.record
            errors += scan.errors
            if scan.errors:
                partly_sent.append(path)
        unreadable = unlisted | self._unreadable
        for path in sorted(unreadable - self._reported):
            errors.append(FeedError("file", f"cannot read {path}; it will be tried again"))
        self._reported = unreadable
        yield CdmPage(cdms, changes, errors, _problem(unreadable, partly_sent))

    def _ready(
        self, files: dict[Path, FileVersion], cursor: Cursor
    ) -> Iterator[tuple[Path, FileScan]]:
        """Yield the unsent files that have been left alone for long enough, the oldest first."""
        now = time.monotonic()
        unsent = [file for file in files.items() if file[0] not in self._sent]
        self._unreadable &= {path for path, _ in unsent}
        self._seen_at = {file: self._seen_at.get(file, now) for file in unsent}
        self._due = {file: self._due.get(file, now + self._settle_s) for file in unsent}
        due = sorted((file for file, at in self._due.items() if at <= now), key=_order_of_writing)
        open_files = _open_for_writing() if due else set()
        for path, version in due:
            scan = _scan(path, version, self._record_of(path, cursor))
            if scan is None:
                self._unreadable.add(path)
                self._due[path, version] = now + 2 * DOUBTFUL_S
                continue
            self._unreadable.discard(path)
            # A copy may keep its old date, and a server's clock may be ahead. So either age counts.
            age_s = time.time() - version.modified_ns / 1e9
            quiet_s = max(now - self._seen_at[path, version], age_s)
            if scan.completeness is Completeness.DOUBTFUL and quiet_s < DOUBTFUL_S:
                return  # Newer files wait too, since one of them may correct this one.
            if scan.completeness is Completeness.CUT and quiet_s < CUT_S:
                self._due[path, version] = now + CUT_S - quiet_s
            elif quiet_s < CUT_S and os.path.realpath(path) in open_files:
                self._due[path, version] = now + (CUT_S if self._is_last_poll else 1)
            elif _version_of(path) == version:
                del self._due[path, version]
                yield path, scan

    def _list(self) -> tuple[dict[Path, FileVersion], set[Path]]:
        """Return the files with final names, and the folders and links that cannot be read."""
        files, unlisted = {}, set()

        def on_error(error: OSError) -> None:
            if (folder := Path(error.filename)) == self._path:
                raise FeedError("file", f"cannot read {self._path}: {error.strerror}")
            is_harmless = isinstance(error, FileNotFoundError) or folder.name == "lost+found"
            if not is_harmless and self._is_wanted(folder):
                unlisted.add(folder)

        for folder, names in walk(self._path, on_error):
            for name in filter(_is_final, names) if self._is_wanted(Path(folder)) else ():
                if version := _version_of(path := Path(folder, name)):
                    files[path] = version
                elif os.path.islink(path) and not os.path.exists(path):
                    unlisted.add(path)
        return files, unlisted

    def _is_wanted(self, folder: Path) -> bool:
        """Return False inside an unfinished upload."""
        return all(map(_is_final, folder.relative_to(self._path).parts))

    def _name_of(self, path: Path) -> str:
        return "file/" + quote(os.fsencode(path.relative_to(self._path)))

    def _record_of(self, path: Path, cursor: Cursor) -> SentFile:
        return cursor.get(self._name_of(path), SentFile)


def _problem(unreadable: set[Path], partly_sent: list[Path]) -> str | None:
    """Name a file that may hold CDMs which nobody would see, so that the feed is paged."""
    if path := min(unreadable, default=None):
        return f"cannot read {path}"
    if path := min(partly_sent, default=None):
        return f"a part of {path} is damaged and was not sent; replace or remove that file"
    return None


def _is_final(name: str) -> bool:
    """Return False for a name that marks an unfinished upload or a backup."""
    return not name.lower().endswith(_UNFINISHED)


def _order_of_writing(file: tuple[Path, FileVersion]) -> tuple[int, int, Path]:
    """Return a sort key that puts the oldest file first.

    Of two CDMs with one id and date, the tracker takes the later to arrive as the correction.
    """
    path, version = file
    return version.modified_ns, version.changed_ns, path


def _version_of(path: Path) -> FileVersion | None:
    """Return the version of a regular file, or None for anything else."""
    with suppress(OSError):
        if stat.S_ISREG((status := path.stat()).st_mode):
            return FileVersion(status.st_size, status.st_mtime_ns, status.st_ctime_ns)
    return None


def _open_for_writing() -> set[str]:
    """Return the files that are open for writing, as far as Linux's /proc shows them.

    It shows those of this user's processes, or of all processes to root.
    """
    found = set()
    for process in Path("/proc").glob("[0-9]*"):
        with suppress(OSError):
            for link in (process / "fd").iterdir():
                with suppress(OSError):
                    if link.lstat().st_mode & stat.S_IWUSR:
                        found.add(os.readlink(link))
    return found


def _scan(path: Path, version: FileVersion, sent: SentFile) -> FileScan | None:
    """Read a file through without keeping its messages. Return None if it cannot be read."""
    digest, count, already_sent, errors = hashlib.sha256(), 0, 0, list[FeedError]()
    for last in read_paths([path]):
        if getattr(last.outcome, "cause", None) == "unreadable":
            return None
        if not last.raw and len(errors) < 10:
            errors.append(FeedError("file", str(last.outcome)))
        digest.update(last.raw.strip())
        count += 1
        if count == sent.messages and digest.hexdigest()[:16] == sent.digest:
            already_sent = count
    goes_whole = count == 1 and not already_sent and 0 < version.size <= MAX_VALUE_BYTES
    errors = [] if goes_whole else errors
    record = SentFile(
        stamp=(version.size, version.modified_ns),
        changed_ns=version.changed_ns,
        messages=count,
        digest=digest.hexdigest()[:16],
        is_partial=bool(errors),
    )
    return FileScan(record, completeness_of(last), already_sent, goes_whole, errors)


def _unsent(path: Path, scan: FileScan) -> Iterator[bytes]:
    """Yield the messages of a file that have not been sent yet.

    A file of one message goes as it is. So does a file with none, so that it shows as rejected.
    """
    if scan.goes_whole:
        try:
            content = path.read_bytes()
        except OSError as error:
            raise FeedError("file", f"cannot read {path}: {error.strerror}") from None
        if scan.record.is_of(_version_of(path)):
            yield content
        return
    for reading in islice(read_paths([path]), scan.already_sent, scan.record.messages):
        if getattr(reading.outcome, "cause", None) == "unreadable":
            raise FeedError("file", str(reading.outcome))
        if raw := sendable(reading):
            yield raw
