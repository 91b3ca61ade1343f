"""Kafka plumbing, event envelopes, the main loop, metrics and health."""
