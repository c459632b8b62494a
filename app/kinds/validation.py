"""Pydantic's complaints as one problem that names each field."""

import re
from collections.abc import Iterable, Mapping
from itertools import filterfalse
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError, ValidatorFunctionWrapHandler, WrapValidator

from app.problems import Fault, ProblemError

ModelT = TypeVar("ModelT", bound=BaseModel)
_MOST_FAULTS = 20
_BRANCH = re.compile(r"(constrained-)?(str|bool|int|float)|.*\[.*", re.DOTALL)
_LONG_BOUND = re.compile(r"\d{20,}$|0\.0{20,}\d+$")


def complaint(message: str, *, only: str | None = None) -> WrapValidator:
    """Annotate a type with its own message, in place of all of pydantic's or of those of `only` one type of error."""

    def check(value: Any, handler: ValidatorFunctionWrapHandler) -> Any:
        try:
            return handler(value)
        except ValidationError as error:
            if only and any(each["type"] != only for each in error.errors(include_input=False)):
                raise
            raise ValueError(message) from None

    return WrapValidator(check)


def validated(model: type[ModelT], fields: Any) -> ModelT:
    try:
        return model.model_validate(fields)
    except ValidationError as error:
        raise invalid_request(error.errors(include_url=False, include_input=False), model) from error


def invalid_request(errors: Iterable[Mapping[str, Any]], model: type[BaseModel] | None = None) -> ProblemError:
    faults = list(dict.fromkeys(_fault(error, model) for error in _telling(list(errors)[:_MOST_FAULTS])))
    detail = " ".join(f"`{fault.field}`: {fault.message}" if fault.field else fault.message for fault in faults[:5])
    return ProblemError(422, "invalid_request", detail, faults)


def _telling(errors: list[Mapping[str, Any]]) -> list[Mapping[str, Any]]:
    """Where a value has the type of one branch of a union, drop the complaints that it is not of the others' types."""
    paths = [_path(error) for error in errors if not error["type"].endswith("_type")]
    reached = [path[: length + 1] for path in paths for length in range(len(path))]
    return [error for error in errors if not (error["type"].endswith("_type") and _path(error) in reached)]


def _path(error: Mapping[str, Any]) -> list[str]:
    # A union adds the name of each branch that it tried, such as `list[str]`, to the location.
    parts = [str(part) for part in error["loc"]]
    unknown = [parts.pop()] if error["type"] == "extra_forbidden" else []
    return [part[:80] for part in [*filterfalse(_BRANCH.fullmatch, parts), *unknown]]


def _fault(error: Mapping[str, Any], model: type[BaseModel] | None) -> Fault:
    path = _path(error)
    message = _LONG_BOUND.sub(lambda bound: f"{float(bound[0]):g}", error["msg"].removeprefix("Value error, "))
    if error["type"] == "extra_forbidden":
        known = f" The fields are {', '.join(model.model_fields)}" if model and len(path) == 1 else ""
        message = f"There is no such field.{known}"
    elif error["type"] == "missing":
        message = "This field is required" if path else "The body is empty. Send the request as a JSON object"
    return Fault(message if message.endswith((".", "?")) else f"{message}.", ".".join(path) or None)
