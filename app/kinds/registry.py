"""The kinds of fit. Each is the `KIND` of a module, which is imported when first used."""

from importlib import import_module
from typing import Any

from app.kinds.kind import Kind
from app.problems import InputError, listed, quoted

KIND_NAMES = (
    "buhlmann-straub",
    "hierarchical",
    "regression",
    "crossed",
    "glm",
    "glm-credibility",
    "tariff",
    "plan",
    "triangle-reserve",
    "glm-reserve",
    "comparison",
    "simulation",
)


def get_kind(name: str) -> Kind[Any, Any]:
    if name not in KIND_NAMES:
        raise InputError(f"There is no kind {quoted(name)}. The kinds are {listed(KIND_NAMES)}.", field="kind")
    kind: Kind[Any, Any] = import_module(f"app.kinds.{name.replace('-', '_')}").KIND
    return kind


def all_kinds() -> list[Kind[Any, Any]]:
    return [get_kind(name) for name in KIND_NAMES]
