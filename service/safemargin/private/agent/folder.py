"""Keeps an agent's records in step with its `--data` folder, reading each file when it changes."""

import hashlib
import logging
import math
import os
import re
import stat
import threading
import time
from collections import defaultdict
from collections.abc import Collection, Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from safemargin.cdm import Cdm, PackedCdm, Rejection, read_paths
from safemargin.ephemeris.cache import EphemerisCache, Listing, damaged_listing, listing_of
from safemargin.ephemeris.earth import EarthOrientation
from safemargin.ephemeris.model import BadEphemeris
from safemargin.ephemeris.naming import EPHEMERIS_NAME
from safemargin.folders import walk
from safemargin.private.agent.records import OwnRecord, OwnRecords, RecordSettings, is_anonymous
from safemargin.private.protocol.news import Edition
from safemargin.text import printable

log = logging.getLogger(__name__)

# A file with one of these endings may be a note, and need not have been meant for an ephemeris.
_GENERAL_ENDING = re.compile(r"(?i)\.(?:txt|xml|kvn)$")
UNDATED = "has no date, so it can only raise a level; add a comment with CREATION_DATE = TIME."


class FileStamp(NamedTuple):
    """What the file system says of a file. If it differs, the file has changed."""

    modified_ns: int
    size: int
    changed_ns: int  # This moves even if a copy keeps its date, or only permissions change.


class _File(NamedTuple):
    """One file of the folder, and the records that were read from it."""

    stamp: FileStamp
    records: list[OwnRecord]
    is_bad: bool = False

    @property
    def listing(self) -> Listing | None:
        return self.records[0].listing if self.records else None


class DataFolder:
    """An operator's folder of ephemerides and CDMs.

    `objects` are the operator's designators. If they are replaced, every file is matched anew.
    """

    def __init__(
        self, folder: Path, objects: Collection[str] = (), settings: RecordSettings | None = None
    ) -> None:
        self._folder, self.objects = folder, frozenset(objects)
        self._objects = self.objects  # The files were last matched against these.
        self._settings = settings or RecordSettings.exactly()
        self.earth = EarthOrientation(self._settings.earth_orientation)
        self._ephemeris_cache = EphemerisCache(self.earth, _log_reading)
        self._neighbour_pairs = 0  # as many as the editions allow for
        self._files: dict[str, _File] = {}
        self._lock = threading.Lock()
        self._looked_unix_s: float | None = None
        self.records = OwnRecords()
        self.editions: dict[str, Edition] = {}  # of the real records, by their object's name
        self.changed_unix_s = 0.0  # Answers from before this time may be out of date.

    @property
    def bad_files(self) -> int:
        files = self._files.values()
        return sum(file.is_bad or bool(file.listing and file.listing.is_bad) for file in files)

    def refresh(self) -> OwnRecords:
        """Read the files that have changed, and return all records.

        Only the header of an ephemeris is read here.
        """
        with self._lock:
            now, known, stamps = time.time(), self._files, dict(stamps_in(self._folder))
            folders = [stamps.pop(path) for path in list(stamps) if path.endswith(os.sep)]
            is_first = self._looked_unix_s is None
            if has_new_objects := self._objects != self.objects:
                self._objects, known = self.objects, {}
            has_changed = stamps != {path: file.stamp for path, file in known.items()}
            if is_first or has_new_objects or has_changed:
                self._files = {
                    path: known[path]
                    if path in known and known[path].stamp == stamp
                    else self._read(path, stamp)
                    for path, stamp in sorted(stamps.items(), key=lambda item: item[::-1])
                }
                records = (record for file in self._files.values() for record in file.records)
                self.records = OwnRecords(records, self._settings, self._ephemeris_cache)
                # Each session refreshes first, so only those before the last look missed this.
                latest_ns = max((s.changed_ns for s in (*folders, *stamps.values())), default=0)
                self.changed_unix_s = self._looked_unix_s or min(latest_ns / 1e9, now)
                self._update_editions()
                log.info("Holding %d records from %d files.", len(self.records), len(stamps))
            elif self._neighbour_pairs != self._ephemeris_cache.neighbour_pairs:
                self._update_editions()
            self._looked_unix_s = now
            return self.records

    def check_some(self, seconds: float, written_by_unix_s: float = math.inf) -> None:
        """Read unread ephemerides whole, the newest first, for about this many seconds."""
        deadline = time.monotonic() + seconds
        for file in reversed(self._files.values()):
            if time.monotonic() > deadline:
                return
            if file.listing and file.stamp.changed_ns / 1e9 <= written_by_unix_s:
                self._ephemeris_cache.check(file.listing)

    def _update_editions(self) -> None:
        """Give each object a digest of the real files that bear on it, and date each change.

        A file that flies near the object bears on it whatever its name, since that may be wrong.
        One that matches no object bears on them all.
        """
        self._neighbour_pairs = self._ephemeris_cache.neighbour_pairs
        real = {
            path: file
            for path, file in self._files.items()
            if file.records and not file.records[0].is_what_if
        }
        paths: dict[str, set[str]] = defaultdict(set)
        unmatched = {path for path, file in real.items() if file.records[0].is_unmatched}
        for path in real.keys() - unmatched:
            listing = real[path].listing
            in_cdms = {name for record in real[path].records for name in _designators_in(record)}
            for name in listing.owner.names if listing else in_cdms & self._objects:
                paths[name] |= {path, *(listing.neighbours if listing else ())}
        editions = {}
        for name, own in paths.items():
            files = [real[path] for path in sorted((own | unmatched) & real.keys())]
            stamps = [(file.records[0].file, *file.stamp) for file in files]
            digest = hashlib.sha256(ascii(stamps).encode()).hexdigest()[:16]
            new = Edition(digest, self.changed_unix_s)
            known = self.editions.get(name, new)
            editions[name] = known if known.digest == new.digest else new
        self.editions = editions

    def _read(self, path: str, stamp: FileStamp) -> _File:
        """Read one file as an ephemeris or as CDMs, and log why if it cannot serve."""
        name = os.path.relpath(path, self._folder)
        is_what_if = self._settings.is_what_if(name)
        try:
            listing = listing_of(path, self._objects)
        except BadEphemeris as fault:
            log.warning("Skipped %s.", printable(fault.about(path)))
            return self._damaged(path, stamp, is_what_if)
        if not listing:
            cdms, rejections = _read_cdms(path)
            if not cdms and all(rejection.cause == "not_a_cdm" for rejection in rejections):
                if EPHEMERIS_NAME.search(name) or self._last_listing(path):
                    return self._damaged(path, stamp, is_what_if, could_be_a_note(path))
                return _File(stamp, [], is_bad=True)
            legible = [one for one in rejections if one.designators and one.tca]
            records = [OwnRecord(rejection, name, is_what_if) for rejection in legible]
            records += [OwnRecord(cdm, name, is_what_if) for cdm in cdms]
            return _File(stamp, records, is_bad=bool(rejections))
        is_what_if = self._settings.is_what_if_file(name, listing.header)
        number, international = listing.owner.number, listing.owner.international
        if number not in self._objects:
            if not international:
                whose = f"is of {number}, which is not ours" if number else "names none of ours"
                log.warning("%s matches no object: it %s.", printable(path), whose)
                return _File(stamp, [OwnRecord(listing, name, is_what_if, is_unmatched=True)])
            log.info("%s matches nothing until a CDM names %s.", printable(path), international)
        if is_what_if:
            log.info("%s is a what-if, so it serves only CDMs that name it.", printable(path))
        return _File(stamp, [OwnRecord(listing, name, is_what_if)])

    def _damaged(
        self, path: str, stamp: FileStamp, is_what_if: bool, may_be_note: bool = False
    ) -> _File:
        """Keep a record of an unreadable file, so that no older one passes for the newest."""
        listing = damaged_listing(path, self._objects)
        if not listing.owner.names and (last := self._last_listing(path)):
            listing.owner = last.owner
        is_ours = listing.owner.number in self._objects or listing.owner.international
        if not is_ours and (may_be_note or not is_anonymous(listing)):
            return _File(stamp, [], is_bad=True)
        name = os.path.relpath(path, self._folder)
        return _File(stamp, [OwnRecord(listing, name, is_what_if, not is_ours)], is_bad=True)

    def _last_listing(self, path: str) -> Listing | None:
        """Return what this path held at the last look, if that was an ephemeris."""
        return self._files[path].listing if path in self._files else None


