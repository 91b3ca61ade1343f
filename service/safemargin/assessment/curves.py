"""Rounds the results along the curved orbits for publishing, or names why a pass has none."""

import math

import numpy as np

from safemargin.assessment.policy import Policy
from safemargin.assessment.report import CurvedReport, structs_of
from safemargin.assessment.validity import tail_sigma
from safemargin.cdm.message import Rows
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
    critical_sigmas = (np.floor(found["critical_sigma"] * 1e4) / 1e4).tolist()
    columns = {
        "pc": found["pc"].tolist(),
        "critical_sigma": [sigma if sigma < math.inf else None for sigma in critical_sigmas],
        "margin_m": (np.floor(found["margin_m"] * 1e3) / 1e3).tolist(),
        "offset_s": (found["offset_s"].round(3) + 0.0).tolist(),  # the sum turns −0 into 0
        "method": [METHODS[method] for method in found["method"].tolist()],
    }
    results = zip(found["status"].tolist(), structs_of(CurvedReport, columns), strict=True)
    return [_WHY_NOT[status] if status else result for status, result in results]
