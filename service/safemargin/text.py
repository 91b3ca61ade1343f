"""Keeps text from outside from acting on a terminal or a log."""


def printable(text: str) -> str:
    """Spell out control characters, line breaks and direction overrides as escapes."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)
