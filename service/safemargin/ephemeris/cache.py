"""Lists a fleet's ephemeris files by their headers, and keeps only those in use in memory."""

import math
import threading
from collections import OrderedDict
from collections.abc import Callable, Collection
from dataclasses import dataclass
from pathlib import Path
from weakref import WeakKeyDictionary

from safemargin.cdm.limits import MIB
from safemargin.ephemeris.earth import EarthOrientation
from safemargin.ephemeris.model import BadEphemeris, Ephemeris, Header
from safemargin.ephemeris.naming import Owner, owner_of
from safemargin.ephemeris.neighbours import Waypoint, flies_near, waypoints_of
from safemargin.ephemeris.reader import legible_header, read_ephemeris, read_header

HELD_BYTES = 16 * MIB  # three days at 60 s take 1 MB


@dataclass(eq=False)
class Listing:
    """Describes one ephemeris file, as it was when its header was read."""

    path: str
    header: Header
    owner: Owner
    spans_ns: tuple[tuple[int, int], ...] | None = None  # None until the file is read whole
    has_covariance: bool = True
    cut_at_ns: float = math.inf  # where the file ends, if that is before its stated stop
    neighbours: frozenset[str] = frozenset()  # the paths of the files read so far that fly near it

    @property
    def is_bad(self) -> bool:
        """Return True if the file was read and refused."""
        return self.spans_ns == ()

    def should_cover(self, tai_ns: int) -> bool:
        """Return True if this file could cover the time, were it undamaged."""
        is_within = any(start <= tai_ns <= end for start, end in self.spans_ns or ())
        return is_within or self.is_bad or tai_ns > self.cut_at_ns


def listing_of(path: str, known: Collection[str]) -> Listing | None:
    """List a file by its header. Return None if it is no ephemeris, or raise BadEphemeris."""
    if (header := read_header(path)) is None:
        return None
    return Listing(path, header, _owner(path, header, known))


def damaged_listing(path: str, known: Collection[str]) -> Listing:
    """List a file whose header was refused, so that an older one does not pass for the newest."""
    header = legible_header(path)
    return Listing(path, header, _owner(path, header, known), ())


def _owner(path: str, header: Header, known: Collection[str]) -> Owner:
    return owner_of(header.object_ids, Path(path).absolute(), known, header.packed_name)


class EphemerisCache:
    """Reads ephemerides on demand, and drops the least recently used beyond HELD_BYTES.

    `on_first_read` is called once for each file, with the file's fault if it has one.
    """

    def __init__(
        self,
        earth: EarthOrientation,
        on_first_read: Callable[[Listing, BadEphemeris | None], None] = lambda *_: None,
    ) -> None:
        self.earth, self._on_first_read = earth, on_first_read
        self.neighbour_pairs = 0  # This count only grows, so it shows when more have been found.
        self._waypoints: WeakKeyDictionary[Listing, list[Waypoint]] = WeakKeyDictionary()
        self._held: OrderedDict[Listing, Ephemeris] = OrderedDict()  # the last used comes last
        self._lock = threading.Lock()

    def check(self, listing: Listing) -> None:
        """Read the file if that was never done, so that a fault shows before it matters."""
        with self._lock:
            if listing.spans_ns is None:
                self._read(listing)

    def covering(self, listing: Listing, tai_ns: int) -> Ephemeris | None:
        """Return the file's content if it is sound and covers this time, or else None."""
        if listing.spans_ns is not None and not any(a <= tai_ns <= b for a, b in listing.spans_ns):
            return None
        ephemeris = self.whole(listing)
        return ephemeris if ephemeris and ephemeris.segment_at(tai_ns) else None

    def whole(self, listing: Listing) -> Ephemeris | None:
        """Return the file's content, or None if it is faulty or is being replaced."""
        with self._lock:
            if not (ephemeris := self._held.pop(listing, None) or self._read(listing)):
                return None
            self._held[listing] = ephemeris
            while len(self._held) > 1 and self._held_bytes() > HELD_BYTES:
                self._held.popitem(last=False)
            return ephemeris

    def _held_bytes(self) -> int:
        return sum(ephemeris.size_bytes for ephemeris in self._held.values())

    def _read(self, listing: Listing) -> Ephemeris | None:
        """Read a file whole, and record in its listing what it covers."""
        is_first = listing.spans_ns is None
        try:
            ephemeris = read_ephemeris(listing.path)
        except BadEphemeris as fault:
            if is_first:  # otherwise the file is being replaced, and will be listed anew
                listing.spans_ns = ()
                self._on_first_read(listing, fault)
            return None
        if is_first:
            self._find_neighbours(listing, ephemeris)
        listing.spans_ns = tuple(part.usable_ns for part in ephemeris.segments)
        listing.has_covariance = any(len(part.covariances) for part in ephemeris.segments)
        if ephemeris.segments[-1].ends_early:
            listing.cut_at_ns = ephemeris.segments[-1].usable_ns[1]
        if is_first:
            self._on_first_read(listing, None)
        return ephemeris if ephemeris.header.object_ids == listing.header.object_ids else None

    def _find_neighbours(self, listing: Listing, ephemeris: Ephemeris) -> None:
        """Pair a file that has just been read with each earlier one that flies near it."""
        for other, waypoints in self._waypoints.items():
            if flies_near(ephemeris, waypoints, self.earth):
                listing.neighbours |= {other.path}
                other.neighbours |= {listing.path}
                self.neighbour_pairs += 1
        self._waypoints[listing] = waypoints_of(ephemeris)
