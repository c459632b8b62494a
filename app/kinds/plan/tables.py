"""The exhibits of a plan: its steps and factors, and with a book, how premiums change and who is held."""

from collections.abc import Mapping, Sequence
from datetime import date
from typing import Any

import numpy as np
import pyarrow as pa

from app.estimators.arrays import Codes, Vector
from app.kinds.kind import Context
from app.kinds.plan.lookups import trend_factor
from app.kinds.plan.quotes import ready_plan
from app.kinds.plan.reading import PricedBook, price, read_book
from app.kinds.plan.replies import PlanParameters
from app.kinds.plan.request import FactorTable, PlanRequest, PlanStep
from app.kinds.plan.steps import ReadyPlan, band_factors, upload_key
from app.kinds.results import Result
from app.kinds.shared.books import present
from app.problems import figure
from app.tabular.building import build_table
from app.tabular.cells import as_text
from app.tabular.labels import compact, label_of
from app.tabular.table import Table

_SIZES = np.array([0.01, 0.05, 0.1, 0.15, 0.2, 0.25, 0.5])  # of the changes at which bands part
_MOST_HELD, _MOST_LEVELS, _MOST_NUMBERS = 100, 1000, 25
_TEXT, _NUMBER = pa.string(), pa.float64()


def plan_tables(
    request: PlanRequest, kept: Mapping[str, pa.Table], balance_factor: float | None, priced: PricedBook | None
) -> dict[str, pa.Table]:
    steps, solved = request.all_steps(), request.balance.step if request.balance else None
    places = [field.rpartition(".sum.") for field in steps]
    totals = np.array([priced.totals[step.name] if priced else (np.nan,) * 2 for step in steps.values()])
    actions = [
        f"× {figure(balance_factor or 0)}, solved for" if step.name == solved else _action(step)
        for step in steps.values()
    ]
    tables = {
        "steps": build_table(
            step=[step.name for step in steps.values()],
            action=actions,
            within=pa.array([steps[outer].name if outer else None for outer, _, _ in places], _TEXT),
            cover=pa.array([int(rest.split(".")[0]) + 1 if outer else None for outer, _, rest in places], pa.int64()),
            average_premium=totals[:, 1] / (priced.book.weights.sum() if priced else 1),
            total=totals[:, 1],
            change=_changes_by_step(list(steps), totals),
        )
    }
    factors = [
        _factors(step.name, step.table, kept.get(upload_key(field))) for field, step in steps.items() if step.table
    ]
    return tables | ({"rating_table": pa.concat_tables(factors)} if factors else {})


def _changes_by_step(fields: list[str], totals: Vector) -> Vector:
    """The 1 that a premium starts from is no price, so the first steps have no change."""
    is_first = [all(part == "0" for part in field.split(".")[1::3]) for field in fields]
    return np.where(is_first, np.nan, totals[:, 1] / totals[:, 0] - 1)


def _action(step: PlanStep) -> str:
    if step.fit is not None:
        return f"× the {step.use or 'premium'} of a fit"
    if step.table:
        return f"× a factor by {step.table.column}" if step.table.column else "× a rating table"
    if trend := step.trend:
        span = f"{trend.rate:.2%} a year from {trend.start} to"
        if isinstance(trend.to, date):
            return f"× {figure(min(trend_factor(trend, trend.to), 1e308))}: {span} {trend.to}"
        return f"× {span} {trend.to.column}"
    if limit := step.limit:
        sides = (("down", limit.down), ("up", limit.up))
        return f"from {limit.current}, at most " + " and ".join(f"{x:.2%} {way}" for way, x in sides if x is not None)
    if step.sum:
        return f"the sum of {len(step.sum)} cover{'s' * (len(step.sum) > 1)}"
    if step.column:
        return f"× {step.column}"
    words = {"factor": "× {}", "add": "+ {}", "loading": "÷ (1 − {})", "minimum": "at least {}"}
    words |= {"maximum": "at most {}", "round": "to a multiple of {}"}
    return next(text.format(figure(x, 10)) for name, text in words.items() if (x := getattr(step, name)) is not None)


