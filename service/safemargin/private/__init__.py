"""Private sessions: the service's coordinator, and an operator's agent."""
