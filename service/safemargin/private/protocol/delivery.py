"""Records, inside a private request, to which topics its result must go and how soon.

The registry can change while a request waits, and a request is renewed for days. So the request
itself says which topics were promised a result. Only the service reads this.
"""

from pydantic import BaseModel, ConfigDict


class Audience(BaseModel):
    """Says where the operators of a CDM's objects read their alerts."""

    model_config = ConfigDict(frozen=True)

    has_common: bool = True  # One of them has no topic of its own, and so reads the common one.
    own: tuple[str, ...] = ()  # These have a topic of their own.
    unreached: tuple[str, ...] = ()  # The service may not write to the topics of these.

    @property
    def readers(self) -> set[str | None]:
        """The operators whose topics get the events. None stands for the common topic."""
        readers: set[str | None] = {name for name in self.own if name not in self.unreached}
        return readers | {None} if self.has_common else readers

    def is_outdated_by(self, present: "Audience") -> bool:
        """Return True if an operator has changed topics, or its topic can now be written."""
        return self.own != present.own or not present.readers <= self.readers


class Delivery(BaseModel):
    """Says how to publish one request's result. The default is the common topic, at once."""

    model_config = ConfigDict(frozen=True)

    audience: Audience = Audience()  # This was the audience when the request was queued.
    previous: Audience | None = None  # A renewal has this if the audience has changed.
    # A renewal with this time is published only if it raises a level, and is repeated then.
    delayed_until_unix_s: float | None = None
    changed_by: str | None = None  # This operator caused the renewal, so its own topic never waits.

    @property
    def earlier_readers(self) -> set[str | None]:
        """The readers that may hold an earlier result for this CDM, or the promise of one."""
        return self.audience.readers | (self.previous or self.audience).readers

    @property
    def settled_readers(self) -> set[str | None]:
        """The readers that are known to have had every event about this CDM so far."""
        return self.audience.readers & (self.previous or self.audience).readers
