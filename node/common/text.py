"""Text that is safe to show."""


def printable(text: str, longest: int = 2000) -> str:
    """Text from another machine, with nothing in it that a terminal would act on."""
    return "".join(c if c.isprintable() else " " for c in text[:longest])
