"""Changes conjunctions inside one transaction. Every change of a conjunction goes through here.

A batch first locks the pairs of objects that it will touch, so two trackers never change one
conjunction at once. It then works in memory, and saves everything with a few statements.
"""

from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from datetime import datetime, timedelta

from sqlalchemy import Connection, select, update

from safemargin.assessment.model import SAME_CONJUNCTION
from safemargin.tracking.arrivals import Arrival
from safemargin.tracking.conjunction import WEBHOOK, Bookkeeping, ChangeKind, LogPosition, status_of
from safemargin.tracking.database.database import lock_key
from safemargin.tracking.database.engines import lock
from safemargin.tracking.database.tables import conjunctions, posts
from safemargin.tracking.evidence.history import is_news
from safemargin.tracking.evidence.identity import is_same_pass
from safemargin.tracking.evidence.precedence import Decision, decide
from safemargin.tracking.evidence.settling import leaves_settled
from safemargin.tracking.evidence.update import Update, short_hash, urgency
from safemargin.tracking.handling.actions import HANDLING_STATES, Action, in_one_log
from safemargin.tracking.handling.burns import Burn, after_burns, burns_elsewhere
from safemargin.tracking.handling.risk import trends_after
from safemargin.tracking.paging.policy import PagingPolicy
from safemargin.tracking.priority import priority_rank
from safemargin.tracking.state import outbox, rows
from safemargin.tracking.state.outbox import QueuedChange
from safemargin.tracking.state.tracked import History, HistoryEntry, Tracked, in_order

# Each pair in a batch takes one of PostgreSQL's locks, of which it has 6,400 by default.
BATCH_SIZE = 500
# Marking a burn takes this lock alone, and adding updates shares it. So a new conjunction either
# exists before the burn is spread to its satellite's passes, or sees the burn. Take it first.
BURNS_LOCK = lock_key("burns")
_BURN_MATTERS_FOR = timedelta(days=2)  # A CDM made this long after a burn surely shows it.
_REACH_S = SAME_CONJUNCTION.total_seconds() + 1


def add_arrivals(
    connection: Connection, policy: PagingPolicy, arrivals: Sequence[Arrival], now: datetime
) -> bool:
    """Add updates to their conjunctions. Return True if that queued a post."""
    batch = Batch(connection, policy, now)
    batch.load_near([arrival.update for arrival in arrivals])
    for arrival in arrivals:
        batch.add(arrival)
    batch.save()
    newest = max(filter(None, (arrival.assessed for arrival in arrivals)), default=None)
    rows.advance_time(connection, "newest_assessed_s", newest)
    return bool(batch.queued)


