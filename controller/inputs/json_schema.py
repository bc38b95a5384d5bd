"""Generate the JSON Schema of a TOML file from its model, for editors that complete and check keys.

The schema checks keys, types and ranges. Rules that span keys are checked only by the model itself.
"""

import ast
import inspect
import textwrap
from functools import cache
from itertools import pairwise
from typing import Any

from pydantic import BaseModel
from pydantic.json_schema import GenerateJsonSchema, JsonSchemaValue
from pydantic_core import core_schema

Schema = dict[str, Any]


def json_schema(model: type[BaseModel], title: str) -> Schema:
    schema = model.model_json_schema(schema_generator=_ForToml)
    return {"$schema": _ForToml.schema_dialect, **schema, "title": title}


class _ForToml(GenerateJsonSchema):
    """Describes what users write, where pydantic would describe what the model holds afterwards."""

    def field_title_should_be_set(self, schema: object) -> bool:
        return False

    def nullable_schema(self, schema: core_schema.NullableSchema) -> JsonSchemaValue:
        """TOML has no null: the key is left out."""
        return self.generate_inner(schema["schema"])

    def default_schema(self, schema: core_schema.WithDefaultSchema) -> JsonSchemaValue:
        """Show only defaults that could be written as they are."""
        described = super().default_schema(schema)
        is_converted = schema["schema"]["type"] == "function-before" and not isinstance(
            schema.get("default"), str
        )
        if is_converted or not isinstance(described.get("default"), str | int | float):
            described.pop("default", None)
        return described

    def function_before_schema(self, schema: core_schema.BeforeValidatorFunctionSchema) -> JsonSchemaValue:
        """A validator that comes before a list lets users write one item alone.

        One that converts in any other way declares what it takes with `json_schema_input_type`.
        """
        described = super().function_before_schema(schema)
        if described.get("type") == "array" and "items" in described:
            return {"anyOf": [described["items"], described]}
        return described

    def model_schema(self, schema: core_schema.ModelSchema) -> JsonSchemaValue:
        """Add the docstring under each attribute. Pydantic's own option would slow every command's start."""
        described, model = super().model_schema(schema), schema["cls"]
        docstrings = {
            name: text for base in reversed(model.__mro__) for name, text in _docstrings(base).items()
        }
        for name, field in model.model_fields.items():
            if name in docstrings:
                described["properties"][field.alias or name].setdefault("description", docstrings[name])
        return described


@cache
def _docstrings(model: type) -> dict[str, str]:
    if model is BaseModel or not issubclass(model, BaseModel):
        return {}
    (definition,) = ast.parse(textwrap.dedent(inspect.getsource(model))).body
    assert isinstance(definition, ast.ClassDef)
    found = {}
    for attribute, after in pairwise(definition.body):
        match attribute, after:
            case ast.AnnAssign(target=ast.Name(id=name)), ast.Expr(value=ast.Constant(value=str(text))):
                found[name] = " ".join(text.split())
    return found
