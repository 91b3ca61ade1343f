"""Compares the record that is used for a CDM with newer ephemerides, which may put it in doubt."""

from collections.abc import Iterable
from datetime import datetime, timedelta
from itertools import product

from safemargin.cdm import Cdm, CdmObject
from safemargin.ephemeris.approach import is_implausible, object_at
from safemargin.ephemeris.cache import EphemerisCache, Listing
from safemargin.ephemeris.model import Ephemeris
from safemargin.ephemeris.times import tai_ns_of, utc_of
from safemargin.private import checks

_SAME_BURN = timedelta(minutes=1)


class RivalCheck:
    """Judges by their states whether files bear on one object of one public CDM."""

    def __init__(self, cache: EphemerisCache, public: Cdm, side: int) -> None:
        self._cache, self._public, self._side = cache, public, side

    def contradicts(self, newer: Listing, used: Cdm | Ephemeris) -> bool:
        """Return True if the object's newer file, which could not serve, tells of another orbit."""
        tca = self._public.tca
        if not newer.spans_ns:
            return False
        if not (ephemeris := self._cache.whole(newer)):
            return True  # It is being replaced.
        if isinstance(used, Cdm):  # It has one time, so nothing can show that the two agree.
            return newer.spans_ns[0][0] < tai_ns_of(tca)
        for burn in ephemeris.burns:
            if burn < tca and not any(abs(burn - known) < _SAME_BURN for known in used.burns):
                return True
        for time in _common_times(ephemeris, used):
            new, old = self._object_at(ephemeris, time), self._object_at(used, time)
            if new and old and not checks.confirms(new, old):
                return True
        return False

    def is_near_at_tca(self, listing: Listing) -> bool:
        """Return True if a file that names neither object of the CDM is near this one at TCA."""
        public = self._public
        if any(map(listing.owner.is_of, public.objects)):
            return False
        body = self._object_at(self._cache.covering(listing, tai_ns_of(public.tca)), public.tca)
        return bool(body and not is_implausible(body, public.objects[self._side]))

    def is_mislabelled(
        self, newer: Listing, used: Ephemeris, of_its_name: Iterable[Listing], most_sigmas: float
    ) -> bool:
        """Return True if a file that names another object continues the orbit of the used one.

        A file belongs to the object whose earlier file it starts nearest to, in sigmas.
        `of_its_name` are the earlier files of the object that it names, the best first. If none
        reaches its start, `most_sigmas` stands in for that distance.
        """
        if not (ephemeris := self._cache.whole(newer)):
            return True  # It is being replaced.
        if not (times := _common_times(ephemeris, used)):
            return False
        start = times[0]
        new, ours = self._object_at(ephemeris, start), self._object_at(used, start)
        if not (new and ours) or is_implausible(new, ours):
            return False
        covering = (self._cache.covering(listing, tai_ns_of(start)) for listing in of_its_name)
        named = self._object_at(next(filter(None, covering), None), start)
        from_named = checks.sigmas_apart(new, named) if named else most_sigmas
        if checks.sigmas_apart(new, ours) < from_named:
            return True
        # A burn that was dropped or added since our file was written can explain any distance.
        written = used.header.created or start
        may_have_moved = any(written < burn < start for burn in (*used.burns, *ephemeris.burns))
        return may_have_moved and from_named >= most_sigmas

    def _object_at(self, ephemeris: Ephemeris | None, time: datetime) -> CdmObject | None:
        if ephemeris is None:
            return None
        return object_at(ephemeris, time, self._public, self._side, self._cache.earth)[0]


def _common_times(one: Ephemeris, other: Ephemeris) -> list[datetime]:
    """List times near the start, middle and end of each span that both ephemerides cover."""
    overlaps_ns = sorted(
        (max(a.usable_ns[0], b.usable_ns[0]), min(a.usable_ns[1], b.usable_ns[1]))
        for a, b in product(one.segments, other.segments)
    )
    return [
        utc_of(start_ns + round(share * (end_ns - start_ns)))
        for start_ns, end_ns in overlaps_ns
        if start_ns < end_ns
        for share in (0.01, 0.5, 0.99)
    ]
