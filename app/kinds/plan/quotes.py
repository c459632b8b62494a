"""Quotes from a plan, each with its breakdown."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from app.estimators.plan import PremiumError, price_book, price_row
from app.kinds.plan.replies import PlanParameters
from app.kinds.plan.request import PlanRequest
from app.kinds.plan.steps import ReadyPlan, bad_premium, in_step
from app.kinds.quoting import QuoteColumns, Quoter, QuoteRows
from app.kinds.results import Result
from app.problems import ProblemError

_FEW_ROWS = 20  # Up to here plain Python is quicker than arrays, even where no breakdown is wanted.


def ready_plan(request: PlanRequest, result: Result[PlanParameters]) -> ReadyPlan:
    return ReadyPlan(request, result.state, result.tables, result.parameters.balance_factor)


def quoter(request: PlanRequest, result: Result[PlanParameters]) -> Quoter:
    plan = ready_plan(request, result)
    steps, readers = plan.steps, [(reader.quoter, list(reader.uses.items())) for reader in plan.readers]

    def quote(rows: QuoteRows) -> QuoteColumns:
        count, is_brief = len(rows), rows.brief
        numbers: dict[str, Any] = {}
        outside: Sequence[list[str]] | None = None
        known: Sequence[bool | None] | None = None
        rows.brief = True
        try:
            for read, uses in readers:
                columns = read(rows)
                for name, field in uses:
                    values = columns[field]
                    numbers[name] = values if type(values) is list else np.asarray(values, float).tolist()
                if len(columns) > 1:
                    outside = _outside_either(outside, columns.get("outside_data"))
                    known = _known_to_both(known, columns.get("known_entity"))
        except ProblemError as error:
            raise in_step(uses[0][0], error) from None
        finally:
            rows.brief = is_brief
        try:
            if is_brief and count > _FEW_ROWS:
                priced: dict[str, Any] = {"premium": price_book(steps, _as_arrays(numbers), np.ones(count))}
            else:
                breakdowns = [price_row(steps, numbers, row) for row in range(count)]
                priced = {"premium": [breakdown[-1]["premium"] for breakdown in breakdowns], "steps": breakdowns}
        except PremiumError as error:
            raise rows.error(error.row, None, bad_premium(error)) from None
        priced["outside_data"] = [[]] * count if outside is None else outside
        priced["known_entity"] = [None] * count if known is None else known
        return priced

    return quote


def _as_arrays(numbers: dict[str, Any]) -> dict[str, Any]:
    return {name: np.array(values, float) for name, values in numbers.items()}


def _outside_either(first: Any, second: Any) -> Any:
    if first is None or second is None:
        return second if first is None else first
    return [list(dict.fromkeys([*one, *other])) if other else one for one, other in zip(first, second, strict=True)]


def _known_to_both(first: Any, second: Any) -> Any:
    if first is None or second is None:
        return second if first is None else first
    pairs = zip(first, second, strict=True)
    return [None if one is None and other is None else False not in (one, other) for one, other in pairs]
