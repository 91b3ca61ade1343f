"""Takes a user's action on a conjunction, in one transaction. Any tracker may take any action."""

from collections.abc import Sequence
from datetime import datetime

from sqlalchemy import Connection, exists, select

from safemargin.cdm.message import normal_designator
from safemargin.tracking.conjunction import Conjunction, Status
from safemargin.tracking.database.engines import lock
from safemargin.tracking.database.tables import unpublished
from safemargin.tracking.evidence.precedence import decide
from safemargin.tracking.handling.actions import Action, ActionRefused, ActionRequest, StalePage
from safemargin.tracking.handling.burns import Burn, burns_elsewhere
from safemargin.tracking.handling.objects import default_burner, info_on
from safemargin.tracking.paging.policy import PagingPolicy
from safemargin.tracking.state import outbox, queries
from safemargin.tracking.state.batch import BURNS_LOCK, Batch
from safemargin.tracking.state.tracked import Tracked

# The log travels in the conjunction's record, which must stay under Kafka's limit of 1 MiB.
MOST_ACTIONS, MOST_TEXT_BYTES = 400, 80_000


def take_action(
    connection: Connection,
    policy: PagingPolicy,
    conjunction_id: str,
    user: str,
    request: ActionRequest,
    now: datetime,
) -> tuple[Action, Status] | None:
    """Log an action, apply it, and return it with the status that it leaves.

    Return None if there is no such conjunction. After an `ActionRefused`, nothing has changed.
    """
    may_change_burns = request.action in ("burn_done", "reopen")
    if may_change_burns:
        lock(connection, [BURNS_LOCK])
    if (conjunction := queries.get(connection, conjunction_id)) is None:
        return None
    if request.is_about_a_burn:
        request = request.model_copy(update={"object": _burner(conjunction, request.object)})
    ids = {conjunction_id}
    if may_change_burns:  # A burn reaches the other passes of its satellite.
        burners = {request.object, *(burn.object for burn in conjunction.burns if burn.is_own)}
        for designator in filter(None, burners):
            ids.update(queries.ids_ahead(connection, designator, now))
    batch = Batch(connection, policy, now)
    others = {each.status.id: each for each in batch.load(ids)}
    if (tracked := others.pop(conjunction_id, None)) is None:
        return None

    log = tracked.bookkeeping.actions
    if log and request.repeats(log[-1], user, now):
        return log[-1], tracked.status
    batch.review(tracked)  # The clock may have raised the priority since the last timer.
    _check(request, tracked, now)

    fields = request.model_dump(exclude={"seen"})
    action = tracked.new_action(user, now, **fields)
    is_taken_back = action.action == "reopen" and tracked.status.handling.state == "burn_done"
    if action.action == "burn_done" or is_taken_back:
        _replace_burn(batch, tracked, list(others.values()), _burn_of(action))
        tracked.triage(policy.priorities, now)
    tracked.log(action)
    batch.mark_changed(tracked)
    batch.review(tracked)
    batch.save()
    if tracked.status.handling.state != "open":
        outbox.drop_reminders(connection, [conjunction_id])
    return action, tracked.status


def is_published(connection: Connection, conjunction_id: str) -> bool:
    """Return True if the conjunctions topic has every change of a conjunction."""
    return not connection.scalar(
        select(exists().where(unpublished.c.conjunction_id == conjunction_id))
    )


def _check(request: ActionRequest, tracked: Tracked, now: datetime) -> None:
    """Refuse an action from a stale page, with an impossible burn time, or for a full log."""
    status, log = tracked.status, tracked.bookkeeping.actions
    may_silence = request.action not in ("note", "reopen")
    if may_silence and request.seen not in (None, status.seen):
        raise StalePage(
            f"There has been news since you looked: the level is {status.level}, and the priority "
            f"is {status.priority or 'none'}. Look again, and then repeat the action."
        )
    is_simulation = tracked.decision.deciding.dating.is_simulated
    request.check_burn_time(status.tca, now, is_simulation=is_simulation)
    if len(log) >= MOST_ACTIONS:
        raise ActionRefused(f"This conjunction has {MOST_ACTIONS} actions, and can take no more.")
    texts = [request.text, *(each.text for each in log)]
    # A full log still takes a short reason, so that the conjunction can be closed.
    if len(request.text) > 40 and sum(len(text.encode()) for text in texts) > MOST_TEXT_BYTES:
        raise ActionRefused("This conjunction's log is full. Keep the text to 40 characters.")


def _burner(conjunction: Conjunction, named: str | None) -> str:
    """Return the designator of the object that burns, or refuse if that is not clear."""
    objects, history = conjunction.objects, conjunction.history
    can_burn = {body.designator: info_on(body, history).can_burn for body in objects}
    if named is None:
        named = default_burner(objects, history, conjunction.actions)
    if named is None or (designator := normal_designator(named)) not in can_burn:
        raise ActionRefused(f"Say which object burns: give {' or '.join(can_burn)} as the object.")
    if not can_burn[designator] and any(can_burn.values()):
        raise ActionRefused(
            f"{designator} is debris, a rocket body or unidentified, and cannot burn."
        )
    return designator


def _burn_of(action: Action) -> Burn | None:
    if not (action.object and action.burn_time):
        return None
    return Burn(
        id=action.id,
        object=action.object,
        burn_time=action.burn_time,
        marked_at=action.at,
        is_own=True,
    )


def _replace_burn(
    batch: Batch, tracked: Tracked, others: Sequence[Tracked], new: Burn | None
) -> None:
    """Put a burn, or none, in place of the one that was marked on a conjunction before.

    So a second `burn_done` corrects the first one's time or object, on the other passes too.
    """
    replaced = {burn.id for burn in tracked.bookkeeping.burns if burn.is_own}
    added = [new] if new else []
    for each in (tracked, *others):
        burns = [burn for burn in each.bookkeeping.burns if burn.id not in replaced]
        burns += added if each is tracked else burns_elsewhere(added, each.status.objects)
        if burns == each.bookkeeping.burns:
            continue
        each.remember(burns=burns)
        each.restate(decide(each.history.updates), each.status.updates, each.status.updated)
        if each is not tracked:
            batch.mark_changed(each)
            batch.review(each)
