"""Tags the CDMs of trajectories that may not be flown, and sends them again if they prove real.

Such a CDM is called a what-if. The tracker does not let it decide against a real one.
"""

import asyncio
import logging
import time
from collections.abc import AsyncIterator, Callable, Mapping, Sequence
from datetime import UTC, datetime
from enum import IntEnum, auto
from functools import cache
from typing import Any, NamedTuple

from safemargin.assessment import Policy, assess_all
from safemargin.assessment.model import SAME_CONJUNCTION
from safemargin.cdm import Rejection, read_record
from safemargin.feeds.cursors import Cursor, CursorChanges, KeptCdm
from safemargin.feeds.provider import CdmPage, CdmPages, FeedError, OutgoingCdm
from safemargin.feeds.records import tca_if_keepable
from safemargin.stream.publish import fingerprint

log = logging.getLogger(__name__)

# A look-up that fails for fewer polls than this is waited for, so that a blip pages nobody.
_PATIENCE_POLLS = 3
_MAX_PENDING = 5000
_PENDING = "what-if/"


class TrajectoryStatus(IntEnum):
    """Says whether a trajectory will be flown. A CDM has the highest status of its trajectories."""

    REAL = auto()
    UNLISTED = auto()  # The provider has no list for this account, so it counts as real.
    UNVERIFIED = auto()  # The look-up failed, or its answer was ambiguous.
    CANDIDATE = auto()  # It may yet be adopted.
    HYPOTHETICAL = auto()


TrajectoryStatuses = AsyncIterator[tuple[str, TrajectoryStatus]]
LookUp = Callable[[set[str]], TrajectoryStatuses]  # A name that it omits is unverified.


class FetchedCdm(NamedTuple):
    """A CDM with the names of its trajectories, which have not been looked up yet."""

    raw: bytes
    trajectories: tuple[str, ...]
    stated: TrajectoryStatus = TrajectoryStatus.REAL  # as the provider stated beside the CDM
    metadata: Mapping[str, Any] = {}  # It is passed on to the `OutgoingCdm`.


class FetchedPage(NamedTuple):
    """A page of CDMs whose what-ifs are not tagged yet."""

    cdms: Sequence[FetchedCdm]
    changes: CursorChanges
    errors: Sequence[FeedError] = ()


class PendingWhatIf(KeptCdm):
    """A CDM that was sent as a what-if and may prove real. A provider gives each CDM only once."""

    trajectories: tuple[str, ...] = ()
    metadata: Mapping[str, Any] = {}
    kept_at: float = 0


class WhatIfTagger:
    """Tags one provider's what-ifs, and decides how to go on when their look-up fails."""

    def __init__(self) -> None:
        self._failed_polls = 0  # how many polls in a row had a failed look-up
        self._error: FeedError | None = None  # the failure of this poll's look-up

    async def tagged(
        self, pages: AsyncIterator[FetchedPage], cursor: Cursor, look_up: LookUp
    ) -> CdmPages:
        """Yield one poll's pages with what-ifs tagged, and then earlier ones that proved real."""
        self._error = None
        async for page in pages:
            statuses = await self._statuses(page.cdms, look_up)
            yield await asyncio.to_thread(_first_copies, page.cdms, statuses)
            # The position is stored last, so that no crash leaves it past a lost pending CDM.
            yield CdmPage(changes=page.changes, errors=page.errors)

        kept = await asyncio.to_thread(cursor.under, _PENDING, PendingWhatIf)
        awaited = _still_awaited(kept)
        yield CdmPage(changes=dict.fromkeys(kept.keys() - awaited.keys()))
        statuses = await self._statuses(list(awaited.values()), look_up)
        yield await asyncio.to_thread(_second_copies, awaited, statuses)
        if error := self._error:
            problem = f"what-ifs cannot be told from real CDMs, so no level is lowered: {error}"
            yield CdmPage(errors=[FeedError(error.cause, problem)])
        else:
            self._failed_polls = 0

    async def _statuses(
        self, cdms: Sequence[FetchedCdm], look_up: LookUp
    ) -> list[TrajectoryStatus]:
        """Return each CDM's status.

        A failed look-up raises in the first polls. If it keeps failing, its CDMs are unverified.
        """
        names, found = {name for cdm in cdms for name in cdm.trajectories}, {}
        if names and not self._error:
            try:
                async for name, status in look_up(names):
                    found[name] = status
            except FeedError as error:
                self._failed_polls, self._error = self._failed_polls + 1, error
                if error.wait_s or self._failed_polls < _PATIENCE_POLLS:
                    raise
        unverified = TrajectoryStatus.UNVERIFIED
        return [
            max([cdm.stated, *(found.get(name, unverified) for name in cdm.trajectories)])
            for cdm in cdms
        ]


