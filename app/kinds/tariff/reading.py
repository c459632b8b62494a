"""A request's columns as a book of policies."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from app.estimators.arrays import Codes, Vector
from app.estimators.groups import Groups
from app.estimators.tariff.design import layout
from app.estimators.tariff.interactions import Axis, Pair
from app.estimators.tariff.pricing import Book, Choices
from app.estimators.tariff.validation import shuffled_shares
from app.kinds.experience import read_weights, rows_ignored
from app.kinds.kind import Context
from app.kinds.tariff import notices
from app.kinds.tariff.factors import Factor, FactorReader
from app.kinds.tariff.request import MOST_FOLDS, TariffRequest, TariffValidation
from app.limits import Limits
from app.problems import InputError, Notice, figure, listed, quoted, require_memory
from app.tabular.labels import Labels
from app.tabular.periods import read_periods
from app.tabular.table import Table

_SCREENED_LEVELS, _ASKED_LEVELS = 20, 40  # the largest levels of a factor, which alone take part in its interactions
_HELD_OUT = {"true", "1", "yes", "test", "holdout", "validation"}
_SMALLEST, _LARGEST = 1e-30, 1e30
_FEW_ROWS = 20


@dataclass(frozen=True)
class Policies:
    table: Table  # just the rows that count
    book: Book
    choices: Choices
    factors: list[Factor]  # one for each of the book's terms
    entities: Labels | None


def read_policies(request: TariffRequest, context: Context, current: Callable[[Table], Vector] | None) -> Policies:
    """`current` gives the rates of a fit that is the complement."""
    table = context.table(request)
    _require_distinct(request, table)
    table, book = _read_outcomes(request, table, context.warn)
    reader = FactorReader(
        table, book.exposures, np.sign(book.losses) if book.claims is None else book.claims, context.warn
    )
    wanted = request.all_factors
    as_levels = {table.resolve(name, "categorical") for name in request.categorical}
    as_levels |= {table.resolve(factor.within, "factors") for factor in wanted if factor.within}
    factors = [reader.read(factor, as_levels=table.resolve(factor.column) in as_levels) for factor in wanted]
    axes, pairs = _interacting(request, table, factors, book.exposures, context.warn)
    if request.location:
        factors.append(reader.areas(request.location))
    if request.period:
        periods = read_periods(table, request.period, "period")
        factors.append(reader.periods(request.period, periods))
        book = replace(book, periods=periods.positions if request.entity else None)
    entities = table.labels(request.entity, "entity") if request.entity else None
    book = replace(
        book,
        terms=[factor.term for factor in factors],
        axes=axes,
        expected=current(table) if current else _read_rates(table, request.expected_column),
        entities=Groups(entities.codes, entities.count) if entities else None,
    )
    _require_room(book, pairs or [], factors, context.limits)
    return Policies(table, book, Choices(pairs, request.power, request.large_claims), factors, entities)


def read_folds(validation: TariffValidation, policies: Policies) -> Codes:
    """Return each row's fold, or −1 for a row that is never held out."""
    book = policies.book
    if validation.column:
        folds = _named_folds(policies.table, validation.column)
    elif validation.folds:
        folds = (shuffled_shares(book, validation.seed) * validation.folds).astype(np.intp)
    else:
        folds = np.where(shuffled_shares(book, validation.seed) < (validation.share or 0), 0, -1)
    count = validation.folds or int(folds.max()) + 1
    rows, losing = (np.bincount(part + 1, minlength=count + 1)[1:] for part in (folds, folds[book.losses > 0]))
    if not count or not rows.all() or (losing == np.count_nonzero(book.losses)).any():
        detail = "`validation` leaves a part with no rows to predict, or with no losses to fit. Send more rows"
        raise InputError(f"{detail}, or split them otherwise.", field="validation", column=validation.column)
    return folds


