"""Answers one batch of requests: holds its sessions, and publishes each result once it is ready."""

import asyncio
import math
import time
from collections.abc import Iterable, Mapping, Sequence

from safemargin.private.coordinator.alerts import PrivateAlerts
from safemargin.private.coordinator.backlog import Backlog, Party, PendingRequest
from safemargin.private.coordinator.host import SessionHost
from safemargin.private.coordinator.reports import WITHDRAWAL, LoneAnswer
from safemargin.private.coordinator.schedule import SessionBatch, SessionSchedule
from safemargin.private.coordinator.settings import PrivateSettings
from safemargin.private.coordinator.verifier import Answer, PlainVerifier, SessionVerifier
from safemargin.private.protocol.brief import brief_for
from safemargin.private.protocol.messages import MAX_CONJUNCTIONS, MAX_SEALED_CONJUNCTIONS, Brief
from safemargin.stream.kafka.records import Outgoing
from safemargin.stream.service import Service

SLOW_AFTER_S = 1.0  # After this long in its rounds, a session no longer holds up its party's next.
# A renewal that is answered sooner needs no withdrawal, so a routine upload pages nobody.
WITHDRAW_AFTER_S = 5.0
_OUTAGES = "agent_timeout", "session_failed"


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
        self._alerts = alerts
        self._withdrawing = asyncio.Lock()  # No result may overtake the withdrawal before it.

    def session_size(self, party: Party) -> int:
        """Return the most conjunctions that one session of these operators may carry."""
        is_sealed = self._host.identity.registry.seals(party)
        most = MAX_SEALED_CONJUNCTIONS if is_sealed else MAX_CONJUNCTIONS
        return min(self._settings.session_size, most)

    async def answer(self, schedule: SessionSchedule, batch: SessionBatch) -> None:
        """Publish a result for every request of the batch, even if it is only a failure."""
        if not batch.party:
            await self._publish(schedule, batch, dict.fromkeys(batch.unanswered, "not_registered"))
            return
        verifier = await self._hold_session(schedule, batch)
        while verifier.outcome == "interrupted" and schedule.retry(batch, time.monotonic()):
            verifier = await self._hold_session(schedule, batch)
        await self._give_up(schedule, batch, verifier, verifier.settled)
        # The requests that waited behind a timeout would only meet the same absent agent.
        while verifier.outcome == "timeout" and schedule.take_overdue(batch):
            await self._give_up(schedule, batch, verifier, {})

    async def withdraw_overdue(self, backlog: Backlog) -> None:
        """Bring back the public level of each conjunction whose renewal has waited too long."""
        async with self._withdrawing:
            await self._withdraw(backlog.overdue_renewals(time.monotonic() - WITHDRAW_AFTER_S))

    async def _hold_session(
        self, schedule: SessionSchedule, batch: SessionBatch
    ) -> SessionVerifier:
        """Run one session, publish what it settles, and return its verifier."""
        settled_count, rounds_began = 0, math.inf

        async def publish_settled(verifier: SessionVerifier) -> None:
            nonlocal settled_count, rounds_began
            if isinstance(verifier, PlainVerifier) and len(verifier.greetings) == 2:
                rounds_began = min(rounds_began, time.monotonic())
                batch.is_slow = time.monotonic() - rounds_began > SLOW_AFTER_S
            if len(verifier.settled) > settled_count:
                settled_count = len(verifier.settled)
                await self._publish(schedule, batch, verifier.settled)

        brief = self._brief_for(batch.unanswered.values())
        async with self._host.session(batch.party, brief, publish_settled) as verifier:
            await publish_settled(verifier)  # The topic is deleted next, which takes a while.
        return verifier

    async def _give_up(
        self,
        schedule: SessionSchedule,
        batch: SessionBatch,
        verifier: SessionVerifier,
        settled: Mapping[int, Answer],
    ) -> None:
        """Publish the session's failure for each request of the batch that it did not settle.

        If only the peer was missing, the other agent first gets to answer the renewals alone.
        """
        failed = {place: one for place, one in batch.unanswered.items() if place not in settled}
        reminders: list[Outgoing] = []
        if verifier.failure in _OUTAGES:  # A tracker keeps the last result through an outage.
            async with self._withdrawing:
                await self._withdraw(schedule.backlog.take_renewals(failed.values()))
            reminders = [one.reminder for one in failed.values() if one.reminder]
        answers: dict[int, Answer | LoneAnswer] = {**settled}
        answers.update(dict.fromkeys(failed, verifier.failure))
        if operator := verifier.remaining_operator:
            renewals = {place: one for place, one in failed.items() if one.is_renewal}
            answers.update(await self._ask_alone(operator, renewals, verifier.failure))
        await self._publish(schedule, batch, answers, reminders)

    async def _ask_alone(
        self, operator: str, requests: Mapping[int, PendingRequest], peer_failure: str
    ) -> dict[int, LoneAnswer]:
        """Have one agent judge these requests against its missing peer's public state."""
        answers, places, size = {}, list(requests), self.session_size((operator,))
        for start in range(0, len(places), size):
            part = places[start : start + size]
            brief = self._brief_for(requests[place] for place in part)
            async with self._host.session((operator,), brief) as verifier:
                for place, answer in zip(part, verifier.answers(), strict=True):
                    if not isinstance(answer, str):
                        answers[place] = LoneAnswer(answer, peer_failure)
            if verifier.outcome != "completed":
                break
        return answers

    def _brief_for(self, requests: Iterable[PendingRequest]) -> Brief:
        cdms, settings = [one.request.cdm for one in requests], self._settings
        policy = self._service.policy
        return brief_for(cdms, policy, settings.session_gap_m, settings.session_max_rounds)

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
        alerts, levels = await asyncio.to_thread(self._alerts.events_for, party, requests, answers)
        await self._host.publisher.send([*alerts, *reminders])
        for level in levels:
            self._service.metrics.assessments.labels(level, "private").inc()
