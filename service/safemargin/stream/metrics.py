"""Defines the service's metrics. Every label comes from a fixed set, and starts at zero."""

from typing import get_args

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram

from safemargin.assessment.model import LEVELS, Mode
from safemargin.cdm.message import Cause

SECONDS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 15, 60, 300, 3600)


class Metrics:
    def __init__(self, registry: CollectorRegistry) -> None:
        def counter(name: str, meaning: str, *labels: str) -> Counter:
            return Counter(f"safemargin_{name}", meaning, labels, registry=registry)

        def seconds(name: str, meaning: str) -> Histogram:
            return Histogram(
                f"safemargin_{name}_seconds", meaning, buckets=SECONDS, registry=registry
            )

        self.cdms = counter("cdms", "Messages read, good or bad.")
        self.assessments = counter("assessments", "Assessments acknowledged.", "level", "mode")
        self.rejections = counter("rejections", "Rejections acknowledged.", "cause")
        self.problems = counter("solver_problems", "Margins solved.")
        self.iterations = counter("solver_iterations", "Solver iterations, over all margins.")
        self.batch_time = seconds("batch", "From fetching a batch to its acknowledgement.")
        self.latency = seconds(
            "alert_latency", "From a record's timestamp to its acknowledged alert."
        )
        self.lag = Gauge(
            "safemargin_consumer_lag",
            "Records of this instance's partitions whose alerts are not yet stored.",
            registry=registry,
        )
        for level in LEVELS:
            for mode in get_args(Mode):
                self.assessments.labels(level, mode)
        for cause in get_args(Cause):
            self.rejections.labels(cause)
