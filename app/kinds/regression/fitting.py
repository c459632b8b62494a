"""From a request's columns to the result of a regression credibility fit."""

from collections.abc import Iterator
from dataclasses import asdict, replace

import numpy as np
import pyarrow as pa

from app.estimators.arrays import Vector
from app.estimators.groups import Groups
from app.estimators.regression.estimate import Estimate
from app.estimators.regression.fitting import fit
from app.estimators.regression.model import INTERCEPT, Model, Panel
from app.kinds.experience import Experience, read_experience
from app.kinds.kind import Context
from app.kinds.regression.known import read_known
from app.kinds.regression.quotes import stored_lines
from app.kinds.regression.schema import RegressionErrors, RegressionParameters, RegressionRequest
from app.kinds.regression.terms import Term, read_term
from app.kinds.results import LikelihoodDiagnostics, Result
from app.kinds.shared.correlation import read_errors
from app.limits import Limits
from app.problems import Notice, quoted, require_memory
from app.tabular.building import build_column, build_table

_PLOTTED_ENTITIES, _PLOTTED_ROWS = 12, 2000
_PERSISTENT = 0.8  # a correlation
_FEW_FOR_A_SANDWICH = 20  # entities


def estimate(request: RegressionRequest, context: Context) -> Result[RegressionParameters]:
    model = Model(request.method, request.covariance == "diagonal", request.intercept == "own", read_known(request))
    experience = read_experience(request, context)
    table, is_exponential = experience.table, request.trend == "exponential"
    labels = table.labels(request.entity, "entity")
    entities = Groups(labels.codes, labels.count)
    _require_room(request, len(table), labels.count, context.limits)
    terms = [read_term(table, name, "terms", request.period) for name in request.terms]
    fixed_terms = [read_term(table, name, "fixed_terms", request.period) for name in request.fixed_terms]
    panel = Panel(
        entities,
        _logarithms(request, experience) if is_exponential else experience.values,
        experience.weights,
        [term.values for term in terms],
        [term.values for term in fixed_terms],
        read_errors(request.errors, table, request.period, entities, context.limits),
        [*request.terms, *request.fixed_terms],
    )
    fitted = fit(panel, model, context.progress)

    factor = None
    if is_exponential:
        factor = float(experience.weights @ experience.values / (experience.weights @ np.exp(fitted.rating.fitted())))
    criteria, weights = fitted.criteria, entities.sum(experience.weights)
    diagnostics = LikelihoodDiagnostics(
        converged=fitted.converged,
        iterations=fitted.iterations,
        rows_used=len(table),
        **(asdict(criteria) if criteria else {}),
    )
    parameters = _parameters(request, fitted, factor)
    fitted = replace(fitted, tangent=None)  # frees the likelihood's arrays before the tables are built
    lines, state = stored_lines(fitted)
    tables = {"entities": _entities(request, fitted, labels.names, weights), "_lines": lines}
    if terms:
        rows = _plotted_rows(entities, weights)
        tables["_observed"] = build_table(
            entity=labels.names.take(entities.codes[rows]),
            x=terms[0].values[rows],
            value=experience.values[rows],
            weight=experience.weights[rows],
        )
    notices = [*experience.notices, *fitted.notices, *_cautions(request, fitted, terms + fixed_terms, factor)]
    state["terms"] = [term.description() for term in terms + fixed_terms]
    return Result(parameters, diagnostics, notices, tables, state)


def _logarithms(request: RegressionRequest, experience: Experience) -> Vector:
    if experience.values.min() <= 0:
        index, column = np.argmax(experience.values <= 0), request.value or request.total or "value"
        cure = 'An exponential trend needs values above 0. Use `"trend": "linear"`, or the kind `glm-credibility`.'
        raise experience.table.error(index, column, "trend", "a value that is not positive", cure)
    return np.log(experience.values)


def _require_room(request: RegressionRequest, rows: int, entities: int, limits: Limits) -> None:
    size = 1 + len(request.terms)
    columns = size + len(request.fixed_terms) + 1
    copies = 3 + request.errors.correlated * (5 + 3 * request.errors.order)
    needed = 8 * (rows * columns * copies + entities * size * (12 * size + 7 * columns))
    require_memory(needed, f"{rows:,} rows with {columns - 1} coefficients", limits.fit_memory_bytes)


