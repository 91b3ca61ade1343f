"""Gets the CDM file of each row in Starlink's list, with a request of its own if need be."""

import time
from collections.abc import Sequence
from urllib.parse import quote

import msgspec

from safemargin.feeds.cursors import Cursor, CursorRecord
from safemargin.feeds.provider import FeedError
from safemargin.feeds.starlink.api import Row, StarlinkApi
from safemargin.feeds.starlink.trajectories import status_of
from safemargin.feeds.what_ifs import FetchedCdm, FetchedPage

_MAX_MISSING, _RETRY_FOR_S = 1000, 86_400
_TRAJECTORIES = ("trajectory1_id", "trajectory2_id")
_STORED_KEYS = (
    *("id", "event_id", "creation_time", "probability_of_collision"),
    *("object1_id", "object2_id", "trajectory1_source", "trajectory2_source"),
    *("upload_type", "screened_status", *_TRAJECTORIES),
)


class MissingFiles(CursorRecord):
    """Lists the rows whose files could not be fetched, each with the time of its first failure."""

    rows: tuple[tuple[float, Row], ...] = ()


async def files_of(api: StarlinkApi, rows: Sequence[Row], cursor: Cursor) -> FetchedPage:
    """Return the CDMs of these rows, and note the files to ask for again.

    A row without a file is sent in the file's place, so that it shows on the rejected topic.
    """
    cdms, missing = [], list(cursor.get("missing", MissingFiles).rows)
    for row in rows:
        file = await _file(api, row)
        if isinstance(file, FeedError):
            missing.append((time.time(), _to_store(row)))
        cdms.append(_fetched(row, file if isinstance(file, bytes) else msgspec.json.encode(row)))
    return FetchedPage(
        cdms, {"missing": MissingFiles(rows=tuple(missing[-_MAX_MISSING:]))} if missing else {}
    )


async def missing_files(api: StarlinkApi, cursor: Cursor) -> FetchedPage:
    """Ask again for the files that could not be fetched in the last day.

    This stops at the first failure, to spare a provider in trouble. That row then goes last.
    """
    oldest = time.time() - _RETRY_FOR_S
    waiting = [
        (since, row) for since, row in cursor.get("missing", MissingFiles).rows if since > oldest
    ]
    cdms, errors = [], list[FeedError]()
    while waiting and not errors:
        since, row = waiting.pop(0)
        file = await _file(api, row)
        if isinstance(file, FeedError):
            waiting.append((since, row))
            errors.append(FeedError(file.cause, f"a CDM's file is still missing: {file}"))
        elif file:
            cdms.append(_fetched(row, file))
    return FetchedPage(
        cdms, {"missing": MissingFiles(rows=tuple(waiting)) if waiting else None}, errors
    )


async def _file(api: StarlinkApi, row: Row) -> bytes | FeedError | None:
    """Return a row's file, an error if it may yet come, or None if Starlink has none for us."""
    if isinstance(file := row.get("file"), str) and file.strip():
        return file.encode()
    if not row.get("id"):
        return None
    try:
        reply = await api.get(f"v1/cdm/{quote(str(row['id']), '')}", format="kvn")
    except FeedError as error:
        if error.wait_s:  # The provider wants no further request for now.
            raise
        return error
    return reply.content if reply.is_success and reply.content.strip() else None


def _fetched(row: Row, raw: bytes) -> FetchedCdm:
    trajectories = tuple(str(row[key]) for key in _TRAJECTORIES if row.get(key))
    return FetchedCdm(raw, trajectories, status_of(row), _to_store(row))


def _to_store(row: Row) -> Row:
    """Return the part of a row that is needed after its CDM has been sent."""
    return {key: row[key] for key in _STORED_KEYS if key in row}
