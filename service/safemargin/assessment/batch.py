"""The entry points of an assessment: from bytes or from parsed CDMs to results."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from safemargin.assessment.curves import curved_results
from safemargin.assessment.measures import measure
from safemargin.assessment.model import Assessment
from safemargin.assessment.policy import Policy
from safemargin.assessment.radii import with_policy_radius
from safemargin.assessment.report import Report, Verdict, report_of
from safemargin.assessment.verdict import decide, is_past_clearing
from safemargin.cdm import PackedCdm, ReadResult, Rejection, read_bytes
from safemargin.cdm.message import rows_of
from safemargin.geometry.algebra import Floats
from safemargin.geometry.solvers import Solver

BATCH_SIZE = 256


class AssessedBatch(NamedTuple):
    """The report on each CDM of a batch, and the work that the solver did for them."""

    reports: list[Report]
    steps: Floats  # the solver's steps for each problem


def assess(
    data: bytes | str,
    *,
    sigma: Sequence[float] | float = (1, 2, 3),
    solver: Solver = "newton",
    hbr: float | None = None,
    radii: Mapping[str, float] | str | Path | None = None,
    decision_sigma: float = 3,
    pc_concern: float = 1e-4,
    pc_watch: float = 1e-7,
) -> list[Assessment | Rejection]:
    """Assess every CDM in `data`, which may be in any form that safemargin reads.

    The result has one entry for each message, in order. A message that cannot be read gives a
    `Rejection`, so that it costs no other. A bad argument raises a ValueError that names it.
    """
    if isinstance(data, str):
        data = data.encode(errors="replace")
    if not isinstance(data, bytes | bytearray | memoryview):
        raise ValueError(f"data is a {type(data).__name__}; expected a CDM's bytes or text")
    settings = {"sigma": sigma, "solver": solver, "hbr": hbr, "decision_sigma": decision_sigma}
    policy = Policy.exactly(**settings, radii=radii, pc_concern=pc_concern, pc_watch=pc_watch)
    return [
        result if isinstance(result, Rejection) else result.as_model()
        for result in assess_all(read_bytes(bytes(data), "<data>"), policy)
    ]


def assess_all(readings: Iterable[ReadResult], policy: Policy) -> Iterator[Report | Rejection]:
    """Yield a report or a rejection for each message read, in order and in bounded memory."""
    outcomes = (reading.outcome for reading in readings)
    while batch := list(islice(outcomes, BATCH_SIZE)):
        assessed = iter(
            assess_batch([cdm for cdm in batch if type(cdm) is PackedCdm], policy).reports
        )
        for outcome in batch:
            yield outcome if type(outcome) is Rejection else next(assessed)


def assess_batch(cdms: Sequence[PackedCdm], policy: Policy) -> AssessedBatch:
    """Assess CDMs together, which is much quicker than assessing them one by one."""
    if not cdms:
        return AssessedBatch([], np.empty(0))
    if policy.hbr or policy.radii:
        cdms = [with_policy_radius(cdm, policy) for cdm in cdms]
    measured, steps = measure(cdms, policy)
    reports = [
        report_of(cdm, "centralized", measures, decide(measures, cdm.pc_stated, policy), policy)
        for cdm, measures in zip(cdms, measured, strict=True)
    ]
    return AssessedBatch(reports, steps)


def screen(cdms: Sequence[PackedCdm], policy: Policy) -> list[Verdict]:
    """Return a verdict for each CDM that is `clear` exactly when that of `assess_batch` is.

    This is quicker, for the planner's trial burns. A pass that straight lines already keep from
    being clear is not followed along the curve, so its level may be too low.
    """
    if not cdms:
        return []
    cdms = [with_policy_radius(cdm, policy) for cdm in cdms]
    measured, _ = measure(cdms, policy, curves=False)
    verdicts = [decide(one, cdm.pc_stated, policy) for cdm, one in zip(cdms, measured, strict=True)]
    rest = [i for i, (_, reasons) in enumerate(verdicts) if not is_past_clearing(reasons)]
    curves = curved_results(rows_of([cdms[i] for i in rest]), policy)
    for i, curved in zip(rest, curves, strict=True):
        verdicts[i] = decide(replace(measured[i], curved=curved), cdms[i].pc_stated, policy)
    return verdicts
