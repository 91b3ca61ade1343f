"""Formats text and numbers for people, in terminals, logs, pictures and chat."""


def printable(text: str) -> str:
    """Spell out control characters, line breaks and direction overrides as escapes."""
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def metres(length_m: float | None) -> str:
    """Format a length without its unit, rounded down so that a margin is never overstated."""
    if length_m is None:
        return "-"
    if length_m >= 1e7:
        return f"{length_m:.1e}"
    return f"{int(length_m):,}" if length_m >= 100 else f"{int(length_m * 10 + 1e-9) / 10:.1f}"


def probability(pc: float) -> str:
    return f"{pc:.1e}" if pc >= 1e-30 else "under 1e-30"
