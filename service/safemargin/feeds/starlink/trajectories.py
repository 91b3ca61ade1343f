"""Looks up which of an operator's trajectories at Starlink are what-ifs.

A CDM's row names its trajectories, but only the list of trajectories says if they will be flown.
"""

from safemargin.feeds import http
from safemargin.feeds.provider import FeedError
from safemargin.feeds.starlink.api import Row, StarlinkApi, TokenTooOld
from safemargin.feeds.what_ifs import TrajectoryStatus, TrajectoryStatuses

_TENTATIVE = {
    "hypothetical": TrajectoryStatus.HYPOTHETICAL,
    "candidate": TrajectoryStatus.CANDIDATE,
}


def status_of(row: Row) -> TrajectoryStatus:
    """Return a trajectory's status. A candidate is flown only once it has become definitive."""
    if row.get("screened_status") == "candidate_to_definitive":
        return TrajectoryStatus.REAL
    return _TENTATIVE.get(str(row.get("upload_type")), TrajectoryStatus.REAL)


class _TrajectoryList:
    """Holds the ids of one upload type that will not be flown, as far as its list was read."""

    def __init__(self, upload_type: str) -> None:
        self._upload_type = upload_type
        self._token: str | None = None
        self.ids: set[str] = set()

    async def read_on(self, api: StarlinkApi, operator_id: str) -> bool:
        """Read the list to its end. Return False if this account has no such list."""
        filters = {"upload_type": self._upload_type, "operator_id": operator_id}
        while True:
            token = self._token
            try:
                reply = await api.get("v1/trajectory", token, **filters)
            except TokenTooOld:
                reply = await api.get("v1/trajectory", token := None, **filters)
            if http.is_refusal(reply):
                if token:  # The list exists, since it gave this token. So it is read afresh.
                    self._token = None
                    problem = f"the list of trajectories gave HTTP {reply.status_code} to its token"
                    raise FeedError("status", problem)
                http.warn_of_no_what_ifs("trajectories", reply.status_code)
                return False
            listing = api.listing(reply, token)
            for row in listing.rows:
                note = self.ids.discard if status_of(row) is TrajectoryStatus.REAL else self.ids.add
                note(str(row.get("id")))
            self._token = listing.token
            if listing.is_last(token):
                return True


class Trajectories:
    """Follows the lists of hypothetical and candidate trajectories from poll to poll."""

    def __init__(self) -> None:
        self._hypothetical = _TrajectoryList("hypothetical")
        self._candidates = _TrajectoryList("candidate")

    async def statuses(
        self, api: StarlinkApi, operator_id: str, names: set[str]
    ) -> TrajectoryStatuses:
        """Yield the status of each trajectory whose id is in `names`."""
        for name in names & self._hypothetical.ids:  # These hold even if the list fails now.
            yield name, TrajectoryStatus.HYPOTHETICAL
        candidates = self._candidates
        if names & candidates.ids:
            # A token brings only later uploads, so an adoption shows only from the list's start.
            candidates = _TrajectoryList("candidate")
        lists = (self._hypothetical, candidates)
        is_listed = all([await one.read_on(api, operator_id) for one in lists])
        if is_listed:
            self._candidates = candidates
        for name in names:
            if name in self._hypothetical.ids:
                yield name, TrajectoryStatus.HYPOTHETICAL
            elif name in self._candidates.ids:
                yield name, TrajectoryStatus.CANDIDATE
            else:
                yield name, TrajectoryStatus.REAL if is_listed else TrajectoryStatus.UNLISTED
