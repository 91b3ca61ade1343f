"""Assess messages a batch at a time."""

import math
from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from safemargin.assessment import encounters as table
from safemargin.assessment.model import Assessment, Report, iso_time
from safemargin.assessment.policy import Policy
from safemargin.assessment.validity import tail_sigma
from safemargin.assessment.verdict import decide
from safemargin.cdm import Cdm, Reading, Rejection, read_bytes
from safemargin.geometry.algebra import Floats
from safemargin.geometry.problems import STEPS
from safemargin.geometry.solvers import Solver, solve

BATCH_SIZE = 256
_UNUSABLE = table.DEFAULT | table.INCONSISTENT


class Batch(NamedTuple):
    reports: list[Report]
    steps: Floats  # of the solver, for each problem


def assess(
    data: bytes | str,
    *,
    sigma: Sequence[float] | float = (1, 2, 3),
    solver: Solver = "newton",
    hbr: float | None = None,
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
    policy = Policy.exactly(**settings, pc_concern=pc_concern, pc_watch=pc_watch)
    return [
        result if isinstance(result, Rejection) else Assessment.model_validate(result)
        for result in assess_all(read_bytes(bytes(data), "<data>"), policy)
    ]


def assess_all(readings: Iterable[Reading], policy: Policy) -> Iterator[Report | Rejection]:
    """One result for each reading, in order and in bounded memory."""
    outcomes = (reading.outcome for reading in readings)
    while batch := list(islice(outcomes, BATCH_SIZE)):
        assessed = iter(assess_batch([cdm for cdm in batch if type(cdm) is Cdm], policy).reports)
        for outcome in batch:
            yield outcome if type(outcome) is Rejection else next(assessed)


def assess_batch(cdms: Sequence[Cdm], policy: Policy) -> Batch:
    if not cdms:
        return Batch([], np.empty(0))
    sigmas = policy.solved_sigmas
    deciding = sigmas.index(policy.decision_sigma)
    encounters = table.encounters_of(cdms, policy.hbr)
    solutions = solve(table.problems_of(encounters, np.array(sigmas)), policy.solver)
    results = np.empty((len(cdms), table.MARGINS + 3 * len(sigmas)))
    table.summarize(*encounters, solutions, deciding, tail_sigma(policy.pc_watch), results)
    rows = zip(cdms, results.tolist(), strict=True)
    return Batch([_report(cdm, row, policy, deciding) for cdm, row in rows], solutions[:, STEPS])


def _report(cdm: Cdm, row: list[Any], policy: Policy, deciding: int) -> Report:
    first, second = cdm.objects
    bits = int(row[table.FLAGS])
    if first.covariance_is_default or second.covariance_is_default:
        bits |= table.DEFAULT
    flags = []
    if not (first.covariance_rtn_m2 and second.covariance_rtn_m2):
        flags.append("missing_covariance")
        if first.covariance_in_other_form or second.covariance_in_other_form:
            flags.append("unsupported_covariance")

    pc = critical_sigma = plane = None
    if flags or bits & _UNUSABLE:
        bits &= _UNUSABLE | table.NO_PLANE
        row[table.MARGINS :] = [None] * (len(row) - table.MARGINS)
    elif bits & table.NO_PLANE:
        row[table.MARGINS + 1 :: 3] = [None] * len(row[table.MARGINS :: 3])
    else:
        pc = row[table.PC]
        critical_sigma = row[table.CRITICAL_SIGMA] if row[table.CRITICAL_SIGMA] < math.inf else None
        plane = {
            "miss_m": row[table.PLANE],
            "covariance1_m2": row[table.PLANE + 1 : table.PLANE + 4],
            "covariance2_m2": row[table.PLANE + 4 : table.PLANE + 7],
            "closest1_m": row[table.PLANE + 7 : table.PLANE + 9],
            "closest2_m": row[table.PLANE + 9 : table.PLANE + 11],
        }
    flags += _flag_names(bits)
    if cdm.radius_is_assumed and not policy.hbr:
        flags.append("assumed_radius")

    radius_m, at = policy.hbr or cdm.hard_body_radius_m, table.MARGINS + 3 * deciding
    worst_pc = max(pc or 0.0, cdm.pc_stated or 0.0)
    level, reasons = decide(policy, radius_m, row[at], row[at + 1], worst_pc, flags)
    return {
        "message_id": cdm.message_id,
        "originator": cdm.originator,
        "created": cdm.created and iso_time(cdm.created),
        "tca": iso_time(cdm.tca),
        "objects": (
            {"designator": first.designator, "name": first.name},
            {"designator": second.designator, "name": second.name},
        ),
        "mode": "centralized",
        "miss_distance_m": row[table.MISS],
        "relative_speed_m_s": row[table.SPEED],
        "hard_body_radius_m": radius_m,
        "hard_body_radius_source": "setting" if policy.hbr else cdm.hard_body_radius_source,
        "margins": [
            {"sigma": sigma, "tca_m": row[at], "encounter_m": row[at + 1], "gap_m": row[at + 2]}
            for sigma, at in zip(policy.sigma, range(table.MARGINS, len(row), 3), strict=False)
        ],
        "critical_sigma": critical_sigma,
        "pc": pc,
        "pc_stated": cdm.pc_stated,
        "level": level,
        "reasons": reasons,
        "flags": flags,
        "decision_sigma": policy.decision_sigma,
        "encounter_plane": plane,
    }


@cache
def _flag_names(bits: int) -> tuple[str, ...]:
    return tuple(name for i, name in enumerate(table.FLAG_NAMES) if bits >> i & 1)


_SAMPLE = "TCA=2030-001T00:00:00\n" + "".join(
    f"OBJECT=OBJECT{n}\nOBJECT_DESIGNATOR={n}\nREF_FRAME=GCRF\nX=700{n}\nY=0\nZ=0\nX_DOT=0\n"
    f"Y_DOT={n}\nZ_DOT=7\nCR_R=1\nCT_R=0\nCT_T=1\nCN_R=0\nCN_T=0\nCN_N=1\n"
    for n in (1, 2)
)


def warm_up(policy: Policy) -> Cdm:
    """Compile or load every kernel that an assessment uses. Returns the CDM that it used."""
    cdm = next(read_bytes(_SAMPLE.encode(), "<sample>")).outcome
    assert isinstance(cdm, Cdm)
    assess_batch([cdm], policy)
    return cdm
