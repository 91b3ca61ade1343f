"""Assess messages a batch at a time."""

import math
from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from safemargin.assessment import encounters as table
from safemargin.assessment.encounters import MARGINS, PLANE
from safemargin.assessment.model import Assessment, Report, iso_time
from safemargin.assessment.policy import Policy
from safemargin.assessment.validity import tail_sigma
from safemargin.assessment.verdict import decide
from safemargin.cdm import Cdm, PackedCdm, Reading, Rejection, read_bytes
from safemargin.geometry.algebra import Floats
from safemargin.geometry.problems import STEPS
from safemargin.geometry.solvers import Solver, solve

BATCH_SIZE = 256
_UNUSABLE = table.MISSING | table.DEFAULT | table.INCONSISTENT
_NO_PLANE_RESULTS = _UNUSABLE | table.NO_PLANE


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
        assessed = iter(
            assess_batch([cdm for cdm in batch if type(cdm) is PackedCdm], policy).reports
        )
        for outcome in batch:
            yield outcome if type(outcome) is Rejection else next(assessed)


def assess_batch(cdms: Sequence[PackedCdm], policy: Policy) -> Batch:
    if not cdms:
        return Batch([], np.empty(0))
    sigmas = policy.solved_sigmas
    deciding = sigmas.index(policy.decision_sigma)
    encounters = table.encounters_of(cdms, policy.hbr)
    solutions = solve(table.problems_of(encounters, np.array(sigmas)), policy.solver)
    results = np.empty((len(cdms), MARGINS + 3 * len(sigmas)))
    table.summarize(*encounters, solutions, deciding, tail_sigma(policy.pc_watch), results)
    return Batch(list(_reports(cdms, results.tolist(), policy, deciding)), solutions[:, STEPS])


def _reports(
    cdms: Sequence[PackedCdm], rows: list[list[Any]], policy: Policy, deciding: int
) -> Iterator[Report]:
    columns = [(sigma, MARGINS + 3 * level) for level, sigma in enumerate(policy.sigma)]
    decisive, decision_sigma = MARGINS + 3 * deciding, policy.decision_sigma
    thresholds, set_source = (policy.pc_concern, policy.pc_watch), "setting" if policy.hbr else ""
    for cdm, row in zip(cdms, rows, strict=True):
        miss_m, speed_m_s, radius_m, bits, pc, critical_sigma = row[:PLANE]
        source = set_source or cdm.hard_body_radius_source
        bits = int(bits) | ("assumed" in source and table.ASSUMED)
        if True in cdm.covariance_is_default:
            bits |= table.DEFAULT
        if bits & _NO_PLANE_RESULTS:
            bits, plane = _blank_out(cdm, row, bits), None
            pc = critical_sigma = None
        else:
            apart, xx1, xy1, yy1, xx2, xy2, yy2, x1, y1, x2, y2 = row[PLANE:MARGINS]
            plane = {
                "miss_m": apart,
                "covariance1_m2": (xx1, xy1, yy1),
                "covariance2_m2": (xx2, xy2, yy2),
                "closest1_m": (x1, y1),
                "closest2_m": (x2, y2),
            }
        flags, worst_pc = _flag_names(bits), max(pc or 0.0, cdm.pc_stated or 0.0)
        level, reasons = decide(
            thresholds, radius_m, row[decisive], row[decisive + 1], worst_pc, flags
        )
        (designator1, designator2), (name1, name2) = cdm.designators, cdm.names
        yield {
            "message_id": cdm.message_id,
            "originator": cdm.originator,
            "created": cdm.created and iso_time(cdm.created),
            "tca": iso_time(cdm.tca),
            "objects": (
                {"designator": designator1, "name": name1},
                {"designator": designator2, "name": name2},
            ),
            "mode": "centralized",
            "miss_distance_m": miss_m,
            "relative_speed_m_s": speed_m_s,
            "hard_body_radius_m": radius_m,
            "hard_body_radius_source": source,
            "margins": [
                {"sigma": sigma, "tca_m": row[at], "encounter_m": row[at + 1], "gap_m": row[at + 2]}
                for sigma, at in columns
            ],
            "critical_sigma": None if critical_sigma == math.inf else critical_sigma,
            "pc": pc,
            "pc_stated": cdm.pc_stated,
            "level": level,
            "reasons": reasons,
            "flags": flags,
            "decision_sigma": decision_sigma,
            "encounter_plane": plane,
        }


def _blank_out(cdm: PackedCdm, row: list[Any], bits: int) -> int:
    """Set to None the margins that mean nothing, and return the flags that still do."""
    if not bits & _UNUSABLE:
        row[MARGINS + 1 :: 3] = [None] * len(row[MARGINS::3])
        return bits & ~table.CURVED
    row[MARGINS:] = [None] * (len(row) - MARGINS)
    if any(b.covariance_in_other_form and not b.covariance_rtn_m2 for b in Cdm.unpack(cdm).objects):
        bits |= table.UNSUPPORTED
    return bits & (_UNUSABLE | table.UNSUPPORTED | table.NO_PLANE | table.ASSUMED)


@cache
def _flag_names(bits: int) -> tuple[str, ...]:
    return tuple(name for i, name in enumerate(table.FLAG_NAMES) if bits >> i & 1)


_SAMPLE = "TCA=2030-001T00:00:00\n" + "".join(
    f"OBJECT=OBJECT{n}\nOBJECT_DESIGNATOR={n}\nREF_FRAME=GCRF\nX=700{n}\nY=0\nZ=0\nX_DOT=0\n"
    f"Y_DOT={n}\nZ_DOT=7\nCR_R=1\nCT_R=0\nCT_T=1\nCN_R=0\nCN_T=0\nCN_N=1\n"
    for n in (1, 2)
)


def warm_up(policy: Policy) -> PackedCdm:
    """Compile or load every kernel that an assessment uses. Returns the CDM that it used."""
    cdm = next(read_bytes(_SAMPLE.encode(), "<sample>")).outcome
    assert isinstance(cdm, PackedCdm)
    assess_batch([cdm], policy)
    return cdm