class Batch:
    """The conjunctions that one transaction changes. Call one of the `load` methods, once."""

    def __init__(self, connection: Connection, policy: PagingPolicy, now: datetime) -> None:
        self._connection, self._policy, self.now = connection, policy, now
        self._by_pair: dict[str, list[Tracked]] = defaultdict(list)
        self._taken_ids: set[str] = set()
        self._changed: dict[str, Tracked] = {}
        self._removed: dict[str, Tracked] = {}
        self._unpublished: set[str] = set()
        self._burns: list[Burn] = []  # A new conjunction must know of its objects' recent burns.
        self.queued: list[QueuedChange] = []

    def load(self, ids: Collection[str], also_lock: Iterable[str] = ()) -> list[Tracked]:
        """Lock and return those of the named conjunctions that exist. `also_lock` names pairs."""
        query = select(conjunctions.c.pair_key).where(conjunctions.c.id.in_(ids))
        lock(self._connection, [*self._connection.scalars(query), *map(lock_key, also_lock)])
        return list(rows.load(self._connection, ids))

    def load_near(self, updates: Sequence[Update]) -> None:
        """Lock the updates' pairs, and load the conjunctions that they may belong to."""
        tcas_s = defaultdict(list)
        for each in updates:
            tcas_s[lock_key(each.assessment.pair)].append(each.assessment.tca.timestamp())
        lock(self._connection, [BURNS_LOCK], is_shared=True)
        lock(self._connection, tcas_s)
        designators = {body.designator for each in updates for body in each.assessment.objects}
        since = min((each.created for each in updates), default=self.now)
        since_s = (min(since, self.now) - _BURN_MATTERS_FOR).timestamp()
        self._burns = rows.burns_marked(self._connection, designators, since_s)
        c, near = conjunctions.c, []
        query = select(c.id, c.pair_key, c.first_tca_s, c.last_tca_s).where(c.pair_key.in_(tcas_s))
        for conjunction_id, key, first_s, last_s in self._connection.execute(query).all():
            self._taken_ids.add(conjunction_id)
            if any(first_s - _REACH_S <= tca_s <= last_s + _REACH_S for tca_s in tcas_s[key]):
                near.append(conjunction_id)
        for tracked in rows.load(self._connection, sorted(near)):
            self._by_pair[rows.pair_in(tracked.status)].append(tracked)

    def add(self, arrival: Arrival) -> None:
        """Add an update to its conjunction, which may be a new one, and queue the post it earns."""
        new, owners = arrival.update, self._owners_of(arrival.update)
        if any(arrival.was_read(owner.bookkeeping.last_read) for owner in owners):
            return
        if not owners:
            self._begin(arrival)
            return
        for owner in owners:
            settled_until_s = owner.history.settled_until_s
            if len(owners) > 1 or (settled_until_s and new.created.timestamp() <= settled_until_s):
                self.reactivate(owner)
        if not is_news(new, [earlier for owner in owners for earlier in owner.history.updates]):
            return

        tracked = owners[0] if len(owners) == 1 else self._merge(owners)
        updates = tracked.status.updates + 1
        decision = self._append(tracked, HistoryEntry.of(updates, new))
        first_tca, last_tca = tracked.tca_span
        tracked.restate(
            *(decision, updates, self.now),
            trends=trends_after(new, decision, tracked.bookkeeping.trends),
            tca_span=(min(first_tca, new.assessment.tca), max(last_tca, new.assessment.tca)),
            last_read=_furthest(tracked.bookkeeping.last_read, arrival.position),
            assessed=arrival.assessed or tracked.bookkeeping.assessed,
        )
        self._conclude(tracked, decision)

    def review(self, tracked: Tracked) -> None:
        """Update a conjunction's priority and handling, and queue the post that is due."""
        policy, now, before = self._policy, self.now, tracked.bookkeeping
        is_retriaged = tracked.triage(policy.priorities, now)
        reopened_as, reopening = self._reopening(tracked)
        status = tracked.status_after(reopening) if reopening else tracked.status
        told, change = policy.review(
            status, tracked.decision, tracked.told, now, reopened_as=reopened_as
        )
        if policy.owes_webhook(told):
            told = told.model_copy(update={"is_webhook_behind": False})
            if first := policy.first_webhook_post(status, now):
                self.queued.append(QueuedChange(WEBHOOK, status.id, first))
        if told != before.told:
            tracked.remember(told=told)
        if not told.held_until:  # News that a private result may still undo leaves no trace.
            tracked.note_peak()
            if reopening:
                tracked.log(reopening)
            elif before.accepted and now <= status.tca:
                tracked.remember(accepted=before.accepted.eased_to(tracked.risk))
        if change:
            names = (receiver.name for receiver in policy.receivers if receiver.wants(change))
            self.queued += [QueuedChange(name, status.id, change) for name in names]
        if is_retriaged or tracked.bookkeeping != before:
            self.mark_changed(tracked)
        tracked.review_s = policy.next_review_s(tracked.status, told, tracked.burn_overdue_at, now)
        tracked.post_due_s = policy.next_post_s(tracked.status, tracked.decision, told, now)
        self.put(tracked)

    def _reopening(self, tracked: Tracked) -> tuple[ChangeKind, Action] | tuple[None, None]:
        """Return the kind of post and the action that reopen a conjunction, if it needs that.

        It does if it is worse than a user accepted, or if its planned burn is overdue.
        """
        accepted, now = tracked.bookkeeping.accepted, self.now
        if accepted is None or now > tracked.status.tca:
            return None, None
        if news := tracked.risk.worse_than(accepted):
            return "reopened", tracked.new_action(None, now, action="reopen", text=news)
        if (overdue_at := tracked.burn_overdue_at) and now >= overdue_at:
            news = "The planned burn has not been marked as done."
            return "burn_overdue", tracked.new_action(None, now, action="reopen", text=news)
        return None, None

    def mark_changed(self, tracked: Tracked) -> None:
        """Have a conjunction saved, and then written to the conjunctions topic."""
        # A revision follows the clock, so that those of two databases can be compared.
        tracked.revision = max(tracked.revision + 1, int(self.now.timestamp() * 1e6))
        self._unpublished.add(tracked.status.id)
        self.put(tracked)

    def put(self, tracked: Tracked) -> None:
        """Have a conjunction saved, although the conjunctions topic needs no new record of it."""
        self._changed[tracked.status.id] = tracked

    def remove(self, tracked: Tracked, *, publish: bool = True) -> None:
        """Have a conjunction deleted, with its history and its posts."""
        self._changed.pop(tracked.status.id, None)
        self._unpublished.discard(tracked.status.id)
        self._removed[tracked.status.id] = tracked
        if publish and tracked.stored_status:
            self._unpublished.add(tracked.status.id)

    def reactivate(self, tracked: Tracked) -> None:
        """Load a conjunction's settled updates, so that its whole history is active."""
        if tracked.history.settled_until_s is not None:
            tracked.history.reactivate(rows.load_settled(self._connection, tracked.status.id))

    def save(self) -> None:
        """Write the batch's changes, removals and posts to the database."""
        outbox.discard(self._connection, self._removed.keys())
        outbox.add_changes(self._connection, self.queued)
        rows.mark_unpublished(
            self._connection,
            [i for i in self._changed if i in self._unpublished],
            [i for i in self._removed if i in self._unpublished],
        )
        rows.save(self._connection, list(self._changed.values()), list(self._removed.values()))

    def _begin(self, arrival: Arrival) -> None:
        """Start a new conjunction from its first update."""
        new, assessment = arrival.update, arrival.update.assessment
        new_id = short_hash(assessment.pair, assessment.tca.timestamp())
        while new_id in self._taken_ids:  # Two unidentified objects can share a TCA.
            new_id = short_hash(new_id)
        self._taken_ids.add(new_id)
        decision, burns = decide([new]), burns_elsewhere(self._burns, assessment.objects)
        bookkeeping = Bookkeeping(
            version=1,
            deciding_update=new.id,
            tca_span=(assessment.tca, assessment.tca),
            last_read=arrival.position,
            assessed=arrival.assessed,
            first_seen=self.now,
            burns=burns,
            trends=trends_after(new, decision, {}),
        )
        standing = after_burns(decision, burns)
        status = status_of(new_id, [new], standing, burns, updates=1, updated=self.now)
        tracked = Tracked(status, bookkeeping, History.of([new]))
        tracked.decision = standing
        self._by_pair[assessment.pair].append(tracked)
        self._conclude(tracked, decision)

    def _append(self, tracked: Tracked, entry: HistoryEntry) -> Decision:
        """Put an entry in the history, and decide from as little of the history as is safe."""
        history, earlier = tracked.history, tracked.history.updates
        history.active = in_order([*history.active, entry])
        decision, settled_until_s = decide(history.updates), history.settled_until_s
        if settled_until_s is None or leaves_settled(
            entry.update, earlier, decision, settled_until_s
        ):
            return decision
        self.reactivate(tracked)
        return decide(history.updates)

    def _conclude(self, tracked: Tracked, decision: Decision) -> None:
        """Finish an update: set aside what it has replaced, and queue the post that it earns."""
        tracked.history.settle(decision)
        self.mark_changed(tracked)
        self.review(tracked)

    def _owners_of(self, new: Update) -> list[Tracked]:
        """Return the conjunctions that an update belongs to. A drifting TCA may join several."""
        tca = new.assessment.tca
        found = [t for t in self._by_pair[new.assessment.pair] if self._belongs_to(new, t)]
        found.sort(key=lambda owner: (abs(owner.status.tca - tca), owner.status.id))
        return found if new.is_real else found[:1]

    def _belongs_to(self, new: Update, tracked: Tracked) -> bool:
        """Return True if an update is about the same pass as one in a conjunction's history."""
        first_tca, last_tca = tracked.tca_span
        tca = new.assessment.tca
        if max(first_tca - tca, tca - last_tca) > SAME_CONJUNCTION:
            return False
        if any(u.is_real and is_same_pass(u, new) for u in reversed(tracked.history.updates)):
            return True
        self.reactivate(tracked)
        # Only real CDMs extend a pass. Otherwise what-ifs could chain one pass to the next.
        anchors = [u for u in tracked.history.updates if u.is_real] or tracked.history.updates
        return any(is_same_pass(anchor, new) for anchor in anchors)

    def _merge(self, owners: Sequence[Tracked]) -> Tracked:
        """Join conjunctions into the most urgent, since that is the one people have heard of."""
        main = max(
            owners, key=lambda o: (priority_rank(o.status.priority), urgency(o.status.level))
        )
        others = [owner for owner in owners if owner is not main]
        main_id, other_ids = main.status.id, [other.status.id for other in others]
        main.history = History.of(each for owner in owners for each in owner.history.updates)
        updates = sum(owner.status.updates for owner in owners)
        main.status = main.status.model_copy(update={"updates": updates})
        tcas = [tca for owner in owners for tca in owner.tca_span]
        last_read = _furthest(*(owner.bookkeeping.last_read for owner in owners))
        main.remember(tca_span=(min(tcas), max(tcas)), last_read=last_read)
        _join_handling(main, others)

        is_moved = posts.c.subject.in_(other_ids)
        self._connection.execute(update(posts).where(is_moved).values(subject=main_id))
        self.queued = [
            each._replace(conjunction_id=main_id) if each.conjunction_id in other_ids else each
            for each in self.queued
        ]
        for other in others:
            self._by_pair[rows.pair_in(other.status)].remove(other)
            self.remove(other)
        return main