def _factors(step: str, table: FactorTable, upload: pa.Table | None) -> pa.Table:
    rows: list[tuple[Any, str | None, float]]
    if upload is not None:
        rows = [(str(row["factor"]), _uploaded_level(row), row["relativity"]) for row in upload.to_pylist()]
    elif table.breaks:
        names = [f"below {label_of(table.breaks[0])}", *(f"from {label_of(start)}" for start in table.breaks)]
        factors = band_factors(table)
        rows = [(table.column, *pair) for pair in zip(names[-len(factors) :], factors, strict=True)]
    else:
        rows = [(table.column, level, factor) for level, factor in dict(table.factors or {}).items()]  # type: ignore[arg-type]
    if table.default is not None:
        rows += [(factor, "(default)", table.default) for factor in dict.fromkeys(row[0] for row in rows)]
    factor, level, relativity = zip(*rows, strict=True)
    return pa.table(
        [[step] * len(rows), factor, level, relativity],
        pa.schema({"step": _TEXT, "factor": _TEXT, "level": _TEXT, "relativity": _NUMBER}),
    )


def _uploaded_level(row: Mapping[str, Any]) -> str | None:
    axes = ([row.get(f"level{axis}"), row.get(f"value{axis}")] for axis in ("", "_2"))
    given = [[label_of(each) for each in axis if each is not None] for axis in axes]
    return ", ".join(axis[0] for axis in given if axis) or None


def book_tables(request: PlanRequest, plan: ReadyPlan, priced: PricedBook) -> dict[str, pa.Table]:
    book, tables = priced.book, {}
    if book.current_total:
        tables["changes"] = _bands(priced)
    if columns := _level_columns(request, plan, book.table):
        tables["levels"] = pa.concat_tables(_by_level(priced, *column) for column in columns)
    if holdings := [holding for holding in priced.holdings if holding.rows]:
        tables["limits"] = build_table(
            step=[holding.step for holding in holdings],
            direction=[holding.direction for holding in holdings],
            rows=[holding.rows for holding in holdings],
            weight_share=[holding.weight / book.weights.sum() for holding in holdings],
            amount=[holding.amount for holding in holdings],
        )
        held = np.flatnonzero(priced.held_by >= 0)
        amounts = np.abs(book.weights * (priced.premiums - priced.unlimited))[held]
        most = held[np.argsort(-amounts, kind="stable")[:_MOST_HELD]]
        tables["held"] = _rows(priced, present(book.table, [*(request.by or ()), *plan.columns]), most)
    return tables


def premiums(request: PlanRequest, result: Result[PlanParameters], context: Context) -> pa.Table:
    if not request.has_book:
        return pa.table({"row": pa.array([], pa.int64()), "premium": pa.array([], _NUMBER)})
    plan = ready_plan(request, result)
    with np.errstate(all="ignore"):
        priced = price(request, plan, read_book(request, plan, context.table(request), context.progress))
        return _rows(priced, priced.book.table.schema.names, np.arange(len(priced.premiums)))


def _rows(priced: PricedBook, columns: Sequence[str], rows: Codes) -> pa.Table:
    book, held_by = priced.book, priced.held_by[rows]
    values = [as_text(book.table.column(name).take(rows)).combine_chunks() for name in columns]
    return build_table(
        row=book.table.row_numbers()[rows],
        values=pa.StructArray.from_arrays(values, columns) if columns else None,
        weight=book.weights[rows],
        current=book.current[rows],
        unlimited=priced.unlimited[rows],
        premium=priced.premiums[rows],
        change=priced.premiums[rows] / book.current[rows] - 1,
        held_by=pa.array(priced.limits, _TEXT).take(pa.array(held_by, mask=held_by < 0)),
    )


