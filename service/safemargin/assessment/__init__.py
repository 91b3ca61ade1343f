"""Turns batches of CDMs into margins, probabilities and verdicts."""

from safemargin.assessment.batch import assess, assess_all, assess_batch
from safemargin.assessment.model import Assessment, Level
from safemargin.assessment.policy import Policy
from safemargin.assessment.report import Report
from safemargin.assessment.warmup import warm_up

__all__ = [
    "Assessment",
    "Level",
    "Policy",
    "Report",
    "assess",
    "assess_all",
    "assess_batch",
    "warm_up",
]
