"""Holds the rules for when a fault opens and ends, and for who posts it to which receiver.

The ledger does no I/O and keeps no clock. Each of its entries has the time of its last change,
so copies that were changed apart can be merged: the later entry wins. Times are Unix times.
"""

from collections.abc import Collection, Iterable, Sequence
from typing import Literal, NamedTuple, Self, TypeVar

from pydantic import BaseModel, Field

FaultKind = Literal[
    "broker", "database", "tracker", "serve", "feed", "silence", "receiver", "rejected", "part"
]
KEEP_ENDED_S = 7 * 86_400


class Symptom(NamedTuple):
    """Something that is wrong at this moment."""

    kind: FaultKind
    subject: str  # It tells one feed, receiver or part from another. Other kinds leave it empty.
    is_due: bool  # It has lasted long enough to open a fault. Any symptom keeps one open.
    text: str
    recovery: str  # This is what to say when it ends.
    part: str | None = None  # This is the part of `safemargin up` that would be the cause.

    @property
    def key(self) -> str:
        return key_of(self.kind, self.subject)


class Observation(NamedTuple):
    """What one process sees. A fault ends only if it has no symptom and is not `unknown`."""

    symptoms: Sequence[Symptom] = ()
    unknown: Collection[str] = ()  # It holds the kinds and the keys that cannot be judged now.

    @classmethod
    def joined(cls, *parts: "Observation") -> Self:
        symptoms = [symptom for part in parts for symptom in part.symptoms]
        return cls(symptoms, {key for part in parts for key in part.unknown})


class _Entry(BaseModel):
    changed_s: float = 0.0

    def touch(self, now_s: float) -> None:
        # A change must outrank the entry that it replaces, even if that came from a faster clock.
        self.changed_s = max(now_s, self.changed_s + 1e-3)


class Fault(_Entry):
    """A symptom that has lasted. While it is open, `changed_s` is when it was last seen."""

    kind: FaultKind
    subject: str
    text: str
    recovery: str
    part: str | None
    opened_s: float
    ended_s: float | None = None

    @property
    def key(self) -> str:
        return key_of(self.kind, self.subject)


class Delivery(_Entry):
    """How much one receiver has been told of one fault, and which process is telling it more."""

    told: Literal["nothing", "start", "end"] = "nothing"
    claimed_by: str | None = None


class Claim(NamedTuple):
    """The right to post a fault to a receiver: its end if it has ended, or else its start."""

    receiver: str
    fault: Fault


class Ledger(BaseModel):
    """The recent faults by their keys, and each one's deliveries by the receiver's name."""

    version: Literal[1] = 1
    faults: dict[str, Fault] = Field(default_factory=dict)
    deliveries: dict[str, dict[str, Delivery]] = Field(default_factory=dict)

    @property
    def open_faults(self) -> list[Fault]:
        return [fault for fault in self.faults.values() if fault.ended_s is None]

    def merged(self, other: Self) -> "Ledger":
        """Return a new ledger with the later version of each entry."""
        deliveries = {
            key: _later(self.deliveries.get(key, {}), other.deliveries.get(key, {}))
            for key in self.deliveries | other.deliveries
        }
        return Ledger(faults=_later(self.faults, other.faults), deliveries=deliveries)

    def observe(self, observation: Observation, now_s: float, settle_s: float) -> None:
        """Open the faults that are due, and end those that nobody has seen for `settle_s`.

        The wait lets another tracker that still sees a fault keep it open, and stops flapping.
        """
        for symptom in observation.symptoms:
            self._see(symptom, now_s)
        for key, fault in list(self.faults.items()):
            if fault.ended_s is None:
                is_known = not {key, fault.kind}.intersection(observation.unknown)
                if is_known and now_s - fault.changed_s > settle_s:
                    fault.ended_s = now_s
                    fault.touch(now_s)
            elif now_s - fault.ended_s > KEEP_ENDED_S:
                del self.faults[key]
                self.deliveries.pop(key, None)

    def owe(self, fault: Fault, receivers: Iterable[str], now_s: float) -> None:
        """Note that these receivers must hear of an open fault, unless they have already."""
        deliveries = self.deliveries.setdefault(fault.key, {})
        for name in receivers:
            if name not in deliveries or deliveries[name].told == "end":
                delivery = deliveries.setdefault(name, Delivery())
                delivery.told = "nothing"
                delivery.touch(now_s)

    def owed(self, receiver: str) -> list[tuple[Fault, Delivery]]:
        """Return the faults of which a receiver has yet to hear, longest waiting first.

        Of a fault that came and went while the receiver was down, only the end is owed.
        """
        found = [
            (fault, delivery)
            for key, fault in self.faults.items()
            if (delivery := self.deliveries.get(key, {}).get(receiver))
            and delivery.told not in ("end", _stage_of(fault))
        ]
        return sorted(found, key=lambda pair: pair[1].changed_s)

    def claim(self, receiver: str, claimant: str, now_s: float, lease_s: float) -> Claim | None:
        """Claim the post that a receiver has awaited longest, unless another process is at it."""
        for fault, delivery in self.owed(receiver):
            if delivery.claimed_by in (None, claimant) or now_s - delivery.changed_s > lease_s:
                delivery.claimed_by = claimant
                delivery.touch(now_s)
                return Claim(receiver, fault.model_copy())
        return None

    def renew_claims(self, claimant: str, now_s: float) -> None:
        """Keep other processes from taking over the posts that this one has under way."""
        for deliveries in self.deliveries.values():
            for delivery in deliveries.values():
                if delivery.claimed_by == claimant:
                    delivery.touch(now_s)

    def release(self, claim: Claim, is_delivered: bool, now_s: float) -> None:
        """Record how a claimed post has fared. After a failure, any process may try it."""
        if delivery := self.deliveries.get(claim.fault.key, {}).get(claim.receiver):
            delivery.claimed_by = None
            delivery.told = _stage_of(claim.fault) if is_delivered else delivery.told
            delivery.touch(now_s)

    def _see(self, symptom: Symptom, now_s: float) -> None:
        known = self.faults.get(symptom.key)
        is_open = known is not None and known.ended_s is None
        if symptom.is_due and (is_open or not self._is_explained(symptom)):
            known = self.faults[symptom.key] = Fault(
                **symptom._asdict(),
                opened_s=known.opened_s if known and is_open else now_s,
                changed_s=known.changed_s if known else 0,
            )
        if known and known.ended_s is None:
            known.touch(now_s)

    def _is_explained(self, symptom: Symptom) -> bool:
        """Return True if `up` has reported a part that the tracker now misses, or the reverse."""
        return symptom.part is not None and any(
            fault.part == symptom.part and "part" in (fault.kind, symptom.kind)
            for fault in self.open_faults
        )


def key_of(kind: FaultKind, subject: str = "") -> str:
    return f"{kind}/{subject}" if subject else kind


def _stage_of(fault: Fault) -> Literal["start", "end"]:
    return "start" if fault.ended_s is None else "end"


_E = TypeVar("_E", bound=_Entry)


def _later(ours: dict[str, _E], theirs: dict[str, _E]) -> dict[str, _E]:
    entries = sorted([*ours.items(), *theirs.items()], key=lambda item: item[1].changed_s)
    return {key: entry.model_copy() for key, entry in entries}
