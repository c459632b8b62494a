"""The simulations behind the page, each run once however many tables draw on it."""

import json
import os
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from app.kinds.kind import Context
from app.kinds.registry import get_kind


@dataclass
class Runs:
    """A method's portfolios depend on the seed alone, so methods that are run apart still see the same ones."""

    replicates: int
    seed: int = 0
    done: dict[str, dict[str, list[dict[str, Any]]]] = field(default_factory=dict)

    def tables(self, request: Mapping[str, Any], methods: Sequence[str] | None = None) -> dict[str, Any]:
        fields = {**request, "methods": methods, "replicates": self.replicates, "seed": self.seed}
        if (key := json.dumps(fields, sort_keys=True)) not in self.done:
            print(key, file=sys.stderr)
            kind = get_kind("simulation")
            fit = kind.run(kind.request.model_validate(fields), Context(processes=os.cpu_count() or 1))
            self.done[key] = {name: table.to_pylist() for name, table in fit.result.tables.items()}
        return self.done[key]

    def score(self, request: Mapping[str, Any], method: str, parameter: str) -> dict[str, Any]:
        return next(row for row in self.tables(request, [method])["scores"] if row["parameter"] == parameter)

    def method(self, request: Mapping[str, Any], method: str) -> dict[str, Any]:
        row: dict[str, Any] = self.tables(request, [method])["methods"][0]
        return row
