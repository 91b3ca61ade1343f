"""Defines a feed's Prometheus metrics, each labelled with its provider."""

from typing import get_args

from prometheus_client import CollectorRegistry, Counter, Gauge

from safemargin.feeds.provider import ErrorCause


class FeedMetrics:
    """Holds the metrics that a feed's loop updates."""

    def __init__(self, registry: CollectorRegistry, provider: str) -> None:
        def gauge(suffix: str, meaning: str) -> Gauge:
            family = Gauge(f"safemargin_feed_{suffix}", meaning, ["provider"], registry=registry)
            return family.labels(provider)

        def counter(suffix: str, meaning: str, *labels: str) -> Counter:
            labels = ("provider", *labels)
            return Counter(f"safemargin_feed_{suffix}", meaning, labels, registry=registry)

        self.interval_s = gauge("interval_seconds", "The time from one poll to the next.")
        self.last_success = gauge(
            "last_success_timestamp_seconds", "The time of the last good poll; 0 before the first."
        )
        self.cdms = counter("cdms", "CDMs fetched and acknowledged.").labels(provider)
        errors = counter("errors", "Failed polls and look-ups, and files not sent.", "cause")
        self.errors = {cause: errors.labels(provider, cause) for cause in get_args(ErrorCause)}
