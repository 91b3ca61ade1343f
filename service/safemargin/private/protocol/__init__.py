"""Defines the messages that the parties of a private session exchange. It does no I/O."""
