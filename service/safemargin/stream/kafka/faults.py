"""The errors that can come between safemargin and a broker, and the timeout of a request."""

from aiokafka.errors import KafkaError

REQUEST_TIMEOUT_S = 15

# Reconnecting may cure any of these. They include TimeoutError, which is an OSError.
BROKER_FAULTS = (KafkaError, OSError)


class Unreachable(ConnectionError):
    """No broker answers at the bootstrap address. The message says what was seen."""


class GroupTaken(ConnectionError):
    """The group has members that use another protocol, so the broker does not let us join."""


class ReconnectNeeded(ConnectionError):
    """A broker answers, but these clients cannot work and must be replaced."""
