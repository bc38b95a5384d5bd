"""Checking users' data against pydantic models, with errors that name the key and the cause."""

import re
from collections.abc import Iterable
from difflib import get_close_matches
from pathlib import Path
from typing import Annotated, Any, TypeVar, get_args

from pydantic import AfterValidator, BaseModel, ConfigDict, ValidationError, ValidationInfo
from pydantic_core import ErrorDetails

from controller.inputs.errors import InputError

MAX_PROBLEMS_SHOWN = 20
"""About one screen of messages."""

M = TypeVar("M", bound=BaseModel)


class Model(BaseModel):
    """The base of every table that users write. It is frozen, and refuses unknown keys and NaN."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


def _beside_source(path: Path, info: ValidationInfo) -> Path:
    folder: Path = (info.context or {}).get("folder", Path())
    return folder / path


RelativePath = Annotated[Path, AfterValidator(_beside_source)]
"""A path that counts from the file that names it."""


def validate(model: type[M], data: object, source: Path | str) -> M:
    """Build `model`, or raise an InputError that gives each mistake's key and cause."""
    try:
        return model.model_validate(data, context={"folder": Path(source).parent})
    except ValidationError as error:
        found = error.errors(include_url=False)
        # A list whose items failed is also reported as too short, which would only mislead.
        parents = {each["loc"][:depth] for each in found for depth in range(len(each["loc"]))}
        found = [each for each in found if each["type"] != "too_short" or each["loc"] not in parents]
        problems = [_explain(model, each) for each in found[:MAX_PROBLEMS_SHOWN]]
        if len(found) > MAX_PROBLEMS_SHOWN:
            problems.append(f"and {len(found) - MAX_PROBLEMS_SHOWN} more")
        raise InputError(source, *problems) from None


def suggestion(word: str, known: Iterable[str]) -> str:
    """`; did you mean "x"?`, or nothing where no known word is close."""
    close = get_close_matches(word[:200], list(known), n=1)
    return f'; did you mean "{close[0]}"?' if close else ""


def _explain(model: type[BaseModel], error: ErrorDetails) -> str:
    location = error["loc"]
    match error["type"]:
        case "extra_forbidden":
            cause = "unknown key" + suggestion(str(location[-1]), _keys_at(model, location[:-1]))
        case "missing":
            cause = "is required"
        case "tuple_type" if isinstance(error["input"], dict) and location and isinstance(location[-1], str):
            cause = f"should be a list; in TOML, write its heading as [[{'.'.join(map(str, location))}]]"
        case "value_error":
            cause = error["msg"].removeprefix("Value error, ")
        case _:
            cause = error["msg"].removeprefix("Input ").replace("valid tuple", "list")
            if isinstance(error["input"], str | int | float):
                cause += f", not {error['input']!r:.60}{_advice_on_quotes(error)}"
    place = "".join(f"[{part}]" if isinstance(part, int) else f".{part:.100}" for part in location)
    return f"{place.removeprefix('.')}: {cause}" if place else cause


def _advice_on_quotes(error: ErrorDetails) -> str:
    """What to write, where a number or boolean is in quotes, or a text is not."""
    given, kind = error["input"], error["type"]
    if not isinstance(given, str):
        return "; write it in quotes" if kind == "string_type" else ""
    if kind.startswith("bool_"):
        return "; write true or false, without quotes"
    takes_numbers = kind.startswith(("float_", "int_")) or re.match(r"Input should be -?\d", error["msg"])
    if takes_numbers and (found := re.fullmatch(r" *([-+]?\d{1,15}(?:\.\d{1,15})?) *", given)):
        return f"; write {found[1]}, without quotes"
    return "; write only the number, without quotes or a unit" if takes_numbers else ""


def _keys_at(model: type[BaseModel], location: tuple[int | str, ...]) -> list[str]:
    for part in location:
        fields = {field.alias or name: field for name, field in model.model_fields.items()}
        if part in fields:
            model = _model_in(fields[str(part)].annotation) or model
    return [field.alias or name for name, field in model.model_fields.items()]


def _model_in(annotation: Any) -> type[BaseModel] | None:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_model_in, get_args(annotation))), None)