def _named_folds(table: Table, name: str) -> Codes:
    labels = table.labels(name, "validation")
    marks = np.array([level.lower() in _HELD_OUT for level in labels.names.to_pylist()])
    if labels.count == 2 and marks.sum() == 1 and labels.names.to_pylist() != ["1", "2"]:
        return np.where(marks[labels.codes], 0, -1)
    if labels.count > MOST_FOLDS:
        detail = f"Column {quoted(name)} has {labels.count:,} values, each a fold, and the limit is {MOST_FOLDS}."
        raise InputError(detail, field="validation", column=name)
    return labels.codes


def _require_distinct(request: TariffRequest, table: Table) -> None:
    """A column in two roles would be rated twice, or would predict itself."""
    roles = [(name, getattr(request, name)) for name in ("claims", "amount", "entity", "period")]
    roles += [("expected", request.expected_column), ("location", request.location and request.location.area)]
    taken: dict[str, str] = {}
    for field, name in [*roles, *(("factors", factor.column) for factor in request.all_factors)]:
        if name and (stored := table.resolve(name, field)) in taken:
            where = "twice in `factors`" if taken[stored] == field else f"in both `{taken[stored]}` and `{field}`"
            raise InputError(f"Column {quoted(name)} stands {where}. Name it once.", field=field, column=name)
        if name:
            taken[stored] = field
    parents = {table.resolve(each.column): table.resolve(each.within) for each in request.all_factors if each.within}
    for name, parent in parents.items():
        for _ in parents:
            if parent == name:
                raise InputError(f"Factor {quoted(name)} lies `within` itself.", field="factors", column=name)
            parent = parents.get(parent, parent)


def _read_outcomes(request: TariffRequest, table: Table, warn: Callable[[Notice], None]) -> tuple[Table, Book]:
    claims, amounts = (_read_losses(table, getattr(request, field), field) for field in ("claims", "amount"))
    first, column = np.asarray(amounts if claims is None else claims), str(request.claims or request.amount)
    is_present = ~np.isnan(first)
    exposures: Vector = np.ones(len(table))
    if claims is not None and amounts is not None:
        amounts = _with_claims(request, table, claims, amounts)
    if request.exposure:
        exposures = read_weights(table, request.exposure, "exposure", needed=is_present)
        _require_moderate(table, request.exposure, "exposure", exposures)
    book, is_exposed = Book(exposures, claims, amounts), exposures > 0
    if not is_exposed.all():
        lost, name = float(np.nansum(book.losses[~is_exposed])), request.amount or request.claims
        held = f" They hold {figure(lost, 10)} of {quoted(name)}, which is in no premium." if lost else ""
        warn(rows_ignored(table, ~is_exposed, "the exposure is 0", held))
    if (is_exposed & ~is_present).any():
        more = " If those rows had no claims, write 0 there: without them the premiums are too high."
        warn(rows_ignored(table, is_exposed & ~is_present, f"{quoted(column)} is empty", more))
    if not (keep := is_exposed & is_present).all():
        table, book = table.subset(keep), book.take(np.flatnonzero(keep))
    if not (losing := int(np.count_nonzero(book.losses))):
        field = "amount" if request.amount else "claims"
        name = getattr(request, field)
        detail = f"No row with an exposure has a loss in {quoted(name)}, so no rate can be estimated. Check the column."
        raise InputError(detail, field=field, column=name)
    if losing < _FEW_ROWS and (book.claims is None or book.amounts is not None or book.claims.sum() < _FEW_ROWS):
        warn(notices.few_claims(losing))
    return table, book


def _read_losses(table: Table, name: str | None, field: str) -> Vector | None:
    if name is None:
        return None
    values = table.numbers(name, field, missing_ok=True)
    if (is_negative := values < 0).any():
        row, cure = np.argmax(is_negative), "A tariff needs 0 or more. Net a recovery against its claim, or write 0."
        raise table.error(row, name, field, f"a negative value ({values[row]:g})", cure)
    _require_moderate(table, name, field, values)
    return values