def _parameters(request: RegressionRequest, fitted: Estimate, factor: float | None) -> RegressionParameters:
    errors, size, raw = fitted.standard_errors(), len(fitted.collective), fitted.raw_between
    growth = np.expm1(np.concatenate([fitted.collective[1:], fitted.fixed])).tolist()
    return RegressionParameters(
        terms=[INTERCEPT, *request.terms],
        collective_coefficients=fitted.collective.tolist(),
        fixed_coefficients=dict(zip(request.fixed_terms, fitted.fixed.tolist(), strict=True)),
        within_variance=fitted.within,
        between_covariance=fitted.between.tolist(),
        raw_between_covariance=None if raw is None else raw.tolist(),
        error_correlations=fitted.correlations.tolist(),
        growth_rates=None if factor is None else dict(zip([*request.terms, *request.fixed_terms], growth, strict=True)),
        retransformation_factor=factor,
        standard_errors=RegressionErrors(
            collective_coefficients=errors.coefficients[:size].tolist(),
            fixed_coefficients=dict(zip(request.fixed_terms, errors.coefficients[size:].tolist(), strict=True)),
            within_variance=errors.within,
            between_covariance=errors.between.tolist(),
            error_correlations=errors.correlations.tolist(),
        ),
    )


def _entities(request: RegressionRequest, fitted: Estimate, names: pa.Array, weights: Vector) -> pa.Table:
    coefficients, matrices, own = fitted.coefficients, fitted.credibility_matrices, fitted.own_coefficients
    if not (np.isfinite(coefficients).all() and np.isfinite(matrices).all()):
        raise OverflowError
    own_column, missing = build_column(own), np.isnan(own[:, 0])
    if missing.any():
        own_column = own_column.take(pa.array(np.arange(len(own)), mask=missing))
    return build_table(
        entity=names,
        weight=weights,
        own_coefficients=own_column,
        coefficients=coefficients,
        credibility_matrix=matrices,
        slope_credibility=matrices[:, 1, 1] if request.intercept == "own" and len(request.terms) == 1 else None,
        growth_rates=np.expm1(coefficients[:, 1:]) if request.trend == "exponential" and request.terms else None,
    )


def _plotted_rows(entities: Groups, weights: Vector) -> np.ndarray:
    """Return the rows of the heaviest entities, thinned evenly if they are many."""
    count = min(_PLOTTED_ENTITIES, entities.count)
    heavy = np.zeros(entities.count, dtype=bool)
    heavy[np.argpartition(weights, -count)[-count:]] = True
    rows = np.flatnonzero(heavy.take(entities.codes))
    rows = rows[np.argsort(entities.codes[rows], kind="stable")]
    return rows[:: -(-len(rows) // _PLOTTED_ROWS)]


def _cautions(
    request: RegressionRequest, fitted: Estimate, terms: list[Term], factor: float | None
) -> Iterator[Notice]:
    """Yield what is computed as asked, but may not be what the user expects."""
    problem = fitted.problem
    for index, term in enumerate(terms, 1):
        if term.axis is not None:
            unit = f"{quoted(term.name)} counts periods, with {quoted(term.axis.label(0))} as 1"
            yield Notice("term_counts_periods", f"{unit} and {quoted(term.axis.label(1))} as 2. Slopes are per period.")
        is_tied = request.covariance == "diagonal" and request.intercept == "credible" and index < problem.panel.size
        if is_tied and abs(problem.scaling.centres[index]) > 3 * np.ptp(term.values):
            yield Notice(
                "distant_origin",
                f"A diagonal covariance takes level and slope to be uncorrelated where {quoted(term.name)} is 0, which "
                "is far outside the data. Subtract a typical value from the column, or use `unstructured`.",
            )
    if factor is not None and abs(factor - 1) > 0.01:
        yield Notice(
            "retransformation_bias",
            f"The observed total is {factor:.3f} times the fitted total, because an exponential trend fits geometric "
            "means. Multiply premiums by `retransformation_factor` to price the mean, or use `glm-credibility`.",
        )
    if request.intercept == "own" and request.method in ("ml", "gee") and problem.known_within is None:
        yield Notice(
            "biased_estimate",
            f"`{request.method}` does not allow for the {problem.count:,} own intercepts, so the within variance is "
            f"about {problem.count / problem.rows:.0%} too low and slopes get too much credibility. Use `reml`.",
        )
    if request.errors.structure == "ar" and fitted.correlations[0] > _PERSISTENT:
        yield Notice(
            "persistent_errors",
            f"Errors in neighbouring periods have a correlation of {fitted.correlations[0]:.2f}. Premiums are on the "
            "long-run line, so an entity's next periods will stay nearer to its latest values than its premium does.",
        )
    if request.method == "gee" and problem.free.any() and problem.count < _FEW_FOR_A_SANDWICH:
        message = f"With only {problem.count} entities, the parameters' sandwich standard errors tend to be too small."
        yield Notice("few_entities", message)
