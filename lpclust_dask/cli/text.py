"""Small pieces of text for the terminal."""


def printable(text: object) -> str:
    """Return text in which a file's or a column's name cannot steer the terminal or start a line."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in str(text))


def size(count: float) -> str:
    for unit in "B", "kB", "MB", "GB", "TB":
        if count < 999.5:
            return f"{count:.3g} {unit}"
        count /= 1000
    return f"{count:.3g} PB"
