"""Defines the metrics of private sessions. None holds a number from a covariance or an iterate."""

from typing import get_args

from prometheus_client import CollectorRegistry, Counter, Gauge, Histogram

from safemargin.private.protocol.envelope import DropCause
from safemargin.private.protocol.messages import Outcome
from safemargin.stream.metrics import SECONDS


def dropped_counter(registry: CollectorRegistry) -> Counter:
    """Make the counter of dropped records, which agents and the service both have."""
    meaning = "Records of private sessions that were not obeyed."
    counter = Counter("safemargin_private_dropped_records", meaning, ["cause"], registry=registry)
    for cause in get_args(DropCause):
        counter.labels(cause)
    return counter


class PrivateMetrics:
    """The service's metrics for private sessions."""

    def __init__(self, registry: CollectorRegistry) -> None:
        name = "safemargin_private_"
        self.dropped = dropped_counter(registry)
        self.sessions = Counter(
            name + "sessions", "Sessions ended.", ["outcome"], registry=registry
        )
        self.rounds = Histogram(
            name + "session_rounds",
            "Rounds of a session.",
            buckets=(0, 5, 10, 25, 50, 100, 250, 500, 1000, 2000, 5000),
            registry=registry,
        )
        self.duration = Histogram(
            name + "session_seconds", "Length of a session.", buckets=SECONDS, registry=registry
        )
        self.open_sessions = Gauge(name + "open_sessions", "Sessions open.", registry=registry)
        self.waiting = Gauge(name + "requests_waiting", "Read and unanswered.", registry=registry)
        self.renewals = Counter(
            name + "renewals", "Requests made again for a new ephemeris.", registry=registry
        )
        for outcome in get_args(Outcome):
            self.sessions.labels(outcome)
