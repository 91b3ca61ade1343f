"""Holds the pieces of HTTP and TLS that the Kafka client, the feeds and the pager share."""
