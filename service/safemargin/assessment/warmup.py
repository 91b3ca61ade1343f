"""Compiles or loads all kernels ahead of time, so that a service never pauses on a CDM."""

from safemargin.assessment.batch import assess_batch
from safemargin.assessment.policy import Policy
from safemargin.cdm import PackedCdm, keys, read_bytes
from safemargin.geometry.solvers import warm_up_fallback


def _sample(apart_km_s: float, variances_m2: tuple[float, float]) -> PackedCdm:
    """Make up a CDM with this relative speed, and with this position variance for each object."""
    lines = ["TCA=2030-001T00:00:00"]
    for n, variance_m2 in enumerate(variances_m2, 1):
        lines += [f"OBJECT=OBJECT{n}", f"OBJECT_DESIGNATOR={n}", "REF_FRAME=GCRF"]
        state = 7000 + 0.03 * n, 0, 0, 0, n * apart_km_s, 7.5
        lines += map("{}={}".format, keys.STATE, state)
        for key in keys.COVARIANCE + keys.VELOCITY_COVARIANCE:
            row, column = key[1:].split("_")
            lines.append(f"{key}={variance_m2 * (row == column) * (1e-6 if 'DOT' in row else 1)}")
    cdm = next(read_bytes("\n".join(lines).encode(), "<sample>")).outcome
    assert isinstance(cdm, PackedCdm)
    return cdm


def warm_up(policy: Policy) -> PackedCdm:
    """Run every kernel that an assessment may use, and return one of the sample CDMs."""
    warm_up_fallback()
    fast, diluted, half_known = (_sample(1, pair) for pair in ((1, 1), (1e4, 1e4), (1, 0)))
    assess_batch([fast, diluted, half_known, _sample(1e-5, (100, 100))], policy)
    return fast
