"""Chooses which of an operator's records, ephemerides or own CDMs, speaks for a public CDM."""

import logging
import re
from collections import defaultdict
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta
from pathlib import PurePath
from typing import NamedTuple

from pydantic import FilePath

from safemargin.assessment.model import SAME_CONJUNCTION, pair_of
from safemargin.assessment.provenance.dating import CLOCK_SKEW
from safemargin.assessment.provenance.what_if import WhatIfSettings
from safemargin.cdm import Cdm, CdmObject, Rejection
from safemargin.ephemeris.cache import EphemerisCache, Listing
from safemargin.ephemeris.earth import EarthOrientation
from safemargin.ephemeris.model import Ephemeris, Header
from safemargin.ephemeris.naming import normal_international
from safemargin.ephemeris.times import tai_ns_of
from safemargin.private import checks
from safemargin.private.agent.rivals import RivalCheck
from safemargin.text import printable

log = logging.getLogger(__name__)

_UNMATCHED = ""  # the key of the files that match none of the operator's objects
_PRIVATE_ID_DIGITS = 3  # A number this short is taken for an operator's own id.
_MISLABELLED = (
    "%s names another object, but continues the orbit in %s, which therefore cannot lower a level. "
    "Correct the name, or add a newer file of that object."
)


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
    arrival: int = 0  # its place in the order of arrival, which `OwnRecords` sets

    @property
    def listing(self) -> Listing | None:
        return self.content if isinstance(self.content, Listing) else None

    @property
    def created(self) -> datetime | None:
        content = self.content
        return content.header.created if isinstance(content, Listing) else content.created

    def is_newer_than(self, other: "OwnRecord") -> bool:
        """Compare two records by their dates or, if one has none, by their order of arrival."""
        if self.created and other.created:
            return self.created > other.created
        return self.arrival > other.arrival


class ChosenRecord(NamedTuple):
    """The record that speaks for one object of a public CDM."""

    content: Cdm | Ephemeris
    file: str
    provenance: checks.Provenance
    is_stale: bool  # by dates alone
    is_contradicted: bool = False  # by the states in a newer file


