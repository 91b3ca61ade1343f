"""Runs `assess --ephemeris`: what a lone agent does, with no broker and nothing kept secret."""

import logging
import os
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from datetime import timedelta
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from msgspec.structs import replace

from safemargin.assessment import Policy, Report, assess_batch, flags
from safemargin.cdm import Cdm, CdmObject, PackedCdm, ReadResult, Rejection
from safemargin.cdm.message import Cause, normal_designator
from safemargin.ephemeris.cache import EphemerisCache, Listing, damaged_listing, listing_of
from safemargin.ephemeris.earth import EarthOrientation
from safemargin.ephemeris.model import BadEphemeris, Ephemeris
from safemargin.ephemeris.naming import EPHEMERIS_NAME, Owner, normal_international, owner_of
from safemargin.ephemeris.reader import NOT_AN_EPHEMERIS
from safemargin.ephemeris.times import tai_ns_of
from safemargin.private import checks
from safemargin.private.agent.cases import CaseBuilder
from safemargin.private.agent.folder import UNDATED, could_be_a_note, stamps_in
from safemargin.private.agent.records import OwnRecord, OwnRecords, RecordSettings, is_anonymous
from safemargin.private.agent.rivals import RivalCheck
from safemargin.text import printable

log = logging.getLogger(__name__)

_BATCH_SIZE = 256
_NAME_IT = "say whose it is with --ephemeris DESIGNATOR=PATH"


class OwnResult(NamedTuple):
    """The outcome of one CDM, once the operator's own orbits have been put into it."""

    cdm: PackedCdm  # with the own data, at its own closest approach; the public CDM if none served
    report: Report
    failed: tuple[str, ...]  # the flags of the checks that failed
    ephemerides: dict[str, Ephemeris]  # those that were used, by designator


class _OwnCdm(NamedTuple):
    """A CDM with own orbits in it, before it is assessed."""

    cdm: Cdm
    failed: tuple[str, ...]
    ephemerides: dict[str, Ephemeris]
    state_difference_m: float | None = None


@dataclass
class _Argument:
    """One value of `--ephemeris`, and the files that it stands for."""

    path: Path
    owner: Owner | None  # as the user gave it
    files: dict[Listing, OwnRecord] = field(default_factory=dict)
    notes: set[Listing] = field(default_factory=set)  # unreadable, and perhaps no ephemerides

    @classmethod
    def parse(cls, text: str | Path) -> "_Argument":
        """Read PATH or DESIGNATOR=PATH. A path that exists may have an equals sign in it."""
        designator, _, path = str(text).partition("=")
        if not (designator and path) or os.sep in designator or os.path.lexists(text):
            return cls(Path(text), None)
        international = normal_international(designator)
        number = None if international else normal_designator(designator)
        return cls(Path(path).expanduser(), Owner(number, international))


