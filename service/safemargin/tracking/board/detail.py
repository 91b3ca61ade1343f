"""Builds the API's full answer about one conjunction, which is the only one that has contacts."""

from datetime import datetime

from safemargin.assessment.provenance.identity import is_ephemeris
from safemargin.tracking.board.answers import Detail, HistoryItem, StandingCdm
from safemargin.tracking.conjunction import Conjunction
from safemargin.tracking.evidence.findings import CdmVerdict
from safemargin.tracking.evidence.identity import describe_source, key_of, source_of
from safemargin.tracking.evidence.update import Update
from safemargin.tracking.handling.burns import Burn
from safemargin.tracking.handling.objects import default_burner, info_on
from safemargin.tracking.priority import PriorityRule, overdue_at, pc_of


def detail_of(conjunction: Conjunction, rule: PriorityRule, now: datetime) -> Detail:
    """Return a conjunction's status, log and history, with each standing CDM and each object."""
    history, decision = conjunction.history, conjunction.decision()

    def standing(cdm: CdmVerdict) -> StandingCdm:
        public = cdm.version.public
        return StandingCdm(
            update_id=cdm.result.id,
            source=describe_source(cdm.version.first),
            source_key=cdm.source_key,
            level=cdm.level,
            priority=rule.triage([cdm], conjunction.tca, now).priority,
            pc=pc_of(cdm),
            trend=conjunction.trend_of(cdm),
            created=cdm.dating.created,
            overdue_at=overdue_at(cdm),
            is_deciding=cdm is decision.deciding,
            is_what_if=cdm.is_what_if,
            error=cdm.result.error,
            assessment=cdm.result.assessment.without_contacts(),
            public=public.assessment.without_contacts() if public else None,
        )

    return Detail(
        **dict(conjunction) | {"history": [_item(each, conjunction.burn) for each in history]},
        standing=[standing(cdm) for cdm in decision.standing if not cdm.outdated_by],
        object_info=[info_on(body, history) for body in conjunction.objects],
        burn_object=default_burner(conjunction.objects, history, conjunction.actions),
        pc_concern=rule.pc_concern,
    )


def _item(update: Update, burn: Burn | None) -> HistoryItem:
    names = (body.ephemeris_name or "" for body in update.assessment.objects)
    return HistoryItem(
        **dict(update) | {"assessment": update.assessment.without_contacts()},
        ephemerides=list(filter(is_ephemeris, names)),
        source=describe_source(update),
        source_key=key_of(source_of(update)),
        is_before_burn=bool(burn and update.created < burn.burn_time),
    )
