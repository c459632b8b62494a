"""From a request to a GLM's result."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import count

import numpy as np
import pyarrow as pa

from app.estimators.glm.families import NegativeBinomial
from app.estimators.glm.fixed import fit_fixed, null_deviance
from app.estimators.glm.links import LINKS, LinkName
from app.estimators.glm.mixed.fitting import fit_mixed
from app.estimators.glm.predictor import Predictor
from app.estimators.glm.solution import Solution, Spread
from app.estimators.threads import background
from app.kinds.glm import stored, tables
from app.kinds.glm.coefficients import coefficient_tables
from app.kinds.glm.notices import fit_notices
from app.kinds.glm.random_factors import require_identified, require_identified_slopes
from app.kinds.glm.reading import Portfolio, read_portfolio
from app.kinds.glm.replies import GlmDiagnostics, GlmParameters, GlmStandardErrors
from app.kinds.glm.request import GlmRequest
from app.kinds.glm.separation import is_usable
from app.kinds.kind import Context
from app.kinds.results import Result
from app.problems import InputError, Notice


def estimate(request: GlmRequest, context: Context) -> Result[GlmParameters]:
    portfolio = read_portfolio(request, context)
    links = list(dict.fromkeys([request.link or "log", *request.compare_links]))
    ticks = [_ticker(context, index, len(links)) for index in range(len(links))]
    with background(portfolio.classes.count) as start:
        described = start(tables.described_classes, portfolio)
        solution = _solve(request, portfolio, links[0], ticks[0], context.intervals)
        predictor = _predictor(request, portfolio, solution)
        shown_later = start(coefficient_tables, request, portfolio, solution)
        rated = tables.rate_classes(portfolio, solution, predictor)
        diagnostics = _diagnostics(request, portfolio, solution, rated)
        shown = shown_later() | {"classes": tables.classes(portfolio, described(), rated)}
    notices = [*portfolio.notices, *fit_notices(request, portfolio, solution, diagnostics, rated)]

    if portfolio.factors:
        shown["random_effects"] = tables.random_effects(portfolio, solution)
    if request.compare_links:
        scores = [tables.link_score(portfolio, solution, rated, diagnostics)] * (links[0] in request.compare_links)
        scores += [_try_link(request, portfolio, link, tick) for link, tick in zip(links[1:], ticks[1:], strict=True)]
        shown["links"] = tables.links(scores)
        notices += [
            Notice("link_not_ranked", f"The {score.link} link has no rank. {score.problem}")
            for score in scores
            if score.problem
        ]
    hidden: dict[str, pa.Table] = {"_residual_sample": tables.residual_sample(solution), **stored.tables(predictor)}
    state = stored.state(portfolio, predictor)
    return Result(_parameters(request, portfolio, solution), diagnostics, notices, shown | hidden, state)


def _ticker(context: Context, index: int, fits: int) -> Callable[[], None]:
    """Return what reports the progress of one of several fits, whose number of steps is not known."""
    steps = count()
    return lambda: context.progress((index + 1 - 30 / (30 + next(steps))) / fits)


def _spread(request: GlmRequest) -> Spread:
    return Spread(request.dispersion == "pearson", request.estimates_theta)


def _solve(
    request: GlmRequest, portfolio: Portfolio, link: LinkName, tick: Callable[[], None], intervals: bool = True
) -> Solution:
    model, spread, offset = replace(portfolio.model, link=LINKS[link]), _spread(request), portfolio.offset(LINKS[link])
    classes, factors = portfolio.classes, portfolio.factors
    fit_plain = partial(fit_fixed, portfolio.design, classes, model, spread, tick=tick, offset=offset)
    if not factors:
        return fit_plain(correct_bias=request.bias_correction)
    design, slopes = portfolio.design.take(classes.codes), None
    require_identified(request, factors, design)
    if len(portfolio.sloped):
        slopes = np.column_stack([design.times(column) for column in portfolio.to_slopes.T[1:]])
        require_identified_slopes(request, factors[-1], slopes, portfolio.slope_names)
    return fit_mixed(
        design,
        [factor.rows for factor in factors],
        [factor.name for factor in factors],
        fit_plain(),
        spread,
        request.method,
        request.quadrature_points,
        tick,
        offset=0.0 if offset is None else offset[classes.codes],
        slopes=slopes,
        posterior=intervals and request.full_credibility.variance == "joint",
    )


def _predictor(request: GlmRequest, portfolio: Portfolio, solution: Solution) -> Predictor:
    slopes, has_freedom = solution.random.slopes, request.estimates_spread and solution.freedom > 0
    by_theta_alone = has_freedom and request.dispersion == "fixed" and not portfolio.factors
    return Predictor(
        solution.model.link,
        request.full_credibility.standard,
        solution.effects,
        solution.unit_covariance,
        solution.dispersion,
        [factor.rows.count for factor in portfolio.factors],
        solution.random.variances.tolist(),
        request.full_credibility.variance == "separate",
        solution.bias,
        None if solution.separation is None else solution.separation.probe,
        solution.freedom if has_freedom else math.inf,
        solution.random.posterior,
        None if slopes is None else portfolio.to_slopes @ slopes.to_user,
        None if slopes is None else slopes.between,
        solution.theta_inflation() if by_theta_alone else 1.0,
    )


def _try_link(request: GlmRequest, portfolio: Portfolio, link: LinkName, tick: Callable[[], None]) -> tables.LinkScore:
    try:
        solution = _solve(request, portfolio, link, tick)
    except InputError as error:
        return tables.LinkScore(link, problem=error.detail)
    except (np.linalg.LinAlgError, OverflowError):
        return tables.LinkScore(link, problem="Its arithmetic left the range of floating point.")
    rated = tables.rate_classes(portfolio, solution, _predictor(request, portfolio, solution))
    return tables.link_score(portfolio, solution, rated, _diagnostics(request, portfolio, solution, rated))


def _parameters(request: GlmRequest, portfolio: Portfolio, solution: Solution) -> GlmParameters:
    family, names = solution.model.family, [factor.name for factor in portfolio.factors]
    errors = dict(zip(names, solution.random.variance_errors.tolist(), strict=True))
    raw = {name: value for name, value in zip(names, solution.random.raw_variances, strict=False) if value is not None}
    slopes = solution.random.slopes
    return GlmParameters(
        dispersion=solution.dispersion,
        theta=family.theta if isinstance(family, NegativeBinomial) else None,
        random_variances=dict(zip(names, solution.random.variances.tolist(), strict=True)),
        raw_random_variances=raw or None,
        random_terms=None if slopes is None else ["Intercept", *portfolio.slope_names],
        random_covariance=None if slopes is None else slopes.user_between.tolist(),
        full_credibility_variance=request.full_credibility.standard.necessary_variance,
        base_levels={name: factor.levels[factor.base] for name, factor in portfolio.layout.factors.items()},
        standard_errors=GlmStandardErrors(theta=solution.theta_error, random_variances=errors),
    )


def _diagnostics(request: GlmRequest, portfolio: Portfolio, solution: Solution, rated: tables.Rated) -> GlmDiagnostics:
    model, rows, log_likelihood = solution.model, len(portfolio.table), solution.log_likelihood
    estimated = portfolio.design.width + len(portfolio.factors) + _spread(request).dispersion + _spread(request).theta
    estimated += len(portfolio.sloped) * (len(portfolio.sloped) + 3) // 2
    offset, exposures = portfolio.offset(model.link), portfolio.exposures
    active = model if solution.separation is None else model.without(solution.separation.rows)
    pearson = active.pearson_statistic(solution.point.mean) / solution.freedom if solution.freedom > 0 else math.nan
    return GlmDiagnostics(
        converged=solution.converged and is_usable(portfolio, solution),
        iterations=solution.iterations,
        rows_used=rows,
        log_likelihood=log_likelihood,
        aic=2 * estimated - 2 * log_likelihood,
        bic=math.log(rows) * estimated - 2 * log_likelihood,
        deviance=solution.point.deviance,
        null_deviance=null_deviance(model, None if offset is None else offset[portfolio.classes.codes]),
        degrees_of_freedom=solution.freedom,
        pearson_dispersion=pearson,
        fully_credible_share=float(np.average(rated["fully_credible"], weights=exposures)),
        balance=float(exposures @ rated["premium"] / (exposures @ portfolio.observed)),
    )
