"""Chooses which of an operator's records, ephemerides or own CDMs, speaks for a public CDM."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from datetime import UTC, datetime, timedelta
from itertools import product
from pathlib import PurePath
from typing import NamedTuple

from pydantic import FilePath

from safemargin.assessment.model import SAME_CONJUNCTION, pair_of
from safemargin.assessment.provenance.dating import CLOCK_SKEW
from safemargin.assessment.provenance.what_if import WhatIfSettings
from safemargin.cdm import Cdm, CdmObject, Rejection
from safemargin.ephemeris.approach import is_implausible
from safemargin.ephemeris.cache import EphemerisCache, Listing
from safemargin.ephemeris.earth import EarthOrientation
from safemargin.ephemeris.interpolation import Doubt, point_at
from safemargin.ephemeris.model import Ephemeris, Header
from safemargin.ephemeris.naming import normal_international
from safemargin.ephemeris.times import tai_ns_of, utc_of
from safemargin.private import checks

_UNMATCHED = ""  # the key of the files that match none of the operator's objects
_PRIVATE_ID_DIGITS = 3  # A number this short is taken for an operator's own id.
_SAME_BURN = timedelta(minutes=1)


class RecordSettings(WhatIfSettings, checks.CheckSettings):
    """The settings for reading and checking an operator's own data."""

    earth_orientation: FilePath | None = None

    def is_what_if_file(self, name: str, header: Header) -> bool:
        """Return True if a file is a what-if by its header, its name or the name inside its zip."""
        return header.is_candidate or self.is_what_if(name) or self.is_what_if(header.packed_name)


class OwnRecord(NamedTuple):
    """One ephemeris file or one own CDM, as it was found in the operator's folder."""

    content: Cdm | Listing | Rejection  # A rejection is a damaged CDM whose pair and TCA are known.
    file: str = ""  # the path within the data folder
    is_what_if: bool = False
    is_unmatched: bool = False  # It is an ephemeris that matches none of the operator's objects.

    @property
    def created(self) -> datetime | None:
        content = self.content
        return content.header.created if isinstance(content, Listing) else content.created


class ChosenRecord(NamedTuple):
    """The record that speaks for one object of a public CDM."""

    content: Cdm | Ephemeris
    file: str
    provenance: checks.Provenance
    is_stale: bool  # by dates alone
    is_contradicted: bool = False  # by the states in a newer file


class OwnState(NamedTuple):
    """An object's state and covariance from an ephemeris, and the doubts about reading them."""

    body: CdmObject
    doubts: tuple[Doubt, ...]


