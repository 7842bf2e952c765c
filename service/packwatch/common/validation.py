"""Checking settings, and saying in one message what is wrong with them."""

import os
from pathlib import Path
from typing import Any, TypeVar, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from packwatch.common.errors import InputError, suggest
from packwatch.common.settings import Section

_ENVIRONMENT_PREFIX = "PACKWATCH_"
S = TypeVar("S", bound=Section)


def with_environment(document: dict[str, Any]) -> dict[str, Any]:
    for variable, value in os.environ.items():
        *sections, key = variable.removeprefix(_ENVIRONMENT_PREFIX).lower().split("__")
        if variable.startswith(_ENVIRONMENT_PREFIX) and sections and value:
            table = document
            for section in sections:
                table = table.setdefault(section, {})
                if not isinstance(table, dict):
                    raise InputError(f"{variable}: the environment cannot set a key of {section}.")
            table[key] = value
    return document


def checked(section: type[S], values: object, origin: str, folder: Path = Path()) -> S:
    """Validate, and turn what is wrong into one message that starts with where the values came from."""
    try:
        return section.model_validate(values, context={"folder": folder})
    except ValidationError as invalid:
        # A mistyped key is also a missing one, and the first of the two says more.
        error = min(invalid.errors(), key=lambda error: error["type"] != "extra_forbidden")
        raise InputError(f"{origin}: {_explain(section, error)}") from None


def _explain(root: type[BaseModel], error: ErrorDetails) -> str:
    section, place = root, ""
    for step in error["loc"]:
        if isinstance(step, int):
            place += f"[{step + 1}]"
        elif "[" not in step and step not in (
            "str",
            "int",
            "float",
            "bool",
        ):  # Not the name of a union's arm.
            place += f".{step}"
            if field := section.model_fields.get(step):
                section = _section_in(field.annotation) or section
    place = place.lstrip(".")
    if error["type"] == "extra_forbidden":
        return f"{place} is not a known key. {suggest(str(error['loc'][-1]), section.model_fields)}"
    if error["type"] == "missing":
        return f"{place} is missing. Add it."
    if place == "packs" and error["type"] == "list_type":
        return "write [[packs]], with two pairs of brackets."
    cause = error["msg"].removeprefix("Value error, ").replace("Input should", "the value should")
    if error["type"] in ("int_type", "float_type") and isinstance(error["input"], str):
        cause += ", written without quotes"
    return f"{place}: " * bool(place) + cause + "." * (cause[-1] not in ".?")


def _section_in(annotation: object) -> type[BaseModel] | None:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        return annotation
    return next(filter(None, map(_section_in, get_args(annotation))), None)