class OwnOrbits:
    """Assesses CDMs with the ephemerides that `--ephemeris` names in place of the public orbits.

    A file that is named itself is the plan to check: it counts as real, and goes before any in a
    folder. `after_burn` declares a burn before TCA in every file.
    """

    def __init__(
        self, arguments: Sequence[str | Path], settings: RecordSettings, after_burn: bool = False
    ) -> None:
        self._settings, self._after_burn = settings, after_burn
        earth = EarthOrientation(settings.earth_orientation)
        self._ephemeris_cache = EphemerisCache(earth, self._on_first_read)
        self._rejected: dict[str, Rejection] = {}  # by path
        self._arguments = [_Argument.parse(text) for text in arguments]
        for argument in self._arguments:
            self._list_files(argument)
        # The rest depends on the CDMs, and is set by `_match`.
        self._groups: list[OwnRecords] = []  # the named files, and then those in folders
        self._unused: list[Listing] = []  # named, and matched to an object, but serving no CDM
        self._has_unmatched = False

    @property
    def rejections(self) -> list[Rejection]:
        """The files that are unreadable and, once `results` was called, those that serve no CDM."""
        return list(self._rejected.values())

    def assess(
        self, readings: Iterable[ReadResult], policy: Policy
    ) -> Iterator[Report | Rejection]:
        """Yield a rejection for each ephemeris at fault, and then one result for each reading.

        All CDMs are read first, since no result stands until each file is known to serve one.
        """
        outcomes = [reading.outcome for reading in readings]
        results = self.results([one for one in outcomes if isinstance(one, PackedCdm)], policy)
        yield from self.rejections
        for outcome in outcomes:
            yield outcome if isinstance(outcome, Rejection) else next(results).report

    def results(self, cdms: Sequence[PackedCdm], policy: Policy) -> Iterator[OwnResult]:
        """Match the files to these CDMs, and return an iterator over the result of each CDM."""
        self._match(cdms)
        return (
            result
            for start in range(0, len(cdms), _BATCH_SIZE)
            for result in self._assess_batch(cdms[start : start + _BATCH_SIZE], policy)
        )

    def _match(self, cdms: Sequence[PackedCdm]) -> None:
        """Settle whose each file is, and reject each argument that serves none of the CDMs."""
        self._identify_owners(cdms)
        named = [one for one in self._arguments if not one.path.is_dir()]
        folders = [one for one in self._arguments if one.path.is_dir()]
        self._groups = [
            OwnRecords(
                (record for argument in group for record in argument.files.values()),
                self._settings,
                self._ephemeris_cache,
            )
            for group in (named, folders)
        ]
        matched, unused = set[str](), {str(argument.path) for argument in named}
        pairs: dict[tuple[str, str], list[PackedCdm]] = defaultdict(list)
        for packed in cdms:
            pairs[packed.designators].append(packed)
            cdm = Cdm.unpack(packed)
            for side, body in enumerate(cdm.objects):
                matched.update(one.file for own in self._groups for one in own.ephemerides_of(body))
                if unused and (choice := self._groups[0].choose(cdm, side)):
                    unused.discard(choice.file)

        self._unused, self._has_unmatched = [], False
        for argument in self._arguments:
            path = str(argument.path)
            if matched.isdisjoint(listing.path for listing in argument.files):
                self._reject_unmatched(path)
            elif path in unused:
                self._unused += argument.files
                self._reject(path, BadEphemeris("it covers no TCA, or a newer file was used"))
            for listing, record in argument.files.items():
                if listing.path in matched or listing.path == path or record.is_what_if:
                    continue
                if is_anonymous(listing) and listing not in argument.notes:
                    self._reject_unmatched(listing.path)
                elif not argument.owner and (flown := self._object_flown(listing, pairs.values())):
                    self._has_unmatched = True
                    problem = f"it names another object, but flies the orbit of {flown}"
                    self._reject(listing.path, BadEphemeris(f"{problem}; {_NAME_IT}"))
                elif not listing.is_bad:  # A fleet's folder has files of other satellites.
                    log.warning("%s matches no object of these CDMs.", printable(listing.path))

    def _object_flown(self, listing: Listing, pairs: Iterable[list[PackedCdm]]) -> str | None:
        """Return the CDMs' object whose orbit is in a file that names none of them, if any.

        That is the mark of a mistyped catalogue number. An object that has as new a file of its own
        is passed over, since the two satellites may only fly close together.
        """
        records, created = self._groups[1], listing.header.created
        for cdms in pairs:
            covered = (cdm for cdm in cdms if listing.should_cover(tai_ns_of(cdm.tca)))
            for cdm in map(Cdm.unpack, islice(covered, 1)):  # One CDM of a pair is enough.
                for side, body in enumerate(cdm.objects):
                    if RivalCheck(self._ephemeris_cache, cdm, side).is_near_at_tca(listing):
                        choice = self._groups[0].choose(cdm, side) or records.choose(cdm, side)
                        own_date = choice and choice.provenance.created
                        if not (own_date and created and own_date >= created):
                            return printable(body.designator)
        return None

    def _identify_owners(self, cdms: Sequence[PackedCdm]) -> None:
        """Tell each file's designator from the other numbers in its name, by those in the CDMs."""
        firsts = {cdm.designators[0] for cdm in cdms}
        both = firsts | {cdm.designators[1] for cdm in cdms}
        for argument in self._arguments:
            for listing in argument.files:
                ids, path = listing.header.object_ids, Path(listing.path).absolute()
                owners = [
                    owner_of(ids, path, known, listing.header.packed_name)
                    for known in (firsts, both)
                ]
                likeliest = next((owner for owner in owners if owner.number), owners[0])
                listing.owner = argument.owner or likeliest

    def _assess_batch(self, cdms: Sequence[PackedCdm], policy: Policy) -> list[OwnResult]:
        publics = assess_batch(cdms, policy).reports
        results = [OwnResult(cdm, one, (), {}) for cdm, one in zip(cdms, publics, strict=True)]
        owns = {
            place: own
            for place, cdm in enumerate(cdms)
            # States that contradict their own CDM are no base for an ephemeris.
            if flags.INCONSISTENT_MISS_DISTANCE.name not in publics[place].flags
            and (own := self._with_own_orbits(Cdm.unpack(cdm)))
        }
        packed = [own.cdm.pack() for own in owns.values()]
        reports = assess_batch(packed, policy).reports
        for (place, own), cdm, report in zip(owns.items(), packed, reports, strict=True):
            limited = _limited(report, own, publics[place])
            results[place] = OwnResult(cdm, limited, own.failed, own.ephemerides)
        return results

    def _with_own_orbits(self, public: Cdm) -> _OwnCdm | None:
        """Put the own orbits into a CDM. Return None if no file has any bearing on it."""
        builder, names, has_gap = CaseBuilder(public, self._groups[0]), {}, self._has_unmatched
        for side, body in enumerate(public.objects):
            has_gap |= any(_could_serve(listing, body, public) for listing in self._unused)
            group = next((one for one in self._groups if one.ephemerides_of(body)), None)
            if group is None:
                continue
            if not (choice := group.choose(public, side)):
                has_gap = True
                continue
            if self._after_burn:
                burn = public.tca - timedelta(seconds=1)
                provenance = choice.provenance._replace(burns=[burn], may_omit_burns=True)
                choice = choice._replace(provenance=provenance)
            builder.put_own(side, choice)
            names[side] = os.path.basename(choice.file)
        gap = (flags.EPHEMERIS_GAP.name,) * has_gap
        if not names:
            return _OwnCdm(public, gap, {}) if gap else None
        case = builder.alone()
        bodies = tuple(
            body.model_copy(update={"ephemeris_name": names.get(side, body.ephemeris_name)})
            for side, body in enumerate(case.precise.objects)
        )
        # The stated Pc rests on the public states, so it does not carry over.
        precise = case.precise.model_copy(update={"objects": bodies, "pc_stated": None})
        used = {bodies[side].designator: one for side, one in builder.ephemerides.items()}
        return _OwnCdm(precise, (*case.flags, *gap), used, case.state_difference_m)

    def _list_files(self, argument: _Argument) -> None:
        """Read each file of an argument, the oldest first, and reject those that are unreadable."""
        path, files = argument.path, [str(argument.path)]
        if path.is_dir():
            by_age = sorted(stamps_in(path), key=lambda item: item[::-1])
            files = [file for file, _ in by_age if not file.endswith(os.sep)]
        if not files:
            self._reject(str(path), BadEphemeris("the folder is empty"))
        for file in files:
            try:
                listing = listing_of(file, ())
            except BadEphemeris as fault:
                self._reject(file, fault)
                listing = damaged_listing(file, ())
            if not listing:
                self._reject(file, BadEphemeris(NOT_AN_EPHEMERIS))
                if path.is_dir() and not EPHEMERIS_NAME.search(file):
                    continue
                listing = damaged_listing(file, ())
                if could_be_a_note(file):
                    argument.notes.add(listing)
            self._ephemeris_cache.check(listing)
            name = os.path.relpath(file, path)
            is_what_if = path.is_dir() and self._settings.is_what_if_file(name, listing.header)
            if is_what_if:
                log.warning("%s is a what-if; name the file itself to check it.", printable(file))
            if not (listing.header.created or listing.is_bad):
                log.warning("%s %s", printable(file), UNDATED)
            argument.files[listing] = OwnRecord(listing, file, is_what_if)

    def _on_first_read(self, listing: Listing, fault: BadEphemeris | None) -> None:
        if fault:
            self._reject(listing.path, fault)

    def _reject_unmatched(self, path: str) -> None:
        """Reject a path that may have been meant for any object, so that no result is `clear`."""
        self._has_unmatched = True
        self._reject(path, BadEphemeris(f"it matches no object of these CDMs; {_NAME_IT}"))

    def _reject(self, path: str, fault: BadEphemeris) -> None:
        """Record why a path cannot be used. Its first fault is the one that is shown."""
        source = os.fsencode(path).decode(errors="replace")
        cause: Cause = "unreadable" if fault.line is None else "malformed"
        self._rejected.setdefault(path, Rejection(error=str(fault), source=source, cause=cause))


def _could_serve(listing: Listing, body: CdmObject, cdm: Cdm) -> bool:
    """Return True if a file is this object's, and covers the TCA or would if it were sound."""
    return listing.owner.is_of(body) and listing.should_cover(tai_ns_of(cdm.tca))


def _limited(report: Report, own: _OwnCdm, public: Report) -> Report:
    """Give the assessment of an own orbit its flags, and the level that the checks allow."""
    raised = flags.named(*report.flags, *own.failed)
    # An agent would lack the proof that Pc is negligible here, and the two must agree.
    unproven = flags.PC_NOT_RULED_OUT if "pc" in report.reasons else 0
    level, reasons = checks.limit_verdict(
        (report.level, report.reasons), raised | unproven, report.curved is not None, public
    )
    return replace(
        report,
        level=level,
        reasons=reasons,
        flags=flags.names_of(raised),
        state_difference_m=own.state_difference_m,
        miss_rtn_m=None,
    )
