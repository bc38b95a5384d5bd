"""Printing words that others chose."""


def say(text: str) -> None:
    """Control characters are escaped, so that no device or certificate can steer the terminal."""
    print("".join(char if char.isprintable() else repr(char)[1:-1] for char in text))
