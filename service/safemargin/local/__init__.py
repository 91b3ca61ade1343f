"""The local broker, the CDM generator and the demo."""
