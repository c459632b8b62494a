"""Coefficients and relativities in the user's units."""

import numpy as np
import pyarrow as pa

from app.estimators.arrays import Mask, Matrix, Vector
from app.estimators.glm.design import Runs
from app.estimators.glm.separation import Separation
from app.estimators.glm.solution import Solution
from app.estimators.glm.student import wald_tests
from app.kinds.glm.reading import Portfolio
from app.kinds.glm.request import GlmRequest
from app.tabular.building import build_table


def coefficient_tables(request: GlmRequest, portfolio: Portfolio, solution: Solution) -> dict[str, pa.Table]:
    layout, width = portfolio.layout, portfolio.design.width
    estimates = layout.uncentring @ (solution.effects[:width] - (0.0 if solution.bias is None else solution.bias))
    errors = _errors(portfolio, solution.unit_covariance.head * solution.dispersion)
    if solution.separation is not None:
        unbounded = unbounded_coefficients(portfolio, solution.separation)
        estimates[unbounded] = errors[unbounded] = np.nan
    posterior = solution.random.posterior
    wider = errors if posterior is None else _errors(portfolio, posterior.covariance.head)
    # As in R, Student's t is for an estimated φ, and not for an estimated θ.
    tests = wald_tests(estimates, wider, solution.freedom if request.dispersion == "pearson" else np.inf)
    bounded = np.array([estimates, tests.lower, tests.upper])
    multiplicative = 1.0 if solution.model.link.name == "log" else np.nan
    relativity, lower, upper = np.exp(bounded) * multiplicative
    coefficients = build_table(
        term=layout.names,
        estimate=estimates,
        standard_error=errors,
        p_value=tests.p_values,
        lower=tests.lower,
        upper=tests.upper,
        relativity=relativity,
        relativity_lower=lower,
        relativity_upper=upper,
    )
    return {"coefficients": coefficients, "relativities": _relativities(portfolio, bounded, multiplicative)}


def _errors(portfolio: Portfolio, covariance: Matrix) -> Vector:
    change, width = portfolio.layout.uncentring, portfolio.design.width
    return np.asarray(np.sqrt((change @ covariance[:width, :width] * change).sum(axis=1)))


def unbounded_coefficients(portfolio: Portfolio, separation: Separation) -> Mask:
    """Return which of the user's coefficients have no finite estimate."""
    sizes = np.sqrt(portfolio.design.gram(np.ones(portfolio.design.rows)).diagonal() / portfolio.design.rows)
    # Uncentring can magnify rounding errors, so they are cleared first.
    probe, change = separation.probe * (np.abs(separation.probe) * sizes > 1e-7), portfolio.layout.uncentring
    return np.asarray(np.abs(change @ probe) > 1e-7 * np.abs(change) @ np.abs(probe))


def _relativities(portfolio: Portfolio, bounded: Matrix, multiplicative: float) -> pa.Table:
    """List every level of the factors that are terms by themselves. An aliased level has no estimate.

    `bounded` holds the estimates, and their lower and upper bounds.
    """
    factors: list[str] = []
    levels: list[str] = []
    parts = [np.empty((5, 0))]
    for term, start in zip(portfolio.layout.terms, portfolio.design.starts, strict=False):
        if len(term.columns) != 1 or (factor := portfolio.layout.factors.get(term.name)) is None:
            continue
        part, own = np.full((5, len(factor.levels)), np.nan), slice(start, start + len(term.coded))
        part[0] = Runs(portfolio.variables.codes[term.name], len(factor.levels)).sum(portfolio.exposures)
        part[1] = np.arange(len(factor.levels)) == factor.base
        part[2:, factor.base] = 0.0
        part[2:, term.coded] = bounded[:, own]
        parts.append(part)
        factors += [term.name] * len(factor.levels)
        levels += factor.levels
    exposures, is_base, estimate, lower, upper = np.hstack(parts)
    return build_table(
        factor=pa.array(factors, pa.string()),
        level=pa.array(levels, pa.string()),
        exposure=exposures,
        base=is_base == 1,
        estimate=estimate,
        relativity=np.exp(estimate) * multiplicative,
        lower=np.exp(lower) * multiplicative,
        upper=np.exp(upper) * multiplicative,
    )
