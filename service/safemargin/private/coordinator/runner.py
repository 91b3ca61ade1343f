"""Answers one batch of requests: holds its sessions, and publishes each result once it is ready."""

import asyncio
import math
import time
from collections.abc import Iterable, Mapping, Sequence
from functools import partial

from safemargin.private.coordinator.alerts import PrivateAlerts
from safemargin.private.coordinator.backlog import Backlog, Party, PendingRequest
from safemargin.private.coordinator.host import SessionHost
from safemargin.private.coordinator.plain import PlainVerifier
from safemargin.private.coordinator.reports import WITHDRAWAL, LoneAnswer, most_urgent
from safemargin.private.coordinator.schedule import SessionBatch, SessionSchedule
from safemargin.private.coordinator.settings import PrivateSettings
from safemargin.private.coordinator.verifier import Answer, AnyVerifier
from safemargin.private.keys import Identity
from safemargin.private.protocol.brief import brief_for
from safemargin.private.protocol.messages import (
    MAX_CONJUNCTIONS,
    MAX_SEALED_CONJUNCTIONS,
    Brief,
    PlainFinding,
    Request,
    SealedFinding,
)
from safemargin.private.registry import Registry
from safemargin.stream.kafka.records import Outgoing
from safemargin.stream.service import Service

SLOW_AFTER_S = 1.0  # After this long in its rounds, a session no longer holds up its party's next.
# A renewal that is answered sooner needs no withdrawal, so a routine upload pages nobody.
WITHDRAW_AFTER_S = 5.0
_OUTAGES = "agent_timeout", "session_failed"
# One agent's failure for one conjunction, after which the other agent may still judge it alone.
_ONE_SIDED = "agent_declined", "no_matching_record"


def party_of(registry: Registry, request: Request) -> Party:
    """Return the operators whose agents are to answer a request."""
    return registry.operators_of(body.designator for body in request.cdm.objects)


