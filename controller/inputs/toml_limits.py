"""Limits on the shape of a TOML file, checked before it is parsed.

The parser's time grows with the square of a key's depth, and Python cannot print a value that is nested
very deeply or has thousands of digits. This check takes time in proportion to the file's size.
"""

import re

MAX_DEPTH = 16
"""Parts of one dotted key, and brackets inside one another. Real files need about five."""
MAX_WORD_LENGTH = 200
"""Characters in a number, or in a key without quotes."""

# Every closing quote is optional, so that an unclosed string is read once and not again from each quote.
_STRING_OR_COMMENT = re.compile(
    r'''"""(?:[^"\\]|\\.|"(?!""))*+"{0,5}|"(?:[^"\\\n]|\\.)*+"?|'''
    r"""'''(?:[^']|'(?!''))*+'{0,5}|'[^'\n]*+'?|#[^\n]*+""",
    re.DOTALL,
)
_DEEP_KEY = re.compile(rf"(?:\.[ \t]*+[\w-]++[ \t]*+){{{MAX_DEPTH}}}")
_LONG_WORD = re.compile(rf"(?<![\w-])[\w-]{{{MAX_WORD_LENGTH + 1}}}")


def shape_problem(text: str) -> str | None:
    """The line and the limit that `text` breaks, or None."""
    bare = _STRING_OR_COMMENT.sub(lambda found: "x" + "\n" * found[0].count("\n"), text)

    def at(found: re.Match[str], cause: str) -> str:
        line = bare.count("\n", 0, found.start()) + 1
        return f"line {line}: {cause}"

    if found := _DEEP_KEY.search(bare):
        return at(found, f"a key has more than the limit of {MAX_DEPTH} dotted parts")
    if found := _LONG_WORD.search(bare):
        return at(found, f"a key or number is longer than the limit of {MAX_WORD_LENGTH} characters")
    depth = 0
    for bracket in re.finditer(r"[][{}]", bare):
        depth = depth + 1 if bracket[0] in "[{" else max(0, depth - 1)
        if depth > MAX_DEPTH:
            return at(bracket, f"is nested too deeply; the limit is {MAX_DEPTH} levels")
    return None
