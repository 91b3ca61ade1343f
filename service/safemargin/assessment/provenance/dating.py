"""Judges whether a CDM's creation date can be believed, and which of two CDMs is the newer."""

from datetime import datetime, timedelta

CLOCK_SKEW = timedelta(minutes=10)  # how far a provider's clock may run ahead of ours
# No clock is this far ahead. Such CDMs come from a simulation, and their dates still order them.
SIMULATED = timedelta(days=30)
# A date this long before TCA is a placeholder, such as 1970-01-01.
_NO_DATE = timedelta(days=20 * 365)
_LONG_AFTER_TCA = timedelta(days=7)


class Dating:
    """A CDM's creation date, judged against the time at which the CDM reached us.

    The date is sound if it is not ahead of that time, and simulated if it is months ahead along
    with the TCA. Any other CDM is misdated: it has no date, or one that cannot be true.
    """

    def __init__(self, created: datetime | None, arrived: datetime, tca: datetime) -> None:
        if created and tca - created > _NO_DATE:
            created = None
        self.created, self.arrived = created, arrived
        self.is_sound = created is not None and created - arrived <= CLOCK_SKEW
        self.is_simulated = (
            created is not None
            and created - arrived > SIMULATED
            and created - tca < _LONG_AFTER_TCA
        )
        self.is_misdated = not (self.is_sound or self.is_simulated)

    def is_surely_after(self, other: "Dating") -> bool:
        """Return True only if this CDM was certainly made after the other one."""
        if self.created is None or self.is_misdated:
            return False
        if other.created is None or not other.is_sound:
            if self.is_sound:  # The other was made before it arrived, whatever its date says.
                return min(self.created, self.arrived) > other.arrived
            return other.is_simulated and self._is_dated_after(other)
        if self.is_simulated:
            return other.created - self.arrived > SIMULATED and self._is_dated_after(other)
        # If this CDM was already here when the other was made, its later date is a fast clock's.
        return self._is_dated_after(other) and not self.arrived < other.created <= other.arrived

    def _is_dated_after(self, other: "Dating") -> bool:
        return bool(self.created and other.created and self.created > other.created)
