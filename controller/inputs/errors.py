"""`InputError`, which every reader raises for a mistake that the user can correct."""

from pathlib import Path


class InputError(Exception):
    """Bad input. Commands print it and exit 2, with no traceback."""

    def __init__(self, source: Path | str, *problems: str) -> None:
        """Each problem reads `place: cause`, such as `line 7: "abc" is not a number`."""
        super().__init__(source, *problems)
        self.source = source
        self.problems = problems

    def __str__(self) -> str:
        return "\n".join(f"{self.source}: {problem}" for problem in self.problems)
