"""The streaming service: its Kafka clients, events, main loop, metrics and health checks."""