def could_be_a_note(path: str) -> bool:
    """Return True if a file that is no ephemeris need not have been meant for one.

    An empty file says nothing, so it is more likely what a failed copy has left.
    """
    with suppress(OSError):
        if _GENERAL_ENDING.search(path):
            return os.path.getsize(path) > 0
    return not EPHEMERIS_NAME.search(path)


def stamps_in(folder: Path) -> Iterator[tuple[str, FileStamp]]:
    """Yield each file and folder that is not hidden. A folder's path ends with a separator."""
    for parent, names in walk(folder):
        for path in (os.path.join(parent, name) for name in ("", *names)):
            try:
                status = os.stat(path)
            except OSError:  # It was removed after it was listed.
                continue
            if stat.S_ISREG(status.st_mode) or path.endswith(os.sep):  # A pipe would block us.
                yield path, FileStamp(status.st_mtime_ns, status.st_size, status.st_ctime_ns)


def _designators_in(record: OwnRecord) -> Collection[str]:
    """List the two objects of an own CDM, even of a damaged one."""
    if isinstance(record.content, Cdm):
        return [body.designator for body in record.content.objects]
    return record.content.designators or () if isinstance(record.content, Rejection) else ()


def _log_reading(listing: Listing, fault: BadEphemeris | None) -> None:
    if fault:
        log.warning("Skipped %s.", printable(fault.about(listing.path)))
    elif listing.cut_at_ns < math.inf:
        log.warning("%s ends before it says it does; it may be cut short.", printable(listing.path))
    elif not listing.has_covariance:
        log.warning("%s has no covariance, so it can only raise a level.", printable(listing.path))
    elif not listing.header.created:
        log.warning("%s %s", printable(listing.path), UNDATED)


def _read_cdms(path: str) -> tuple[list[Cdm], list[Rejection]]:
    """Read a file's CDMs, and log where each rejected one is without quoting it."""
    cdms, rejections = [], []
    for outcome in (reading.outcome for reading in read_paths([path])):
        if isinstance(outcome, PackedCdm):
            cdms.append(Cdm.unpack(outcome))
        else:  # The error's own words may quote a covariance, so they are not logged.
            rejections.append(outcome)
            line = re.match(r"line \d+", outcome.error)
            where = printable(f"{outcome.source}, {line[0]}" if line else outcome.source)
            if outcome.cause == "not_a_cdm":
                log.warning("Skipped %s: it is not an OEM, another ephemeris or a CDM.", where)
            else:
                log.warning("Skipped %s (%s); `safemargin assess` says why.", where, outcome.cause)
    return cdms, rejections