def _bands(priced: PricedBook) -> pa.Table:
    renewed = ~np.isnan(priced.book.current)
    weights, current, premiums = (each[renewed] for each in (priced.book.weights, priced.book.current, priced.premiums))
    # To a hundredth of a percent, or rounding to the cent would put half of those held at 10% in the band beyond it.
    changes = np.round(premiums / current - 1, 4)
    bands = len(_SIZES) + np.sign(changes).astype(np.intp) * np.searchsorted(_SIZES, np.abs(changes))
    edges, used = np.concatenate([[np.nan], -_SIZES[::-1], _SIZES, [np.nan]]), slice(bands.min(), bands.max() + 1)

    def summed(values: Vector | None) -> Any:
        return np.bincount(bands, values)[used]

    return build_table(
        lower=edges[:-1][used],
        upper=edges[1:][used],
        rows=summed(None),
        weight_share=summed(weights) / weights.sum(),
        held_share=summed(weights * (priced.held_by[renewed] >= 0)) / weights.sum(),
        current_total=summed(weights * current),
        total=summed(weights * premiums),
    )


def _level_columns(request: PlanRequest, plan: ReadyPlan, table: Table) -> list[tuple[str, Codes, list[str]]]:
    """Return each column's name, the rows' levels, and the levels' names."""
    if request.by is not None:
        named = dict.fromkeys(table.resolve(name, "by") for name in request.by)
        return [(name, *_levels(table, name, _MOST_LEVELS)) for name in named]
    # Numbers with many values are taken as amounts, such as ages, unless a table looks them up as levels.
    looked_up = [step.table for step in request.all_steps().values() if step.table and not step.table.breaks]
    as_levels = present(table, [each.column for each in looked_up if each.column])
    names = present(table, plan.columns)
    return [(name, *_levels(table, name, _MOST_LEVELS if name in as_levels else _MOST_NUMBERS)) for name in names]


def _levels(table: Table, name: str, most_numbers: int) -> tuple[Codes, list[str]]:
    is_filled = table.column(name).is_valid().to_numpy()
    codes, names = np.zeros(len(table), np.intp), list[str]()
    if is_filled.any():
        filled = table.subset(is_filled)
        labels = filled.labels(name)
        if table.is_numeric(name) and labels.count > most_numbers:
            codes[is_filled], names = _tenths(filled.numbers(name))
        else:
            codes[is_filled], names = labels.codes, labels.names.to_pylist()
    codes[~is_filled] = len(names)
    return codes, names + ["(empty)"] * (not is_filled.all())


def _tenths(values: Vector) -> tuple[Codes, list[str]]:
    starts = np.unique(np.quantile(values, np.arange(10) / 10, method="inverted_cdf"))
    codes = np.searchsorted(starts, values, side="right") - 1
    ends = np.full(len(starts), -np.inf)
    np.maximum.at(ends, codes, values)
    spans = (dict.fromkeys(f"{end:.7g}" for end in pair) for pair in zip(starts, ends, strict=True))
    return codes, [" to ".join(span) for span in spans]


def _by_level(priced: PricedBook, column: str, codes: Codes, names: list[str]) -> pa.Table:
    book = priced.book
    if len(names) > _MOST_LEVELS:
        is_shown = np.zeros(len(names), bool)
        is_shown[np.argsort(-np.bincount(codes, book.weights), kind="stable")[:_MOST_LEVELS]] = True
        codes, shown = compact(np.where(is_shown[codes], codes, len(names)))
        names = [*(names[code] for code in shown[:-1]), "(all others)"]
    renewals = book.renewal_weights
    weight, total, renewal, current, renewed, held = (
        np.bincount(codes, values, len(names))
        for values in (
            book.weights,
            book.weights * priced.premiums,
            renewals,
            renewals * np.nan_to_num(book.current),
            renewals * priced.premiums,
            book.weights * (priced.held_by >= 0),
        )
    )
    return build_table(
        column=[column] * len(names),
        level=names,
        rows=np.bincount(codes),
        weight=weight,
        average_premium=total / weight,
        average_current=current / renewal,
        change=renewed / current - 1,
        held_share=held / weight if priced.limits else weight * np.nan,
    )
