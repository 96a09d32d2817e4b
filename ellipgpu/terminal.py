"""Text that is safe to print."""


def printable(text: str) -> str:
    """Spell out control characters, so that a name from a file cannot command a terminal."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)
