"""Defines the error that any part raises for a problem that only the user can put right."""


class SetupError(Exception):
    """A wrong setting, file or environment. The message says what to do; no retry would help."""