def _first_copies(cdms: Sequence[FetchedCdm], statuses: Sequence[TrajectoryStatus]) -> CdmPage:
    """Return a page of new CDMs, and store the what-ifs among them that may prove real."""
    deliveries, changes = [], {}
    for cdm, status in zip(cdms, statuses, strict=True):
        is_what_if = status is not TrajectoryStatus.UNLISTED and not _counts_as_real(cdm, status)
        deliveries.append(OutgoingCdm(cdm.raw, is_what_if, metadata=cdm.metadata))
        if is_what_if and status is not TrajectoryStatus.HYPOTHETICAL and (kept := _to_keep(cdm)):
            changes[_PENDING + fingerprint(cdm.raw + " ".join(cdm.trajectories).encode())] = kept
    return CdmPage(deliveries, changes)


def _second_copies(awaited: dict[str, FetchedCdm], statuses: Sequence[TrajectoryStatus]) -> CdmPage:
    """Return a page of the pending CDMs that now count as real, and forget the settled ones."""
    deliveries, settled = [], []
    for (name, cdm), status in zip(awaited.items(), statuses, strict=True):
        if is_due := _counts_as_real(cdm, status):
            deliveries.append(OutgoingCdm(cdm.raw, metadata=cdm.metadata))
        if is_due or status is TrajectoryStatus.HYPOTHETICAL:
            settled.append(name)
    return CdmPage(deliveries, dict.fromkeys(settled))


def _counts_as_real(cdm: FetchedCdm, status: TrajectoryStatus) -> bool:
    """Return True if a CDM counts as real.

    A false alarm is the lesser harm, so an unverified CDM is real unless it could lower a level.
    """
    return status is TrajectoryStatus.REAL or (
        status is TrajectoryStatus.UNVERIFIED and _only_raises(cdm.raw)
    )


def _only_raises(raw: bytes) -> bool:
    """Return True if the CDM is a concern, unknown or rejected, and so cannot end a concern."""
    try:
        results = list(assess_all(read_record(raw, "the feed"), _policy()))
    except Exception:  # One CDM must not hold up the others.
        log.exception("An unverified CDM could not be assessed, so it counts as a what-if.")
        return False
    return all(isinstance(r, Rejection) or r.level in ("concern", "unknown") for r in results)


@cache
def _policy() -> Policy:
    try:
        return Policy()
    except (ValueError, OSError):
        log.warning("The verdict's settings cannot be read, so the feed uses their defaults.")
        return Policy.exactly()


def _to_keep(cdm: FetchedCdm) -> PendingWhatIf | None:
    """Return the record that keeps a what-if pending, or None if it need not or cannot be kept."""
    tca = tca_if_keepable(cdm.raw)
    if not (tca and cdm.trajectories) or _is_over(tca):
        return None
    return PendingWhatIf(
        raw=cdm.raw,
        trajectories=cdm.trajectories,
        metadata=cdm.metadata,
        kept_at=time.time(),
        tca=tca,
    )


def _is_over(tca: datetime) -> bool:
    return tca < datetime.now(UTC) - SAME_CONJUNCTION


def _still_awaited(kept: dict[str, PendingWhatIf]) -> dict[str, FetchedCdm]:
    """Return the pending CDMs whose TCA is ahead, in the order in which they were sent.

    If there are too many, the oldest are dropped, as the least likely to be adopted now.
    """
    ahead = sorted((cdm.kept_at, name) for name, cdm in kept.items() if not _is_over(cdm.tca))
    if (excess := len(ahead) - _MAX_PENDING) > 0:
        log.warning("Too many CDMs may yet prove real, so the oldest %d stay what-ifs.", excess)
    return {
        name: FetchedCdm(kept[name].raw, kept[name].trajectories, metadata=kept[name].metadata)
        for _, name in ahead[-_MAX_PENDING:]
    }