class BatchRunner:
    """Holds the sessions of each batch that a `SessionSchedule` starts, over one connection."""

    def __init__(
        self,
        service: Service,
        settings: PrivateSettings,
        host: SessionHost,
        alerts: PrivateAlerts,
    ) -> None:
        self._service, self._settings, self._host = service, settings, host
        self.alerts = alerts
        self._withdrawing = asyncio.Lock()  # No result may overtake the withdrawal before it.

    def session_size(self, party: Party) -> int:
        """Return the most conjunctions that one session of these operators may carry."""
        return self._size(self._host.identity.registry.seals(party))

    def _size(self, is_sealed: bool) -> int:
        most = MAX_SEALED_CONJUNCTIONS if is_sealed else MAX_CONJUNCTIONS
        return min(self._settings.session_size, most)

    async def answer(
        self, schedule: SessionSchedule, batch: SessionBatch, identity: Identity
    ) -> None:
        """Publish a result for every request of the batch, even if it is only a failure.

        `identity` is a snapshot from the batch's start. If the registry has changed since, what
        failed goes back to the backlog instead, since the change may be the cause or the cure.
        """
        if not batch.party:
            await self._publish(schedule, batch, dict.fromkeys(batch.unanswered, "not_registered"))
            return
        verifier = await self._hold_session(schedule, batch, identity)
        while verifier.outcome == "interrupted" and schedule.retry(batch, time.monotonic()):
            verifier = await self._hold_session(schedule, batch, identity)
        if (registry := self._host.identity.registry) is not identity.registry:
            schedule.backlog.regroup(partial(party_of, registry), batch.unanswered.values())
            return
        if batch.unanswered:
            await self._finish(schedule, batch, identity, verifier, were_briefed=True)
        # The requests that waited behind a timeout would only meet the same absent agent.
        while (
            verifier.outcome == "timeout"
            and self._host.identity.registry is identity.registry
            and schedule.take_overdue(batch)
        ):
            await self._finish(schedule, batch, identity, verifier, were_briefed=False)

    async def withdraw_overdue(self, backlog: Backlog) -> None:
        """Bring back the public level of each conjunction whose renewal has waited too long."""
        async with self._withdrawing:
            await self._withdraw(backlog.overdue_renewals(time.monotonic() - WITHDRAW_AFTER_S))

    async def _hold_session(
        self, schedule: SessionSchedule, batch: SessionBatch, identity: Identity
    ) -> AnyVerifier:
        """Run one session, publish what it settles, and return its verifier."""
        settled_count, rounds_began = 0, math.inf

        async def publish_settled(verifier: AnyVerifier) -> None:
            nonlocal settled_count, rounds_began
            if isinstance(verifier, PlainVerifier) and len(verifier.greetings) == 2:
                rounds_began = min(rounds_began, time.monotonic())
                batch.is_slow = time.monotonic() - rounds_began > SLOW_AFTER_S
            if len(verifier.settled) > settled_count:
                settled_count = len(verifier.settled)
                await self._publish(schedule, batch, _final_answers(verifier, batch.unanswered))

        brief = self._brief_for(batch.unanswered.values(), identity.registry)
        party, is_sealed = batch.party, identity.registry.seals(batch.party)
        async with self._host.session(
            identity, party, brief, is_sealed, publish_settled
        ) as verifier:
            await publish_settled(verifier)  # The topic is deleted next, which takes a while.
        return verifier

    async def _finish(
        self,
        schedule: SessionSchedule,
        batch: SessionBatch,
        identity: Identity,
        verifier: AnyVerifier,
        were_briefed: bool,
    ) -> None:
        """Publish what is left of a batch, with the failure of its session and any lone answer.

        `were_briefed` is False for requests that only waited behind that session.
        """
        answers = _final_answers(verifier, batch.unanswered) if were_briefed else {}
        failed = {place: one for place, one in batch.unanswered.items() if place not in answers}
        failures = {place: verifier.failure_at(place if were_briefed else None) for place in failed}
        reminders: list[Outgoing] = []
        if verifier.failure in _OUTAGES:  # A tracker keeps the last result through an outage.
            async with self._withdrawing:
                await self._withdraw(schedule.backlog.take_renewals(failed.values()))
            reminders = [one.reminder for one in failed.values() if one.reminder]
        is_sealed = identity.registry.seals(batch.party)  # It holds for the lone answers too.
        asked = (
            self._ask_alone(
                identity,
                name,
                {place: one for place, one in failed.items() if name in failures[place].available},
                is_sealed,
            )
            for name in batch.party
        )
        found = dict(zip(batch.party, await asyncio.gather(*asked), strict=True))
        candidates = [
            [LoneAnswer(own[at], reason, name, note) for name, own in found.items() if at in own]
            or [LoneAnswer(None, reason, None, note)]
            for at, (reason, note, _) in failures.items()
        ]
        cdms = [one.request.cdm for one in failed.values()]
        policy, gap_m = self._service.policy, self._settings.session_gap_m
        is_strict = self._settings.require_checked_agents
        chosen = await asyncio.to_thread(most_urgent, cdms, candidates, policy, gap_m, is_strict)
        answers.update(zip(failed, chosen, strict=True))
        await self._publish(schedule, batch, answers, reminders)

    async def _ask_alone(
        self,
        identity: Identity,
        operator: str,
        requests: Mapping[int, PendingRequest],
        is_sealed: bool,
    ) -> dict[int, PlainFinding | SealedFinding]:
        """Have one agent judge these requests against its peer's public state and covariance."""
        findings, places, size = {}, list(requests), self._size(is_sealed)
        for start in range(0, len(places), size):
            part = places[start : start + size]
            brief = self._brief_for((requests[place] for place in part), identity.registry)
            async with self._host.session(identity, (operator,), brief, is_sealed) as verifier:
                for place, answer in zip(part, verifier.answers(), strict=True):
                    if not isinstance(answer, str):
                        findings[place] = answer
            if verifier.outcome != "completed":
                break
        return findings

    def _brief_for(self, requests: Iterable[PendingRequest], registry: Registry) -> Brief:
        cdms, settings = [one.request.cdm for one in requests], self._settings
        gap_m, max_rounds = settings.session_gap_m, settings.session_max_rounds
        return brief_for(cdms, self._service.policy, gap_m, max_rounds, registry.owners)

    async def _publish(
        self,
        schedule: SessionSchedule,
        batch: SessionBatch,
        answers: Mapping[int, Answer | LoneAnswer],
        reminders: Sequence[Outgoing] = (),
    ) -> None:
        """Publish those of the answers whose turn has come, and let their requests be committed."""
        if not (ready := schedule.publishable(batch, answers)):
            return
        requests = [batch.unanswered[place] for place in ready]
        async with self._withdrawing:
            schedule.backlog.take_renewals(requests)  # These need no withdrawal any more.
        await self._send(batch.party, requests, [*ready.values()], reminders)
        schedule.published(batch, ready)

    async def _withdraw(self, renewals: Mapping[Party, Sequence[PendingRequest]]) -> None:
        for party, requests in renewals.items():
            await self._send(party, requests, [WITHDRAWAL] * len(requests))

    async def _send(
        self,
        party: Party,
        pending: Sequence[PendingRequest],
        answers: Sequence[Answer | LoneAnswer],
        reminders: Sequence[Outgoing] = (),
    ) -> None:
        requests = [one.request for one in pending]
        alerts, levels = await asyncio.to_thread(self.alerts.events_for, party, requests, answers)
        await self._host.publisher.send([*alerts, *reminders])
        for level in levels:
            self._service.metrics.assessments.labels(level, "private").inc()


def _final_answers(verifier: AnyVerifier, places: Iterable[int]) -> dict[int, Answer | LoneAnswer]:
    """Return what a session has settled at these places, except where one agent was at fault."""
    settled = {place: verifier.settled[place] for place in places if place in verifier.settled}
    return {
        place: answer
        for place, answer in settled.items()
        if not (isinstance(answer, str) and answer in _ONE_SIDED)
    }
