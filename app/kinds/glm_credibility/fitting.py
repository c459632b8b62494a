"""Columns into contracts, and their blend into a result."""

import numpy as np
import pyarrow as pa

from app.estimators.arrays import Matrix
from app.estimators.glm.families import named_family
from app.estimators.glm.links import LINKS
from app.estimators.glm.partial import structure as structures
from app.estimators.glm.partial.blend import Blend, Portfolio, blend, within_range
from app.estimators.glm.partial.matrix import Draws
from app.estimators.groups import Groups
from app.kinds.glm_credibility.notices import contract_notices, portfolio_notices
from app.kinds.glm_credibility.reading import read_known, read_rows
from app.kinds.glm_credibility.schema import (
    MOST_COEFFICIENTS,
    GlmCredibilityDiagnostics,
    GlmCredibilityKnown,
    GlmCredibilityParameters,
    GlmCredibilityRequest,
)
from app.kinds.kind import Context
from app.kinds.results import Result
from app.kinds.shared.design import read_design
from app.limits import Limits
from app.problems import InputError, TooLargeError, require_memory
from app.tabular.building import build_column, build_table

_DRAWS_A_COEFFICIENT = 10
_KEPT_CELLS = 5_000_000  # in all credibility matrices together
_LONGEST_KEPT = 100


def estimate(request: GlmCredibilityRequest, context: Context) -> Result[GlmCredibilityParameters]:
    link, experience = LINKS[request.link], read_rows(request, context)
    table, values, weights = experience.table, experience.values, experience.weights
    labels = table.labels(request.entity, "entity")
    contracts = Groups(labels.codes, labels.count)
    read = read_design(table, request.terms, request.categorical, request.base_levels, weights, context.limits)
    count = _draw_count(request, read.design.width, contracts, context.limits)

    # In an orthonormal design, neither the estimates nor the draws depend on a covariate's origin or unit.
    to_centred = np.linalg.inv(np.linalg.cholesky(read.design.gram(weights / weights.sum())).T)
    to_user = read.layout.uncentring @ to_centred
    portfolio = Portfolio(
        read.design.to_sparse() @ to_centred, values, weights, contracts, named_family(request.family, request.power)
    )
    given = request.known or GlmCredibilityKnown()
    found = structures.estimate(link, portfolio, read_known(given, np.linalg.inv(to_user)), context.progress)
    structure = found.structure
    draws = Draws.of(structure, int(contracts.sizes.max()), count, request.seed)
    longest_kept = min(_LONGEST_KEPT, _KEPT_CELLS // len(values))
    blended = blend(link, portfolio, structure, draws, longest_kept, lambda share: context.progress(0.1 + 0.9 * share))
    premiums, clipped = within_range(link, blended.premiums)

    between = to_user @ structure.between @ to_user.T
    parameters = GlmCredibilityParameters(
        terms=read.layout.names,
        collective_coefficients=given.collective_coefficients or (to_user @ structure.collective).tolist(),
        within_variance=structure.within,
        between_covariance=given.between_covariance or ((between + between.T) / 2).tolist(),
    )
    entities = build_table(
        entity=labels.names,
        weight=contracts.sum(weights),
        rows=contracts.sizes,
        own_coefficients=_lists_or_null(blended.own_coefficients @ to_user.T),
        credibility_matrix=_matrix_column(blended, labels.count),
    )
    fitted = build_table(
        entity=labels.names.take(labels.codes),
        row=table.row_numbers(),
        observed=values,
        own=blended.own,
        collective=blended.collective,
        premium=premiums,
    )
    tables = {
        "entities": entities,
        "fitted": fitted,
        "_contracts": build_table(own=blended.own_coefficients @ to_centred.T, draw_weights=blended.draw_weights),
        "_draws": build_table(coefficients=(to_centred @ draws.coefficients).T),
    }
    balance = float(weights @ premiums / (weights @ values))
    diagnostics = GlmCredibilityDiagnostics(
        converged=found.converged, iterations=found.iterations, rows_used=len(values), balance=balance
    )
    notices = [*experience.notices, *read.notices, *found.notices]
    notices += contract_notices(labels.names, blended, contracts.sum(clipped.astype(float)) > 0)
    if link.name != "identity":
        notices += portfolio_notices(portfolio, premiums, balance)
    state = {"layout": read.layout.to_state(), "collective": (to_centred @ structure.collective).tolist()}
    return Result(parameters, diagnostics, notices, tables, state)


def _draw_count(request: GlmCredibilityRequest, width: int, contracts: Groups, limits: Limits) -> int:
    if width > MOST_COEFFICIENTS:
        detail = f"Each contract would have {width:,} coefficients of its own, and the limit is {MOST_COEFFICIENTS}."
        raise InputError(f"{detail} Use fewer terms, or a `glm` with `random`.", code="design_too_wide", field="terms")
    least, rows = _DRAWS_A_COEFFICIENT * width, len(contracts.codes)
    count = least if request.link == "identity" else request.draws  # The identity link is exact with few.
    if count < least:
        raise InputError(f"{width} coefficients need at least {least} `draws`. Raise it.", field="draws")
    if count * rows > limits.max_simulated_rows:
        what = f"{count:,} draws of {rows:,} rows, {count * rows:,} rows in all,"
        raise TooLargeError(what, limits.max_simulated_rows, "max_simulated_rows")
    if count * contracts.count > limits.max_rows:
        raise TooLargeError(f"{count:,} draws for each of {contracts.count:,} contracts", limits.max_rows, "max_rows")
    needed = 8 * count * (int(contracts.sizes.max()) * (3 * width + 20) + 3 * width**2 + 3 * contracts.count)
    require_memory(needed, f"{count:,} draws", limits.fit_memory_bytes)
    return count


def _lists_or_null(rows: Matrix) -> pa.Array:
    return build_column(rows).take(pa.array(np.arange(len(rows)), mask=~np.isfinite(rows).all(axis=1)))


def _matrix_column(blended: Blend, count: int) -> pa.Array:
    if not blended.matrices:
        return pa.nulls(count, pa.list_(pa.list_(pa.float64())))
    owners, places = np.concatenate([members for members, _ in blended.matrices]), np.full(count, -1)
    places[owners] = np.arange(len(owners))
    return pa.concat_arrays([build_column(stack) for _, stack in blended.matrices]).take(
        pa.array(places, mask=places < 0)
    )