def _with_claims(request: TariffRequest, table: Table, claims: Vector, amounts: Vector) -> Vector:
    """Return the amounts, with 0 for an empty cell beside no claim."""
    name, counts = str(request.amount), quoted(request.claims)
    if (is_stray := (amounts > 0) & ~(claims > 0)).any():
        row, others = np.argmax(is_stray), int(is_stray.sum()) - 1
        cure = (
            f"So do {others:,} more rows. " * (others > 0) + "Correct that, or leave out `claims` to fit amounts alone."
        )
        raise table.error(row, name, "amount", f"{figure(amounts[row])}, with no claim in {counts},", cure)
    if (is_unknown := np.isnan(amounts) & (claims > 0)).any():
        cure = "Write its estimate, or 0 if nothing will be paid."
        raise table.error(np.argmax(is_unknown), name, "amount", f"no value for the claim in {counts}", cure)
    return np.nan_to_num(amounts) if np.isnan(amounts).any() else amounts


def _read_rates(table: Table, name: str | None) -> Vector | None:
    if name is None:
        return None
    rates = table.numbers(name, "expected")
    if rates.min() <= 0:
        row = np.argmin(rates > 0)
        raise table.error(row, name, "expected", f"the rate {rates[row]:g}", "Current rates must be above 0.")
    _require_moderate(table, name, "expected", rates)
    return rates


def _require_moderate(table: Table, name: str, field: str, values: Vector) -> None:
    if (is_extreme := (values > _LARGEST) | ((values > 0) & (values < _SMALLEST))).any():
        row, cure = np.argmax(is_extreme), "That is too extreme to compute with. Correct it, or change the unit."
        raise table.error(row, name, field, f"the value {values[row]:g}", cure)


def _interacting(
    request: TariffRequest, table: Table, factors: Sequence[Factor], exposures: Vector, warn: Callable[[Notice], None]
) -> tuple[dict[int, Axis], list[Pair] | None]:
    """Return the factors that may interact, and the pairs that must. A search leaves out what it could overrule."""
    able = {at: factor for at, factor in enumerate(factors) if factor.keys and "column_2" not in factor.keys}
    if request.interactions == "auto":
        free = {at: factor for at, factor in able.items() if not factor.term.is_constrained}
        return {at: factor.axis(exposures, _SCREENED_LEVELS) for at, factor in free.items()}, None
    places, pairs = {table.resolve(factor.name): at for at, factor in able.items()}, []
    for names in [] if request.interactions == "none" else request.interactions:
        found = [places.get(table.resolve(name, "interactions")) for name in names]
        if found[0] is None or found[1] is None or found[0] == found[1]:
            detail = f"The interaction of {listed(names)} needs two different factors that lie `within` no other."
            raise InputError(f"{detail} Those are {listed(places) or 'none'}.", field="interactions")
        if (pair := (found[0], found[1])) not in pairs and pair[::-1] not in pairs:
            pairs.append(pair)
            for at in (at for at in pair if factors[at].term.is_constrained):
                warn(notices.loosened(":".join(names), factors[at].name))
    return {at: factors[at].axis(exposures, _ASKED_LEVELS) for pair in pairs for at in pair}, pairs


def _require_room(book: Book, pairs: Sequence[Pair], factors: Sequence[Factor], limits: Limits) -> None:
    dense = layout(book.terms)[1] + sum(book.axes[a].basis.shape[1] * book.axes[b].basis.shape[1] for a, b in pairs)
    widest = sorted(factors, key=lambda factor: -factor.term.levels)[:3]
    if dense > limits.max_coefficients:
        detail = (
            f"Besides its largest factor, the tariff has {dense:,} coefficients, and the limit is "
            f"{limits.max_coefficients:,}. Group the levels of {listed(factor.name for factor in widest[1:] or widest)}"
            ", ask for fewer interactions, or raise CREDENCE_MAX_COEFFICIENTS."
        )
        raise InputError(detail, field="factors")
    cells = [term.cells for term in book.terms]
    needed = 8 * (10 * (dense + 300) * (dense + sum(cells)) + 256 * max(cells, default=0))
    require_memory(needed, f"the levels of {listed(factor.name for factor in widest)}", limits.fit_memory_bytes)
