"""Notices when Starlink withdraws a CDM, and sends that CDM again marked as withdrawn.

When newer trajectories take a pass out of the screening volume, Starlink makes no new CDM. The old
one only loses `is_active`, as it also does when a newer CDM replaces it. A withdrawal ends a
concern, so it is sent only if a complete list shows the CDM inactive and without a successor.
"""

import asyncio
import logging
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta

from safemargin.feeds.cursors import Cursor, CursorChanges, KeptCdm
from safemargin.feeds.provider import CdmPage, CdmPages, FeedError, OutgoingCdm
from safemargin.feeds.records import tca_if_keepable
from safemargin.feeds.starlink.api import Row, StarlinkApi, creation_time
from safemargin.feeds.starlink.sources import source_tag, state_sources
from safemargin.stream.publish import fingerprint

log = logging.getLogger(__name__)

_PREFIX = "watched/"
_MAX_WATCHED = 5000
# A CDM may also become inactive because its TCA has come. This allows for clocks that differ.
_TCA_MARGIN = timedelta(minutes=5)


class WatchedCdm(KeptCdm):
    """A CDM that was sent as real, with its row. Its withdrawal repeats its bytes."""

    row: Row = {}  # noqa: RUF012 (pydantic copies it)

    def is_ahead(self) -> bool:
        return self.tca > datetime.now(UTC) + _TCA_MARGIN


def to_watch(cdms: Sequence[OutgoingCdm]) -> CursorChanges:
    """Return the cursor records that start watching those of these CDMs that could be withdrawn."""
    changes = {}
    for cdm in cdms:
        row = dict(cdm.metadata)
        if cdm.is_hypothetical or not (row.get("id") and row.get("event_id")):
            continue
        if tca := tca_if_keepable(cdm.raw):
            name = _PREFIX + fingerprint(str(row["id"]).encode())
            changes[name] = WatchedCdm(raw=cdm.raw, row=row, tca=tca)
    return {name: cdm for name, cdm in changes.items() if cdm.is_ahead()}


async def withdrawals(api: StarlinkApi, operator_id: str, cursor: Cursor) -> CdmPages:
    """Yield the watched CDMs that Starlink has withdrawn. A failed check withdraws nothing."""
    watched = await asyncio.to_thread(cursor.under, _PREFIX, WatchedCdm)
    try:
        ahead = {name: cdm for name, cdm in watched.items() if cdm.is_ahead()}
        page = await _check(api, operator_id, ahead) if ahead else CdmPage()
    except FeedError as error:
        if error.wait_s:  # The provider wants no further request for now.
            raise
        problem = f"withdrawn CDMs cannot be noticed, so their concerns stay: {error}"
        page = CdmPage(errors=[FeedError(error.cause, problem)])
    yield page
    yield CdmPage(changes=dict.fromkeys(_to_forget(watched, cursor)))


async def _check(api: StarlinkApi, operator_id: str, watched: dict[str, WatchedCdm]) -> CdmPage:
    """Return the withdrawals, and stop watching the CDMs that are withdrawn or replaced.

    The short list of active CDMs settles most. The full list is read only for the rest.
    """
    active = await api.whole_list("v2/cdm", operator1_id=operator_id, only_active="true")
    active = [row for row in active if row.get("is_active") is not False]
    active_ids, active_series = {str(row.get("id")) for row in active}, set(map(_series, active))
    absent = {name: cdm for name, cdm in watched.items() if str(cdm.row["id"]) not in active_ids}
    settled = [name for name, cdm in absent.items() if _series(cdm.row) in active_series]
    unexplained = {name: cdm for name, cdm in absent.items() if name not in settled}
    withdrawn = []
    if unexplained:
        since = _since_filter([cdm.row for cdm in unexplained.values()])
        rows = await api.whole_list("v2/cdm", operator1_id=operator_id, **since)
        listed = {str(row.get("id")): row for row in rows}
        newest = {_series(row): row for row in rows}  # The list is in the order of creation.
        active_series = {_series(row) for row in rows if row.get("is_active") is not False}
        for name, cdm in unexplained.items():
            row = listed.get(str(cdm.row["id"]))
            if row is None or row.get("is_active") is not False:
                continue
            settled.append(name)
            series = _series(cdm.row)
            if newest.get(series) is row and series not in active_series and cdm.is_ahead():
                log.info("Starlink has withdrawn the CDM %r.", row["id"])
                tag = source_tag(cdm.row)
                withdrawn.append(OutgoingCdm(cdm.raw, source_tag=tag, is_withdrawn=True))
    return CdmPage(withdrawn, dict.fromkeys(settled))


def _series(row: Row) -> tuple[str, ...]:
    """Return the event and the sources of a CDM. A newer CDM with the same ones replaces it."""
    return str(row.get("event_id")), *sorted(state_sources(row))


def _since_filter(rows: Sequence[Row]) -> dict[str, str]:
    """Return the filter that starts a list just before the oldest of these rows."""
    times = [created for row in rows if (created := creation_time(row))]
    if len(times) < len(rows):
        return {}
    return {"min_creation_time": f"{min(times) - timedelta(seconds=1):%Y-%m-%dT%H:%M:%SZ}"}


def _to_forget(watched: dict[str, WatchedCdm], cursor: Cursor) -> set[str]:
    """Return the CDMs whose TCA has come and, if too many remain, those with the lowest Pc."""

    def stated_pc(name: str) -> float:
        pc = watched[name].row.get("probability_of_collision")
        return pc if isinstance(pc, int | float) else 1.0

    stored = watched.keys() & set(cursor)
    ahead = sorted((name for name in stored if watched[name].is_ahead()), key=stated_pc)
    if (excess := len(ahead) - _MAX_WATCHED) > 0:
        log.warning("Too many CDMs are active, so %d are not watched for withdrawal.", excess)
    return stored - set(ahead[-_MAX_WATCHED:])