def _join_handling(main: Tracked, others: Sequence[Tracked]) -> None:
    """Give a merged conjunction all of its parts' actions and burns.

    It takes the handling of the part that people have done least about, so no part is silenced.
    """
    parts = [main, *others]
    logs = [part.bookkeeping for part in parts]
    in_danger = [part for part in parts if part.status.priority] or parts
    least = min(in_danger, key=lambda part: HANDLING_STATES.index(part.status.handling.state))
    main.status = main.status.model_copy(update={"handling": least.status.handling})
    burns = sorted((burn for log in logs for burn in log.burns), key=lambda burn: burn.is_own)
    main.remember(
        actions=in_one_log(*(log.actions for log in logs)),
        burns=list({burn.id: burn for burn in burns}.values()),
        accepted=least.bookkeeping.accepted,
        first_seen=min(filter(None, (log.first_seen for log in logs)), default=None),
    )
    for other in others:
        main.note_peak(other.bookkeeping)


def _furthest(*readings: dict[int, LogPosition]) -> dict[int, LogPosition]:
    """Keep the latest position in each partition. Time orders them, even in a recreated topic."""
    positions = (position for reading in readings for position in reading.items())
    return dict(sorted(positions, key=lambda item: (item[1].timestamp_ms, item[1].offset)))
