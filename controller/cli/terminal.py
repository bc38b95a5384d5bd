"""Print untrusted text safely on a terminal."""


def say(text: str) -> None:
    """Print a line with control characters escaped, so that a device's text cannot control the terminal."""
    print("".join(char if char.isprintable() else repr(char)[1:-1] for char in text))
