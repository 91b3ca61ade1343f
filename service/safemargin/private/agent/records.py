"""An operator's own records, which are ephemerides or CDMs, and which of them speaks for a CDM."""

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator
from datetime import UTC, datetime, timedelta
from pathlib import PurePath
from typing import NamedTuple

from pydantic import Field, FilePath

from safemargin.assessment.model import SAME_CONJUNCTION, pair_of
from safemargin.assessment.provenance.what_if import WhatIfSettings
from safemargin.cdm import Cdm, CdmObject, Rejection
from safemargin.ephemeris.cache import EphemerisCache, Listing
from safemargin.ephemeris.earth import EarthOrientation
from safemargin.ephemeris.model import Ephemeris
from safemargin.ephemeris.naming import normal_international
from safemargin.ephemeris.times import tai_ns_of

CLOCK_SLACK = timedelta(minutes=10)


class RecordSettings(WhatIfSettings):
    max_record_age_h: float = Field(24, gt=0, le=1e6)
    earth_orientation: FilePath | None = None


class OwnRecord(NamedTuple):
    content: Cdm | Listing | Rejection  # the last is a damaged CDM, with its pair and TCA
    file: str = ""  # from the data folder down
    is_what_if: bool = False  # by that name

    @property
    def created(self) -> datetime | None:
        content = self.content
        return content.header.created if isinstance(content, Listing) else content.created


class ChosenRecord(NamedTuple):
    content: Cdm | Ephemeris
    file: str
    is_stale: bool


class OwnRecords:
    """From records in the order in which they arrived."""

    def __init__(
        self,
        records: Iterable[OwnRecord | Cdm] = (),
        settings: RecordSettings | None = None,
        ephemeris_cache: EphemerisCache | None = None,
        earth: EarthOrientation | None = None,
    ) -> None:
        self._settings = settings or RecordSettings.exactly()
        self._ephemeris_cache, self.earth = (
            ephemeris_cache or EphemerisCache(lambda *_: None),
            earth or EarthOrientation(),
        )
        self._records = [OwnRecord(item) if isinstance(item, Cdm) else item for item in records]
        self._places: dict[str, list[int]] = defaultdict(list)
        for place, (content, *_) in enumerate(self._records):
            for name in content.owner.names if isinstance(content, Listing) else [_pair(content)]:
                self._places[name].append(place)

    def __len__(self) -> int:
        return sum(not _is_bad(record) for record in self._records)

    def ephemeris_files_of(self, body: CdmObject) -> list[str]:
        """Whatever they cover."""
        return [self._records[place].file for place in self._ephemerides_of(body)]

    def choose(self, public: Cdm, side: int, cdms_only: bool = False) -> ChosenRecord | None:
        """The newest record of this object that covers the TCA. Of equally new ones, the last.

        One that is not soundly dated serves only if there is no other. But it may be the newer
        one, so it makes stale those that came before it. So does a newer one that is damaged.
        """
        body, now = public.objects[side], datetime.now(UTC)
        most_age = timedelta(hours=self._settings.max_record_age_h)
        cdm_date = public.created or min(now, public.tca)
        # A CDM from the future is a drill's, and then our clock says nothing about a record.
        horizon = now + CLOCK_SLACK if cdm_date <= now + CLOCK_SLACK else cdm_date + most_age
        places = [*self._cdms_of(public), *(() if cdms_only else self._ephemerides_of(body))]
        dated, undated = [], []
        for place in sorted(places, reverse=True):
            if self._is_for(self._records[place], body):
                created = self._records[place].created
                if created and created <= horizon:
                    dated.append((created, place))
                else:
                    undated.append(place)
        for created, place in sorted(dated, reverse=True):
            if choice := self._opened(place, public.tca):
                newer = [at for date, at in dated if date > created]
                newer += [at for at in undated if at > place]
                is_overtaken = any(self._should_serve(at, public.tca) for at in newer)
                return choice._replace(is_stale=is_overtaken or cdm_date - created > most_age)
        return next(filter(None, (self._opened(at, public.tca) for at in undated)), None)

    def _cdms_of(self, public: Cdm) -> Iterator[int]:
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
        """A what-if and a real orbit never stand in for each other, nor do two what-ifs."""
        is_what_if, content = self._settings.is_what_if, record.content
        bodies = content.objects if isinstance(content, Cdm) else ()
        if body.ephemeris_name and is_what_if(body.ephemeris_name):
            own = [b.ephemeris_name or "" for b in bodies if b.designator == body.designator]
            return _stem(body.ephemeris_name) in map(_stem, [record.file, *own])
        return not (record.is_what_if or any(is_what_if(b.ephemeris_name) for b in bodies))

    def _opened(self, place: int, tca: datetime) -> ChosenRecord | None:
        content, file, _ = self._records[place]
        if isinstance(content, Rejection):
            return None
        found = (
            content
            if isinstance(content, Cdm)
            else self._ephemeris_cache.covering(content, tai_ns_of(tca))
        )
        return ChosenRecord(found, file, is_stale=True) if found else None

    def _should_serve(self, place: int, tca: datetime) -> bool:
        content = self._records[place].content
        if not isinstance(content, Listing):
            return True
        self._ephemeris_cache.check(content)
        return content.should_cover(tai_ns_of(tca))


def _is_bad(record: OwnRecord) -> bool:
    content = record.content
    return content.is_bad if isinstance(content, Listing) else isinstance(content, Rejection)


def _pair(cdm: Cdm | Rejection) -> str:
    if isinstance(cdm, Rejection):
        return pair_of(*cdm.designators or ("", ""))
    return pair_of(cdm.objects[0].designator, cdm.objects[1].designator)


def _stem(name: str) -> str:
    """A provider may quote a file's name without its extension."""
    return re.sub(r"(\.[a-z]{2,4})+$", "", PurePath(name).name.casefold())