class OwnRecords:
    """An index of an operator's records, which are given in the order of their arrival."""

    def __init__(
        self,
        records: Iterable[OwnRecord | Cdm] = (),
        settings: RecordSettings | None = None,
        ephemeris_cache: EphemerisCache | None = None,
        earth: EarthOrientation | None = None,
    ) -> None:
        self.settings = settings or RecordSettings.exactly()
        self._ephemeris_cache = ephemeris_cache or EphemerisCache(lambda *_: None)
        self.earth = earth or EarthOrientation()
        self._records = [OwnRecord(item) if isinstance(item, Cdm) else item for item in records]
        self._places: dict[str, list[int]] = defaultdict(list)
        for place, record in enumerate(self._records):
            for name in _index_keys(record):
                self._places[name].append(place)

    def __len__(self) -> int:
        return sum(not (_is_bad(record) or record.is_unmatched) for record in self._records)

    def ephemeris_files_of(self, body: CdmObject) -> list[str]:
        """List the ephemeris files of this object, whatever times they cover."""
        return [self._records[place].file for place in self._ephemerides_of(body)]

    def names_with_data(self, now: datetime, must_be_fresh: bool) -> set[str]:
        """Return the designators that have a real and sound record which reaches past now.

        A fresh record is recent enough for a CDM that is made now. An own CDM counts for both of
        its objects.
        """
        names: set[str] = set()
        oldest = now - timedelta(hours=self.settings.max_record_age_h)
        for record in reversed(self._records):
            content, created = record.content, record.created
            is_fresh = created is not None and oldest <= created <= now + CLOCK_SKEW
            if record.is_what_if or (must_be_fresh and not is_fresh):
                continue
            if isinstance(content, Cdm) and content.tca > now:
                names.update(body.designator for body in content.objects)
            elif isinstance(content, Listing) and not names.issuperset(content.owner.names):
                self._ephemeris_cache.check(content)
                if any(end_ns > tai_ns_of(now) for _, end_ns in content.spans_ns or ()):
                    names.update(content.owner.names)
        return names

    def choose(self, public: Cdm, side: int, cdms_only: bool = False) -> ChosenRecord | None:
        """Return the newest record of this object that covers the TCA, or None if there is none.

        Of equally new records, the last to arrive wins. One that is not soundly dated serves only
        if there is no other, and is then stale.
        """
        body, now = public.objects[side], datetime.now(UTC)
        cdm_date, horizon = checks.latest_date_of(public), now + CLOCK_SKEW
        if cdm_date > horizon:  # The CDM is a drill's, so our clock says nothing about a record.
            horizon = cdm_date + timedelta(hours=self.settings.max_record_age_h)
        places = list(self._cdms_of(public))
        if not cdms_only:
            places += [*self._ephemerides_of(body), *self._places.get(_UNMATCHED, ())]
        dated, undated = [], []
        for place in sorted(places, reverse=True):
            if self._is_for(self._records[place], body):
                created = self._records[place].created
                if created and created <= horizon:
                    dated.append((created, place))
                else:
                    undated.append(place)
        for created, place in sorted(dated, reverse=True):
            if content := self._opened(place, public.tca):
                # A record that is not soundly dated may be newer, if it arrived later.
                newer = [self._records[at] for date, at in dated if date > created]
                newer += [self._records[at] for at in undated if at > place]
                is_stale = not checks.is_fresh(created, public, self.settings) or any(
                    self._should_have_served(record, public.tca) for record in newer
                )
                # Copying a folder can change the order of arrival, so any undated file may object.
                earlier = (at for at in undated if at < place and self._opened(at, public.tca))
                rivals = newer + [self._records[at] for at in earlier]
                is_contradicted = not is_stale and any(
                    self._contradicts(record, content, public, side) for record in rivals
                )
                as_old = [self._records[at] for date, at in dated if date <= created]
                follows = any(_is_named_by(body, record) for record in as_old)
                provenance = checks.Provenance(created, _burns_of(content), follows)
                file = self._records[place].file
                return ChosenRecord(content, file, provenance, is_stale, is_contradicted)
        for place in undated:
            if content := self._opened(place, public.tca):
                record = self._records[place]
                provenance = checks.Provenance(None, _burns_of(content), _is_named_by(body, record))
                return ChosenRecord(content, record.file, provenance, is_stale=True)
        return None

    def state_at(
        self, ephemeris: Ephemeris, time: datetime, public: Cdm, side: int
    ) -> OwnState | None:
        """Return one object of the CDM as the ephemeris has it, or None if that has no state."""
        if (point := point_at(ephemeris, time, public.frame, self.earth)) is None:
            return None
        terms = () if point.covariance_rtn is None else tuple(point.covariance_rtn.tolist())
        changes = {
            "position_m": tuple(point.position_m.tolist()),
            "inertial_velocity_m_s": tuple(point.inertial_velocity_m_s.tolist()),
            "covariance_rtn_m2": terms[:6] or None,
            "velocity_covariance_rtn": terms[6:] if any(terms[6:]) else None,
            "covariance_is_default": False,
            "drag_error_rtn_m": None,  # It describes the provider's covariance.
        }
        return OwnState(public.objects[side].model_copy(update=changes), point.doubts)

    def _cdms_of(self, public: Cdm) -> Iterator[int]:
        """Yield the places of the own CDMs that are about the same pass as the public one."""
        for place in self._places.get(_pair(public), ()):
            cdm = self._records[place].content
            tca = None if isinstance(cdm, Listing) else cdm.tca
            if tca and abs(tca - public.tca) <= SAME_CONJUNCTION:
                yield place

    def _ephemerides_of(self, body: CdmObject) -> Iterator[int]:
        names = body.designator, normal_international(body.international_designator) or ""
        for place in {place for name in names for place in self._places.get(name, ())}:
            listing = self._records[place].content
            if isinstance(listing, Listing) and listing.owner.is_of(*names):
                yield place

    def _is_for(self, record: OwnRecord, body: CdmObject) -> bool:
        """Return True if the record is of the trajectory that the CDM is about.

        A what-if and a real orbit never stand in for each other, nor do two what-ifs.
        """
        is_what_if, content = self.settings.is_what_if, record.content
        bodies = content.objects if isinstance(content, Cdm) else ()
        if body.ephemeris_name and is_what_if(body.ephemeris_name):
            return _is_named_by(body, record)
        return not (record.is_what_if or any(is_what_if(b.ephemeris_name) for b in bodies))

    def _opened(self, place: int, tca: datetime) -> Cdm | Ephemeris | None:
        """Return a record's content if it is sound, is matched to an object and covers the TCA."""
        record = self._records[place]
        if isinstance(record.content, Rejection) or record.is_unmatched:
            return None
        if isinstance(record.content, Cdm):
            return record.content
        return self._ephemeris_cache.covering(record.content, tai_ns_of(tca))

    def _should_have_served(self, newer: OwnRecord, tca: datetime) -> bool:
        """Return True if a newer record might have been used, were it sound, dated and named."""
        listing = newer.content
        if not isinstance(listing, Listing):
            return True
        if newer.is_unmatched and not is_anonymous(listing):
            return False
        self._ephemeris_cache.check(listing)
        return listing.should_cover(tai_ns_of(tca))

    def _contradicts(self, newer: OwnRecord, used: Cdm | Ephemeris, public: Cdm, side: int) -> bool:
        """Return True if a newer ephemeris, which could not serve, casts doubt on the used one."""
        listing, tca_ns = newer.content, tai_ns_of(public.tca)
        if not isinstance(listing, Listing):
            return False
        if newer.is_unmatched:
            return self._is_mislabelled(listing, public, side)
        if not (spans_ns := listing.spans_ns):
            return False
        if not (ephemeris := self._ephemeris_cache.covering(listing, spans_ns[0][0])):
            return True  # It is being replaced.
        if isinstance(used, Cdm):  # It has one time, so nothing can show that the two agree.
            return spans_ns[0][0] < tca_ns
        for burn in ephemeris.burns:
            if burn < public.tca and not any(abs(burn - b) < _SAME_BURN for b in used.burns):
                return True
        overlaps_ns = [
            (max(one[0], other[0]), min(one[1], other[1]))
            for one, other in product(spans_ns, (part.usable_ns for part in used.segments))
            if max(one[0], other[0]) < min(one[1], other[1])
        ]
        for start_ns, end_ns in overlaps_ns:
            for share in (0.01, 0.5, 0.99):
                time = utc_of(start_ns + round(share * (end_ns - start_ns)))
                new, old = (self.state_at(one, time, public, side) for one in (ephemeris, used))
                if new and old and not checks.confirms(new.body, old.body):
                    return True
        return False

    def _is_mislabelled(self, listing: Listing, public: Cdm, side: int) -> bool:
        """Return True if a file that names a third object flies this object's orbit."""
        if any(
            listing.owner.is_of(b.designator, b.international_designator) for b in public.objects
        ):
            return False
        ephemeris = self._ephemeris_cache.covering(listing, tai_ns_of(public.tca))
        state = ephemeris and self.state_at(ephemeris, public.tca, public, side)
        return bool(state and not is_implausible(state.body, public.objects[side]))