class OwnRecords:
    """An index of an operator's records, which are given in the order of their arrival."""

    def __init__(
        self,
        records: Iterable[OwnRecord] = (),
        settings: RecordSettings | None = None,
        cache: EphemerisCache | None = None,
    ) -> None:
        self.settings = settings or RecordSettings.exactly()
        self.cache = cache or EphemerisCache(EarthOrientation())
        self._records = [record._replace(arrival=place) for place, record in enumerate(records)]
        self._by_name: dict[str, list[OwnRecord]] = defaultdict(list)
        for record in self._records:
            for name in _index_keys(record):
                self._by_name[name].append(record)
        self._real_ephemerides = {  # by path
            record.listing.path: (record, record.listing)
            for record in self._records
            if record.listing and not record.is_what_if
        }
        self._warned_of: set[str] = set()

    def __len__(self) -> int:
        return sum(not (_is_bad(record) or record.is_unmatched) for record in self._records)

    def ephemerides_of(self, body: CdmObject) -> list[OwnRecord]:
        """List the ephemeris files of this object, whatever times they cover."""
        names = body.designator, normal_international(body.international_designator) or ""
        return [one for one in self._named(names) if one.listing and one.listing.owner.is_of(body)]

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
                self.cache.check(content)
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
        records = self._cdms_of(public)
        if not cdms_only:
            records += [*self.ephemerides_of(body), *self._named([_UNMATCHED])]
        records = [one for one in records if self._is_for(one, body)]
        records.sort(key=lambda one: one.arrival, reverse=True)
        dates = {one.arrival: one.created for one in records if one.created}
        dated = [one for one in records if one.created and one.created <= horizon]
        dated.sort(key=lambda one: dates[one.arrival], reverse=True)
        undated = [one for one in records if not one.created or one.created > horizon]

        for used in dated:
            if not (content := self._opened(used, public.tca)):
                continue
            # A record that is not soundly dated may be newer, if it arrived later.
            newer = [one for one in dated if one.is_newer_than(used)]
            newer += [one for one in undated if one.arrival > used.arrival]
            is_stale = not checks.is_fresh(dates[used.arrival], public, self.settings) or any(
                self._should_have_served(one, public.tca) for one in newer
            )
            # Copying a folder can change the order of arrival, so any undated file may object.
            rivals = newer + [one for one in undated if self._opened(one, public.tca)]
            check = RivalCheck(self.cache, public, side)
            is_contradicted = not is_stale and (
                _any_contradicts(rivals, content, check)
                or self._has_mislabelled_successor(used, content, body, check)
            )
            follows = any(_is_named_by(body, one) for one in dated if not one.is_newer_than(used))
            provenance = checks.Provenance(used.created, _burns_of(content), follows)
            return ChosenRecord(content, used.file, provenance, is_stale, is_contradicted)
        for used in undated:
            if content := self._opened(used, public.tca):
                provenance = checks.Provenance(None, _burns_of(content), _is_named_by(body, used))
                return ChosenRecord(content, used.file, provenance, is_stale=True)
        return None

    def _named(self, names: Iterable[str]) -> list[OwnRecord]:
        """List the records that are indexed under any of these names, the last to arrive first."""
        found = {one.arrival for name in names for one in self._by_name.get(name, ())}
        return [self._records[place] for place in sorted(found, reverse=True)]

    def _cdms_of(self, public: Cdm) -> list[OwnRecord]:
        """List the own CDMs that are about the same pass as the public one."""
        return [
            record
            for record in self._named([_pair(public)])
            if not isinstance(cdm := record.content, Listing)
            and cdm.tca
            and abs(cdm.tca - public.tca) <= SAME_CONJUNCTION
        ]

    def _is_for(self, record: OwnRecord, body: CdmObject) -> bool:
        """Return True if the record is of the trajectory that the CDM is about.

        A what-if and a real orbit never stand in for each other, nor do two what-ifs.
        """
        is_what_if, content = self.settings.is_what_if, record.content
        bodies = content.objects if isinstance(content, Cdm) else ()
        if body.ephemeris_name and is_what_if(body.ephemeris_name):
            return _is_named_by(body, record)
        return not (record.is_what_if or any(is_what_if(b.ephemeris_name) for b in bodies))

    def _opened(self, record: OwnRecord, tca: datetime) -> Cdm | Ephemeris | None:
        """Return a record's content if it is sound, is matched to an object and covers the TCA."""
        if isinstance(record.content, Rejection) or record.is_unmatched:
            return None
        if isinstance(record.content, Cdm):
            return record.content
        return self.cache.covering(record.content, tai_ns_of(tca))

    def _should_have_served(self, newer: OwnRecord, tca: datetime) -> bool:
        """Return True if a newer record might have been used, were it sound, dated and named."""
        if not (listing := newer.listing):
            return True
        if newer.is_unmatched and not is_anonymous(listing):
            return False
        self.cache.check(listing)
        return listing.should_cover(tai_ns_of(tca))

    def _has_mislabelled_successor(
        self, used: OwnRecord, content: Cdm | Ephemeris, body: CdmObject, check: RivalCheck
    ) -> bool:
        """Return True if a newer file under another object's name continues the used orbit."""
        if used.is_what_if or not used.listing or isinstance(content, Cdm):
            return False
        for record, listing in self._real_ephemerides.values():
            if listing.spans_ns is None and record.is_newer_than(used):
                self.cache.check(listing)  # Reading a file finds its neighbours.
        for path in used.listing.neighbours & self._real_ephemerides.keys():
            record, listing = self._real_ephemerides[path]
            if listing.owner.is_of(body) or not record.is_newer_than(used):
                continue
            # Any file that is newer than ours may be mislabelled too, so it vouches for nothing.
            of_its_name = [
                one.listing
                for one in self._named(listing.owner.names)
                if one.listing and not (one.is_what_if or one.is_newer_than(used))
            ]
            if check.is_mislabelled(listing, content, of_its_name, self.settings.max_state_sigmas):
                if path not in self._warned_of:
                    self._warned_of.add(path)
                    log.warning(_MISLABELLED, printable(path), printable(used.listing.path))
                return True
        return False


def _any_contradicts(rivals: list[OwnRecord], used: Cdm | Ephemeris, check: RivalCheck) -> bool:
    return any(
        check.is_near_at_tca(listing) if one.is_unmatched else check.contradicts(listing, used)
        for one in rivals
        if (listing := one.listing)
    )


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
