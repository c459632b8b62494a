"""From a plan's request to its result: keep its fits and tables, balance its book, and describe the change."""

import math
from collections.abc import Callable, Iterator
from typing import Any, cast

import numpy as np
import pyarrow as pa

from app.estimators.arrays import Vector
from app.estimators.plan import PremiumError, UnreachableError, balance, price_row
from app.kinds.kind import Context, Fit
from app.kinds.plan import tables
from app.kinds.plan.reading import Book, PricedBook, price, read_book, refusing_bad_premiums, too_large_to_add
from app.kinds.plan.replies import PlanDiagnostics, PlanParameters
from app.kinds.plan.request import DEEPEST, Balance, PlanRequest, PlanStep, too_deep
from app.kinds.plan.steps import ReadyPlan, bad_premium, fit_key, naming, upload_key
from app.kinds.plan.uploads import read_upload
from app.kinds.results import Result
from app.kinds.shared.kept import keep
from app.problems import InputError, Notice, figure, quoted

_PASSED_ON = ("not_converged", "not_identified")  # a fit's warnings that are as true of a price that rests on it
_NEAR_TARGET = 1e-4  # relative


def estimate(request: PlanRequest, context: Context) -> Result[PlanParameters]:
    fits = _load_fits(request, context)
    nesting, kept, state = _nesting(request, fits), _read_uploads(request, context), dict[str, Any]()
    for index, fit in enumerate(fits.values()):
        state[fit_key(index)], copied = keep(fit, fit_key(index))
        kept |= copied
    plan, notices = ReadyPlan(request, state, kept, None), list(_passed_on(request, fits))
    diagnostics = PlanDiagnostics(
        converged=all(fit.result.diagnostics.converged for fit in fits.values()),
        rows_used=0,
        columns=plan.columns,
        optional_columns=plan.optional_columns,
        nesting=nesting,
    )
    if not request.has_book:
        notices += _check_without_a_book(plan)
        shown = tables.plan_tables(request, kept, None, None)
        return Result(PlanParameters(), diagnostics, notices, shown | kept, state)

    book = read_book(request, plan, context.table(request), context.progress)
    factor = None
    if request.balance:
        factor = _balance_factor(request, request.balance, plan, book)
        book.numbers[request.balance.step] = np.full(len(book.weights), factor)
    priced = price(request, plan, book)
    context.progress(0.8)
    parameters = _parameters(priced, factor)
    shown = tables.plan_tables(request, kept, factor, priced) | tables.book_tables(request, plan, priced)
    diagnostics.rows_used = len(book.weights)
    return Result(parameters, diagnostics, [*notices, *_book_notices(request, priced)], shown | kept, state)


def plan_diagnostics(result: Result[PlanParameters]) -> PlanDiagnostics:
    return cast(PlanDiagnostics, result.diagnostics)


def _load_fits(request: PlanRequest, context: Context) -> dict[str, Fit]:
    fits: dict[str, Fit] = {}
    for field, step in request.all_steps().items():
        if step.fit is None:
            continue
        with naming(step.name, field):
            fit = fits[step.fit] = fits.get(step.fit) or context.load_fit(step.fit)
            fit.kind.require_quoter()
            if step.use == "modifier" and not fit.kind.has_modifier(fit.request):
                raise InputError(f"This {fit.kind.name} fit has no modifier. Fit with `expected`, or leave out `use`.")
    return fits


def _nesting(request: PlanRequest, fits: dict[str, Fit]) -> int:
    deepest = 0
    for field, step in request.all_steps().items():
        depth, fit = field.count(".sum."), fits.get(step.fit or "")
        if fit and isinstance(fit.result.diagnostics, PlanDiagnostics):
            depth += 1 + fit.result.diagnostics.nesting
        if depth > DEEPEST:
            raise InputError(too_deep(step.name), code="invalid_request", field=field)
        deepest = max(deepest, depth)
    return deepest


def _read_uploads(request: PlanRequest, context: Context) -> dict[str, pa.Table]:
    uploads = {}
    for field, step in request.all_steps().items():
        if step.table and step.table.is_upload:
            with naming(step.name, field):
                uploads[upload_key(field)] = read_upload(step.table, context.table(step.table))
    return uploads


