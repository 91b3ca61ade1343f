"""Safemargin's Kafka clients. No other package imports aiokafka."""
