"""Write the tables of a site file as TOML, with a comment beside each key that needs one."""

import json
from collections.abc import Iterator, Mapping

_LONGEST_LINE = 100  # Characters. A longer list is written with one item on each line.
_COMMENT_COLUMN = 32


def toml_table(heading: str, keys: Mapping[str, object], comments: Mapping[str, str]) -> Iterator[str]:
    """The lines of one table. The values are texts, numbers, or lists of them."""
    if heading:
        yield heading
    for key, value in keys.items():
        first, more = f"{key} = {_spelled(value)}", []
        if isinstance(value, list) and len(first) > _LONGEST_LINE:
            first, more = f"{key} = [", [*(f"    {_spelled(each)}," for each in value), "]"]
        yield f"{first:{_COMMENT_COLUMN - 2}}  # {comments[key]}" if key in comments else first
        yield from more


def _spelled(value: object) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_spelled, value))}]"
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    # JSON's escapes are valid in TOML, which also wants the delete character escaped.
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