def _passed_on(request: PlanRequest, fits: dict[str, Fit]) -> Iterator[Notice]:
    for step in request.all_steps().values():
        for notice in fits[step.fit].result.warnings if step.fit is not None else ():
            if notice.code in _PASSED_ON:
                yield Notice(notice.code, f"The fit of step {quoted(step.name)}: {notice.message}")


def _check_without_a_book(plan: ReadyPlan) -> list[Notice]:
    """No step lowers a premium as its number rises, so the least and greatest numbers bound every row's premium."""
    bounds = {name: reader.bounds for reader in plan.readers for name in reader.uses}
    for end in (1, 0):
        try:
            price_row(plan.steps, bounds, end)
        except PremiumError as error:
            is_always = error.premium < 0 if end else not error.premium < 0
            if is_always:
                raise InputError(f"Every row {bad_premium(error)}", field=plan.fields[error.step]) from None
            if error.premium < 0:
                message = f"Step {quoted(error.step)} can make a premium negative, and such a row gets no quote."
                return [Notice("may_be_negative", f"{message} Put a `minimum` before it.")]
    return []


def _target(asked: Balance, book: Book) -> tuple[float, Vector]:
    """Return the total to reach, and the weights that it is taken with."""
    if asked.total is not None:
        return asked.total, book.weights
    if not book.current_total:
        detail = f"No row has both a weight and a current premium in {quoted(asked.current)}. Balance to a `total`."
        raise InputError(detail, field="balance.current", column=asked.current)
    return book.current_total * (1 + (asked.change or 0)), book.renewal_weights


def _balance_factor(request: PlanRequest, asked: Balance, plan: ReadyPlan, book: Book) -> float:
    target, weights = _target(asked, book)
    step: PlanStep = request.all_steps()[plan.fields[asked.step]]
    try:
        with refusing_bad_premiums(plan, book):
            return balance(plan.steps, book.numbers, weights, step.name, target, step.factor or 1.0)
    except UnreachableError as error:
        lowest, highest = max(error.lowest, 0.0), error.highest
        if not math.isfinite(lowest):
            raise too_large_to_add(f"after step {quoted(step.name)}") from None
        reach = _range(lowest, highest, lambda total: figure(total, 9))
        if asked.total is None:
            reach += f", a change {_range(lowest, highest, lambda total: f'{total / book.current_total - 1:+.2%}')}"
        raise InputError(
            f"No factor in step {quoted(step.name)} gives the total of {figure(target, 9)}. The steps allow a total "
            f"{reach}. Choose a target in that range, or widen the limits and minimums.",
            code="unreachable_target",
            field="balance",
        ) from None


def _range(lowest: float, highest: float, written: Callable[[float], str]) -> str:
    return f"from {written(lowest)} to {written(highest)}" if highest < math.inf else f"of {written(lowest)} or more"


def _parameters(priced: PricedBook, factor: float | None) -> PlanParameters:
    book, weight = priced.book, priced.book.weights.sum()
    total, current, renewed = book.total(priced.premiums), book.current_total, book.renewal_weights @ priced.premiums
    return PlanParameters(
        balance_factor=factor,
        total=total,
        current_total=current or None,
        renewal_total=renewed if current else None,
        change=renewed / current - 1 if current else None,
        average_premium=total / weight,
        held_share=book.total(priced.held_by >= 0) / weight if priced.limits else None,  # type: ignore[arg-type]
    )


def _book_notices(request: PlanRequest, priced: PricedBook) -> Iterator[Notice]:
    book, column = priced.book, request.current_column
    if column and (new := int(np.isnan(book.current).sum())):
        rows = "1 row has" if new == 1 else f"{new:,} rows have"
        message = f"{rows} no current premium in {quoted(column)}. Such a row is in `total`, but not in `change`."
        yield Notice("no_current_premium", message)
    if request.balance:
        target, weights = _target(request.balance, book)
        if abs((reached := float(weights @ priced.premiums)) - target) > _NEAR_TARGET * target:
            message = f"Rounding lets the total come no closer to {figure(target)} than {figure(reached)}."
            yield Notice("target_missed", f"{message} Round to a smaller unit to come closer.")
