"""Decides when a part that has ended is started again, and when that is worth a page."""

from typing import NamedTuple

FIRST_PAUSE_S, LONGEST_PAUSE_S = 1.0, 60.0
STABLE_S = 30.0  # A part has recovered once it has run this long, or `fault_after_s` if longer.
SETUP_ERROR = 2  # A command exits with this status when only the user can put things right.


class RestartDecision(NamedTuple):
    pause_s: float | None  # None means that the part stays stopped.
    should_page: bool


class RestartPolicy:
    """Follows one part's exits. It keeps no clock and starts no process, so a test can drive it."""

    def __init__(self, fault_after_s: float) -> None:
        self.stable_s = max(STABLE_S, fault_after_s)
        self._fault_after_s = fault_after_s
        self._failing_since_s: float | None = None
        self._pause_s, self._is_paged = FIRST_PAUSE_S, False

    def on_exit(self, status: int, now_s: float) -> RestartDecision:
        """Decide what follows an exit. A part that keeps failing is paged only once."""
        if status == SETUP_ERROR:  # Trying a wrong password again could lock the account.
            return RestartDecision(None, should_page=True)
        if self._failing_since_s is None:
            self._failing_since_s = now_s
        pause_s, self._pause_s = self._pause_s, min(2 * self._pause_s, LONGEST_PAUSE_S)
        is_overdue = now_s + pause_s - self._failing_since_s >= self._fault_after_s
        should_page = is_overdue and not self._is_paged
        self._is_paged |= should_page
        return RestartDecision(pause_s, should_page)

    def on_stable(self) -> None:
        """Note that the part has run for `stable_s`, so that its next exit is a new outage."""
        self._failing_since_s, self._pause_s, self._is_paged = None, FIRST_PAUSE_S, False
