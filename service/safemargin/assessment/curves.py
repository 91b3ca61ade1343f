"""Rounds the results along the curved orbits for publishing, or names why a pass has none."""

import math

import numpy as np

from safemargin.assessment.policy import Policy
from safemargin.assessment.report import CurvedReport
from safemargin.assessment.validity import tail_sigma
from safemargin.cdm.message import Rows
from safemargin.compiled import short_kernel
from safemargin.orbits.curved import METHODS, CurveStatus, follow_curves

_WHY_NOT = {
    CurveStatus.UNSETTLED: "curve_unsettled",
    CurveStatus.UNBOUND: "orbit_unbound",
    CurveStatus.NO_VELOCITY_COVARIANCE: "no_velocity_covariance",
    CurveStatus.NO_COVARIANCE: "curve_unsettled",
}


def curved_results(rows: Rows, policy: Policy) -> list[CurvedReport | str]:
    """Return the curved result for each `cdm.message.ROW`, or the code of why it has none."""
    found = follow_curves(rows, policy.decision_sigma, tail_sigma(policy.pc_watch))
    _round(found)
    return [
        _WHY_NOT[status]
        if status
        else CurvedReport(
            pc, sigma if sigma < math.inf else None, margin_m, offset_s, METHODS[method]
        )
        for pc, sigma, margin_m, offset_s, method, status in found.tolist()
    ]


@short_kernel
def _round(results: Rows) -> None:
    """Round each result in place. The critical sigma and the margin are rounded down."""
    for result in results:
        result.critical_sigma = np.floor(result.critical_sigma * 1e4) / 1e4
        result.margin_m = np.floor(result.margin_m * 1e3) / 1e3
        result.offset_s = np.rint(result.offset_s * 1e3) / 1e3 + 0.0  # the sum turns −0 into 0
