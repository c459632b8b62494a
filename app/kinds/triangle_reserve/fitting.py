"""From a request to the completed triangles."""

from dataclasses import dataclass

import numpy as np

from app.estimators.arrays import Codes, Mask, Matrix, Stack, Vector
from app.estimators.reserving import chain_ladder, priors, tails
from app.estimators.reserving.triangles import Triangles
from app.kinds.triangle_reserve.reading import Sheet, read_volumes
from app.kinds.triangle_reserve.schema import TriangleRequest
from app.problems import InputError, quoted


@dataclass(frozen=True)
class Projection:
    triangles: Triangles  # as known at the valuation
    pattern: chain_ladder.Pattern
    square: Stack  # (G, I, J + 1), cumulative, ending in the ultimate
    valued_at: Codes  # (G,), the calendar period of each triangle's latest diagonal
    tail_decay: Vector  # (G,), the share of the tail that is left after each period
    errors: chain_ladder.SquaredErrors | None = None
    blend: priors.Blend | None = None


def complete(request: TriangleRequest, sheet: Sheet) -> Projection:
    triangles = sheet.triangles if request.valuation is None else _before_valuation(request, sheet)
    valued_at = np.where(triangles.known, sheet.calendar, 0).max(axis=(1, 2))
    pattern = _with_tail(request, sheet, triangles)
    decay = tails.decay_rates(pattern, sheet.columns)
    if request.method == "chain-ladder":
        square = chain_ladder.project(triangles, pattern)
        errors = chain_ladder.mack_errors(triangles, pattern, square)
        projection = Projection(triangles, pattern, square, valued_at, decay, errors)
    else:
        volumes = _volumes(request, sheet, triangles, pattern)
        level = 1.0 if request.prior_ultimate else request.loss_ratio
        blend = priors.blend(triangles, pattern, request.method, volumes, level)
        square = priors.project_blend(triangles, pattern, blend.expected)
        projection = Projection(triangles, pattern, square, valued_at, decay, blend=blend)
    overflow = "The projection leaves the range of floating point. Check the amounts for extreme values."
    _fail(sheet, ~np.isfinite(square.sum(axis=(1, 2)) + pattern.to_ultimate.sum(axis=1)), overflow, "value")
    return projection


def _before_valuation(request: TriangleRequest, sheet: Sheet) -> Triangles:
    last, given = sheet.ages.clock.place(request.valuation), quoted(request.valuation)
    if last is None:
        cure = f"Write it as the origins are written, such as {sheet.origin_name(-1)}."
        raise InputError(f"The valuation {given} is not a period of this triangle. {cure}", field="valuation")
    triangles = sheet.triangles.only(sheet.calendar <= last)
    empty = np.flatnonzero(~triangles.present.any(axis=1))

    def too_early(at: int) -> InputError:
        origin = np.argmax(sheet.triangles.present[empty[at]])
        row = sheet.table.row_number(
            np.argmax((sheet.groups.codes == empty[at]) & (sheet.origins.labels.codes == origin))
        )
        detail = f"The valuation {given} is before all the data: the first origin is {sheet.origin_name(origin)}"
        return InputError(f"{detail}, in row {row}. Choose a later valuation.", field="valuation", row=row)

    sheet.failures.add(empty, too_early)
    return triangles


def _with_tail(request: TriangleRequest, sheet: Sheet, triangles: Triangles) -> chain_ladder.Pattern:
    pattern = chain_ladder.estimate_pattern(triangles, request.average, request.periods)
    if request.tail == 1:
        return pattern
    if request.tail == "exponential":
        factors = tails.exponential_tails(pattern, sheet.columns, triangles.oldest_age)
        detail = "The development factors do not die away, so no exponential tail fits them. Give `tail` as a number."
        _fail(sheet, np.isnan(factors), detail, "tail")
    else:
        factors = np.full(sheet.groups.count, request.tail)
    return tails.with_tails(pattern, factors, sheet.columns, triangles.oldest_age)


def _volumes(request: TriangleRequest, sheet: Sheet, triangles: Triangles, pattern: chain_ladder.Pattern) -> Matrix:
    field = "prior_ultimate" if request.prior_ultimate else "premium"
    volumes = read_volumes(sheet, str(request.prior_ultimate or request.premium), field, triangles.present)
    _fail(
        sheet, ~volumes.any(axis=1), f"`{field}` is 0 for every origin. Give amounts, or use the chain ladder.", field
    )
    detail = (
        "A development factor is 0 or negative, so the known share of the ultimate has no meaning. "
        "Check for cumulative amounts that fall to 0 or change sign, or use the chain ladder."
    )
    _fail(sheet, (pattern.factors <= 0).any(axis=1), detail, "method")
    return volumes


def _fail(sheet: Sheet, wrong: Mask | np.bool_, detail: str, field: str) -> None:
    sheet.failures.add(np.flatnonzero(wrong), lambda at: InputError(detail, field=field))
