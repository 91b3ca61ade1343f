"""The coordinator runs in the service. It holds private sessions and publishes their results."""
