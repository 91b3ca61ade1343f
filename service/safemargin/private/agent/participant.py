"""Plays an agent's side of one session, as a state machine that takes and returns records."""

from collections.abc import Collection, Sequence

from safemargin.private import notes
from safemargin.private.agent.cases import Case, cases_for
from safemargin.private.agent.plain import PlainExchange
from safemargin.private.agent.quota import AnswerQuota
from safemargin.private.agent.records import OwnRecords
from safemargin.private.agent.sealed import SealedExchange
from safemargin.private.agent.workload import AgentTask
from safemargin.private.keys import SERVICE, Identity, key_id
from safemargin.private.protocol.comparison import SECRET_BYTES
from safemargin.private.protocol.envelope import Channel, Dropped, Kind, OutgoingMessage
from safemargin.private.protocol.messages import (
    MAX_SEALED_CONJUNCTIONS,
    Brief,
    Decline,
    Greeting,
    Invitation,
    KeysInUse,
    parsed,
)

ANY_PEER = "*"  # Among the allowed peers, this stands for every operator of the registry.
_ABILITIES = "sealed", "record_age", "checks"


class Participant:
    """One agent's part in one session.

    It goes by the agent's own registry and list of peers, whatever the service or the peer asks.
    """

    def __init__(
        self,
        identity: Identity,
        session: str,
        invitation: Invitation,
        allowed_peers: Collection[str],
        records: OwnRecords,
        quota: AnswerQuota,
    ) -> None:
        self._identity, self._records, self._quota = identity, records, quota
        self._side = invitation.operators.index(identity.name)
        self._peer = next((name for name in invitation.operators if name != identity.name), None)
        self._must_be_sealed = identity.registry.seals(invitation.operators)
        self.declines = reason_to_decline(identity, self._peer, allowed_peers)
        self._greeting = Greeting(abilities=_ABILITIES, keys=self._keys_in_use())
        self._unlisted: dict[str, str] = {}  # the service's owners, where ours are others
        others = (SERVICE, self._peer) if self._peer and not self.declines else (SERVICE,)
        self._channel = Channel(identity, session, others)
        self._exchange: PlainExchange | SealedExchange | None = None
        self.is_done = False
        self.accepted_count = 0  # The caller sees progress by this count of messages.

    @property
    def is_briefed(self) -> bool:
        return self._exchange is not None

    def start(self) -> list[bytes]:
        """Return the first records to send: a greeting, or a refusal to work with this peer."""
        return self.send(self._decline(self.declines)) if self.declines else [self.alive()]

    def notes(self) -> list[str]:
        """Say for the log why the agent declined, or how its registry and the service's differ."""
        name = self._identity.name
        if self.declines:
            return [notes.declined(name, self._peer, self.declines)]
        ours = notes.unlisted_objects(name, self._unlisted)
        return ours + notes.unlisted_objects("the service", self._greeting.also_listed)

    def alive(self) -> bytes:
        """Return a record that tells the service, which cannot read rounds, that work goes on."""
        return self._channel.seal(SERVICE, "alive", self._greeting.to_bytes())

    def receive(self, record: bytes | None) -> list[bytes]:
        """Return the records that answer this one. If it raises Dropped, nothing has changed."""
        return self.send(self.read(record))

    def read(self, record: bytes | None) -> list[OutgoingMessage]:
        """Do the slow half of `receive`. This may run in a thread while `alive` is called."""
        message = self._channel.unseal(record)
        if message is None or self.is_done:
            return []
        header, payload = message
        if self._exchange:
            replies = self._exchange.read(header.sender, header.kind, payload)
        elif header.sender == SERVICE:
            replies = self._read_brief(header.kind, payload)
        else:
            raise Dropped("malformed")
        self._channel.accept(header)
        self.accepted_count += 1
        return replies

    def send(self, replies: list[OutgoingMessage]) -> list[bytes]:
        """Number and encrypt the replies. They must go out before any later `alive`."""
        self.is_done |= any(reply.kind in ("result", "decline") for reply in replies)
        return [self._channel.seal(*reply) for reply in replies]

    def _read_brief(self, kind: Kind, payload: bytes) -> list[OutgoingMessage]:
        """Start a plain or a sealed exchange from the brief, which says what to solve."""
        if kind == "sealed_brief":
            key, text = payload[:SECRET_BYTES], payload[SECRET_BYTES:]
            brief = parsed(Brief, text)
            if len(brief.cdms) > MAX_SEALED_CONJUNCTIONS:
                raise Dropped("malformed")
            self._exchange = SealedExchange(self._task(brief), text, key, self._may_answer)
        elif kind != "brief":
            raise Dropped("malformed")
        elif self._must_be_sealed:
            return self._decline("sealed_required")
        else:
            self._exchange = PlainExchange(self._task(parsed(Brief, payload)))
        if not self.notes():
            return self._exchange.open()
        greeting = OutgoingMessage(SERVICE, "alive", self._greeting.to_bytes())
        return [greeting, *self._exchange.open()]

    def _decline(self, reason: str) -> list[OutgoingMessage]:
        self.declines = reason
        return [OutgoingMessage(SERVICE, "decline", Decline(reason=reason).to_bytes())]

    def _keys_in_use(self) -> KeysInUse | None:
        if not self._peer or self.declines:
            return None
        return KeysInUse(
            held=tuple(map(key_id, self._identity.secret_keys)),
            writing=key_id(self._identity.writing_key),
            of_peer=tuple(map(key_id, self._identity.registry.operators[self._peer].public_keys)),
        )

    def _task(self, brief: Brief) -> AgentTask:
        if brief.decision_level >= len(brief.sigmas):
            raise Dropped("malformed")
        self._compare_registries(brief)
        cases = cases_for(brief.cdms, self._identity, self._peer, self._records)
        return AgentTask(brief, cases, self._side, self._peer)

    def _compare_registries(self, brief: Brief) -> None:
        """Find the objects of the brief on whose operators we and the service disagree."""
        ours, theirs = self._identity.registry.owners, brief.owners
        if not theirs:  # A service of an earlier release does not say.
            return
        others = {body.designator for cdm in brief.cdms for body in cdm.objects} - theirs.keys()
        self._unlisted = {item: owner for item, owner in theirs.items() if ours.get(item) != owner}
        differences = {
            "unlisted": tuple(self._unlisted),
            "also_listed": {item: ours[item] for item in others if item in ours},
        }
        self._greeting = self._greeting.model_copy(update=differences)

    def _may_answer(self, cases: Sequence[Case]) -> list[bool]:
        """Spend the daily quota of sealed answers on these cases, as far as it reaches."""
        own = set(self._identity.registry.operators[self._identity.name].objects)
        return self._quota.spend(
            [own & {body.designator for body in case.public.objects} for case in cases]
        )


def reason_to_decline(identity: Identity, peer: str | None, allowed: Collection[str]) -> str | None:
    """Return the reason why an agent will not work with this peer, or None if it will."""
    if peer is None:
        return None
    if peer not in identity.registry.operators:
        return "peer_unknown"
    return None if peer in allowed or ANY_PEER in allowed else "peer_not_allowed"