def is_anonymous(listing: Listing) -> bool:
    """Return True if a file has no catalogue's name for its object, so it could be of any."""
    number = listing.owner.number or ""
    return not listing.owner.international and len(number) <= _PRIVATE_ID_DIGITS


def _index_keys(record: OwnRecord) -> list[str]:
    if not isinstance(record.content, Listing):
        return [_pair(record.content)]
    return [_UNMATCHED] if record.is_unmatched else record.content.owner.names


def _burns_of(content: Cdm | Ephemeris) -> tuple[datetime, ...]:
    return content.burns if isinstance(content, Ephemeris) else ()


def _is_named_by(body: CdmObject, record: OwnRecord) -> bool:
    """Return True if a public CDM names this record as its object's ephemeris."""
    if not body.ephemeris_name or record.is_unmatched:
        return False
    bodies = record.content.objects if isinstance(record.content, Cdm) else ()
    own = [b.ephemeris_name or "" for b in bodies if b.designator == body.designator]
    return _stem(body.ephemeris_name) in map(_stem, [record.file, *own])


def _is_bad(record: OwnRecord) -> bool:
    content = record.content
    return content.is_bad if isinstance(content, Listing) else isinstance(content, Rejection)


def _pair(cdm: Cdm | Rejection) -> str:
    if isinstance(cdm, Rejection):
        return pair_of(*cdm.designators or ("", ""))
    return pair_of(cdm.objects[0].designator, cdm.objects[1].designator)


def _stem(name: str) -> str:
    """Reduce a file's name to what a provider may quote: no folder, extension or capitals."""
    return re.sub(r"(\.[a-z]{2,4})+$", "", PurePath(name).name.casefold())
