"""`assess --ephemeris`: what an agent does alone, with no broker and nothing kept secret."""

import logging
import os
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from pathlib import Path

from msgspec.structs import replace

from safemargin.assessment import Policy, Report, assess_batch, flags
from safemargin.assessment.model import LEVELS
from safemargin.assessment.verdict import rests_on_the_curve
from safemargin.cdm import Cdm, PackedCdm, Reading, Rejection
from safemargin.cdm.message import Cause
from safemargin.ephemeris.cache import EphemerisCache, Listing, damaged_listing, listing_of
from safemargin.ephemeris.earth import EarthOrientation
from safemargin.ephemeris.model import BadEphemeris
from safemargin.ephemeris.naming import EPHEMERIS_NAME, owner_of
from safemargin.private.agent.cases import CaseBuilder
from safemargin.private.agent.folder import stamps_in
from safemargin.private.agent.records import OwnRecord, OwnRecords, RecordSettings
from safemargin.text import printable

log = logging.getLogger(__name__)

_BATCH_SIZE = 256


class OwnOrbits:
    """A file that is named itself is the plan to check: it is real, and goes before a folder's."""

    def __init__(self, paths: Sequence[Path], settings: RecordSettings) -> None:
        self._settings, self._earth = settings, EarthOrientation(settings.earth_orientation)
        self._rejections: list[Rejection] = []
        self._ephemeris_cache = EphemerisCache(self._on_first_read)
        self._listings: list[Listing] = []
        self._named: list[OwnRecord] = []
        self._in_folders: list[OwnRecord] = []
        for path in paths:
            (self._in_folders if path.is_dir() else self._named).extend(self._records_in(path))
        self._matched: set[str] = set()
        self._used: set[str] = set()

    def assess(self, readings: Iterable[Reading], policy: Policy) -> Iterator[Report | Rejection]:
        """A rejection for each bad ephemeris, and then one result for each reading."""
        yield from self._rejections
        outcomes = (reading.outcome for reading in readings)
        while batch := list(islice(outcomes, _BATCH_SIZE)):
            reports = iter(self._reports([c for c in batch if isinstance(c, PackedCdm)], policy))
            yield from (item if isinstance(item, Rejection) else next(reports) for item in batch)
        named = {record.file for record in self._named}
        for path in (listing.path for listing in self._listings if not listing.is_bad):
            if path not in self._matched:
                log.warning("%s matches no object of these CDMs.", printable(path))
            elif path in named and path not in self._used:
                log.warning(
                    "%s was not used: it covers no TCA, or another is newer.", printable(path)
                )

    def _records_for(self, cdms: Sequence[PackedCdm]) -> list[OwnRecords]:
        """An agent tells a designator from a name's other numbers by its registry; we, by these."""
        firsts = {cdm.designators[0] for cdm in cdms}
        both = firsts | {cdm.designators[1] for cdm in cdms}
        for listing in self._listings:
            ids, path = listing.header.object_ids, Path(listing.path).absolute()
            owners = [owner_of(ids, path, known) for known in (firsts, both)]
            listing.owner = next((owner for owner in owners if owner.number), owners[0])
        groups = self._named, self._in_folders
        return [
            OwnRecords(own, self._settings, self._ephemeris_cache, self._earth) for own in groups
        ]

    def _reports(self, cdms: list[PackedCdm], policy: Policy) -> list[Report]:
        reports, records = assess_batch(cdms, policy).reports, self._records_for(cdms)
        own = {
            place: found
            for place, cdm in enumerate(cdms)
            # States that contradict their own CDM are no base for another's.
            if (found := self._own(Cdm.unpack(cdm), records))
            and flags.INCONSISTENT_MISS_DISTANCE.name not in reports[place].flags
        }
        precise = assess_batch([cdm.pack() for cdm, _ in own.values()], policy).reports
        for (place, (_, doubts)), report in zip(own.items(), precise, strict=True):
            reports[place] = _held(report, reports[place], doubts)
        return reports

    def _own(self, public: Cdm, groups: Sequence[OwnRecords]) -> tuple[Cdm, tuple[str, ...]] | None:
        """The CDM with our orbits in it, and the doubts. None if neither object is ours."""
        draft, names, has_gap = CaseBuilder(public, self._earth), {}, False
        for side, body in enumerate(public.objects):
            if not (able := [records for records in groups if records.ephemeris_files_of(body)]):
                continue
            self._matched.update(*(records.ephemeris_files_of(body) for records in able))
            if choice := able[0].choose(public, side):
                draft.put_own(side, choice)
                self._used.add(choice.file)
                names[side] = os.path.basename(choice.file)
            else:
                has_gap = True
        gap = (flags.EPHEMERIS_GAP.name,) * has_gap
        if not names:
            return (public, gap) if gap else None
        case = draft.alone()
        bodies = tuple(
            body.model_copy(update={"ephemeris_name": names.get(side, body.ephemeris_name)})
            for side, body in enumerate(case.precise.objects)
        )
        # The stated Pc rests on the public states.
        precise = case.precise.model_copy(update={"objects": bodies, "pc_stated": None})
        return precise, (*case.flags, *gap)

    def _records_in(self, path: Path) -> Iterator[OwnRecord]:
        files = [str(path)]
        if path.is_dir():
            by_age = sorted(stamps_in(path), key=lambda item: item[::-1])
            files = [file for file, _ in by_age if not file.endswith(os.sep)]
        if not files:
            self._reject(str(path), BadEphemeris("the folder is empty"))
        for file in files:
            try:
                listing = listing_of(file, ())
                if not listing:
                    raise BadEphemeris("it is not an OEM or a Modified ITC ephemeris")
            except BadEphemeris as fault:
                self._reject(file, fault)
                if path.is_dir() and not EPHEMERIS_NAME.search(file):
                    continue
                listing = damaged_listing(file, ())
            self._ephemeris_cache.check(listing)
            is_what_if = path.is_dir() and self._settings.is_what_if(os.path.relpath(file, path))
            if is_what_if:
                log.warning("%s is a what-if; name the file itself to check it.", printable(file))
            self._listings.append(listing)
            yield OwnRecord(listing, file, is_what_if)

    def _on_first_read(self, listing: Listing, fault: BadEphemeris | None) -> None:
        if fault:
            self._reject(listing.path, fault)

    def _reject(self, path: str, fault: BadEphemeris) -> None:
        source = os.fsencode(path).decode(errors="replace")
        cause: Cause = "unreadable" if fault.line is None else "malformed"
        self._rejections.append(Rejection(error=str(fault), source=source, cause=cause))


def _held(report: Report, public: Report, doubts: tuple[str, ...]) -> Report:
    """With a doubt, a result is never clear and never kinder than the public one."""
    if not doubts:
        # Straight lines that are in doubt do not refute what the curve found.
        is_in_doubt = flags.named(*report.flags) & flags.STRAIGHT_LINE_DOUBTS and not report.curved
        is_lower = LEVELS.index(public.level) < LEVELS.index(report.level)
        if is_in_doubt and is_lower and rests_on_the_curve(public.reasons):
            return replace(report, level=public.level, reasons=["public_level", *report.reasons])
        return report
    raised = flags.names_of(flags.named(*report.flags, *doubts))
    level, reasons = report.level, report.reasons
    if level in ("watch", "clear"):
        level, reasons = "watch", [*reasons, *doubts]
    if LEVELS.index(public.level) < LEVELS.index(level):
        level, reasons = public.level, ["public_level", *doubts]
    return replace(report, level=level, reasons=reasons, flags=raised)
