"""Coefficients and relativities in the user's units."""

import numpy as np
import pyarrow as pa
from scipy import special

from app.estimators.arrays import Mask, Vector
from app.estimators.glm.separation import Separation
from app.estimators.glm.solution import Solution
from app.kinds.glm.reading import Portfolio
from app.kinds.glm.request import GlmRequest
from app.tabular.building import build_table


def coefficient_tables(request: GlmRequest, portfolio: Portfolio, solution: Solution) -> dict[str, pa.Table]:
    layout, width = portfolio.layout, portfolio.design.width
    centred = solution.effects[:width] - (0.0 if solution.bias is None else solution.bias)
    estimates = layout.uncentring @ centred
    spread = layout.uncentring @ solution.unit_covariance.head[:width, :width]
    errors = np.sqrt(solution.dispersion * (spread * layout.uncentring).sum(axis=1))
    if solution.separation is not None:
        unbounded = unbounded_coefficients(portfolio, solution.separation)
        estimates[unbounded] = errors[unbounded] = np.nan

    # As in R: Student's t where φ is estimated and there are no random effects, and otherwise the normal.
    freedom = solution.freedom if request.dispersion == "pearson" and not portfolio.factors else np.inf
    margins = special.stdtrit(freedom, 0.975) * errors
    multiplicative = 1.0 if solution.model.link.name == "log" else np.nan
    coefficients = build_table(
        term=layout.names,
        estimate=estimates,
        standard_error=errors,
        p_value=2 * special.stdtr(freedom, -np.abs(estimates / errors)),
        relativity=np.exp(estimates) * multiplicative,
        lower=estimates - margins,
        upper=estimates + margins,
    )
    return {"coefficients": coefficients, "relativities": _relativities(portfolio, estimates, margins, multiplicative)}


def unbounded_coefficients(portfolio: Portfolio, separation: Separation) -> Mask:
    """Return which of the user's coefficients have no finite estimate."""
    sizes = np.sqrt(portfolio.design.gram(np.ones(portfolio.design.rows)).diagonal() / portfolio.design.rows)
    # Uncentring can magnify rounding errors, so they are cleared first.
    probe, change = separation.probe * (np.abs(separation.probe) * sizes > 1e-7), portfolio.layout.uncentring
    return np.asarray(np.abs(change @ probe) > 1e-7 * np.abs(change) @ np.abs(probe))


def _relativities(portfolio: Portfolio, estimates: Vector, margins: Vector, multiplicative: float) -> pa.Table:
    """List every level of the factors that are terms by themselves. An aliased level has no estimate."""
    factors: list[str] = []
    levels: list[str] = []
    parts = [np.empty((4, 0))]
    for term, start in zip(portfolio.layout.terms, portfolio.design.starts, strict=False):
        if len(term.columns) != 1 or (factor := portfolio.layout.factors.get(term.name)) is None:
            continue
        part, own = np.full((4, len(factor.levels)), np.nan), slice(start, start + len(term.coded))
        part[0] = np.bincount(portfolio.variables.codes[term.name], portfolio.exposures)
        part[1] = np.arange(len(factor.levels)) == factor.base
        part[2:, factor.base] = 0.0
        part[2:, term.coded] = estimates[own], margins[own]
        parts.append(part)
        factors += [term.name] * len(factor.levels)
        levels += factor.levels
    exposures, is_base, estimate, margin = np.hstack(parts)
    return build_table(
        factor=pa.array(factors, pa.string()),
        level=pa.array(levels, pa.string()),
        exposure=exposures,
        base=is_base == 1,
        estimate=estimate,
        relativity=np.exp(estimate) * multiplicative,
        lower=np.exp(estimate - margin) * multiplicative,
        upper=np.exp(estimate + margin) * multiplicative,
    )
