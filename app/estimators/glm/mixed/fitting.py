"""A GLM with random factors, by any method, starting from the fit without them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Literal, TypeAlias

import numpy as np

from app.estimators.arrays import Matrix, Vector
from app.estimators.glm.design import Design
from app.estimators.glm.dispersion import has_density
from app.estimators.glm.families import NegativeBinomial
from app.estimators.glm.mixed.credibility import fit_credibility
from app.estimators.glm.mixed.marginal import Nuisance, fit_marginal
from app.estimators.glm.mixed.mode import curvature_at
from app.estimators.glm.mixed.posterior import posterior_errors
from app.estimators.glm.mixed.pseudo import Estimate, fit_pseudo, typical_ratios
from app.estimators.glm.mixed.slopes import SlopeDesign
from app.estimators.glm.mixed.system import MixedDesign, System, credibility_factors
from app.estimators.glm.solution import RandomEffects, RandomSlopes, Solution, Spread
from app.estimators.groups import Groups
from app.problems import InputError, listed

Method: TypeAlias = Literal["laplace", "pseudo-likelihood", "quadrature", "credibility"]

_VANISHED = 1e-4  # of a factor's typical ratio


def fit_mixed(
    fixed: Design,
    factors: Sequence[Groups],
    names: Sequence[str],
    plain: Solution,
    spread: Spread,
    method: Method,
    nodes: int = 25,
    tick: Callable[[], None] = lambda: None,
    offset: Vector | float = 0.0,
    slopes: Matrix | None = None,
    posterior: bool = True,
) -> Solution:
    """Add `factors`, the one with most levels last, to the `plain` fit of the same rows. `names` are for messages.

    With `slopes` (n, k − 1), the last factor is the one whose levels differ in the effects of these covariates too.
    Without `posterior`, the work on errors that allow for the uncertain variances is spared.
    """
    _require_a_start(plain)
    free = np.ones(fixed.width, bool) if plain.separation is None else plain.separation.free
    if slopes is None:
        design = MixedDesign(fixed, free, factors, offset)
    else:
        design = SlopeDesign.of(fixed, free, factors, offset, slopes)
    try:
        solution = _solve(design, names, plain, spread, method, nodes, posterior, tick)
    except np.linalg.LinAlgError as error:
        raise _too_thin(names, method) from error
    if not (solution.converged or solution.dispersion > 1e-9 * plain.dispersion):
        raise _too_thin(names, method)
    return solution


def _too_thin(names: Sequence[str], method: Method) -> InputError:
    detail = (
        f"The method {method} finds no estimate with {listed(names)} as random: the effects can fit the rows almost "
        "exactly, or run without bound. Send more rows for each level, or try fewer terms, the log link or another "
        "method."
    )
    return InputError(detail, code="not_identified", field="random")


def _solve(
    design: MixedDesign,
    names: Sequence[str],
    plain: Solution,
    spread: Spread,
    method: Method,
    nodes: int,
    posterior: bool,
    tick: Callable[[], None],
) -> Solution:
    separation = plain.separation
    model = plain.model if separation is None else plain.model.without(separation.rows)
    credibility = None
    raw: tuple[float | None, ...] = ()
    if method == "credibility":
        rated = fit_credibility(design, model, plain.effects, spread.dispersion, names, tick)
        estimate, credibility, raw = rated.estimate, rated.credibility, rated.raw_variances
    else:
        effects = np.append(plain.effects, np.zeros(len(design.owners)))
        units = typical_ratios(design, model, effects, plain.dispersion)
        start = Estimate(model, effects, units, plain.dispersion, units, 0, converged=False)
        estimate = _by_likelihood(design, start, spread, method, nodes if method == "quadrature" else 1, tick)
        ratios = np.where(np.abs(estimate.ratios) > _VANISHED * units, estimate.ratios, 0.0)
        estimate = replace(estimate, ratios=ratios, effects=design.allowed(ratios, estimate.effects))

    point = estimate.model.at(design.predictor(estimate.effects))
    here = curvature_at(design, estimate.model, point, estimate.ratios, observed=False)
    if credibility is None:
        credibility = credibility_factors(design, here.weights, estimate.ratios)
    deviations = estimate.ratios * math.sqrt(estimate.dispersion)
    variances, profiled = design.variances(deviations)[0], spread.dispersion and not model.family.counts
    marginal = method in ("laplace", "quadrature")
    random = RandomEffects(
        variances,
        np.where(variances > 0, estimate.variance_errors, np.nan),
        credibility,
        raw,
        RandomSlopes(design.between(deviations), design.to_user) if isinstance(design, SlopeDesign) else None,
        posterior_errors(design, estimate, point, profiled, marginal, tick) if posterior else None,
        estimate.moment_dispersion,
    )
    return Solution(
        replace(estimate.model, weights=plain.model.weights),
        point,
        estimate.effects,
        here.system.covariance,
        estimate.dispersion,
        _freedom(design, estimate, here.system),
        estimate.log_likelihood,
        estimate.iterations,
        estimate.converged,
        separation,
        theta_error=estimate.theta_error,
        random=random,
    )


def _require_a_start(plain: Solution) -> None:
    model = plain.model
    if plain.on_boundary:
        detail = f"Under the {model.link.name} link some fitted means lie at the edge of their range, where a random "
        raise InputError(f"{detail}effect has no room. Use the log link, or logit for a binomial.", field="link")
    rounding = 1e-22 * float(model.weights @ (model.response**2 / model.family.variance(plain.point.mean)))
    everything = plain.separation is not None and plain.separation.rows.all()
    if everything or not plain.dispersion * len(model.response) > rounding:
        detail = "The fixed terms alone fit every row exactly, so nothing is left for a random factor to explain."
        raise InputError(f"{detail} Remove `random`, or some of the terms.", field="random")


def _by_likelihood(
    design: MixedDesign, start: Estimate, spread: Spread, method: Method, nodes: int, tick: Callable[[], None]
) -> Estimate:
    model, units = start.model, start.ratios
    with_theta = spread.theta and isinstance(model.family, NegativeBinomial)
    if method == "pseudo-likelihood":
        # The linearised model says little about θ, so it is held at Laplace's estimate.
        if with_theta:
            start = _by_likelihood(design, start, Spread(dispersion=False, theta=True), "laplace", 1, tick)
        estimate = fit_pseudo(design, start.model, start.effects, units, spread.dispersion, tick)
        return replace(estimate, theta_error=start.theta_error)

    effects = start.effects
    start = fit_pseudo(design, model, effects, units, spread.dispersion, tick, roughly=True)
    if start.dispersion < 1 and model.has_whole_counts:  # see `_with_pearson`
        units = typical_ratios(design, model, effects, 1.0)
        start = fit_pseudo(design, model, effects, units, False, tick, roughly=True)
    units = np.maximum(units, np.abs(start.ratios))
    if not spread.dispersion or has_density(model.family):
        nuisance: Nuisance = "theta" if with_theta else "dispersion" if spread.dispersion else None
        estimate = fit_marginal(design, start, units, nuisance, nodes, tick)
        return replace(estimate, moment_dispersion=start.dispersion if spread.dispersion else 0.0)
    if with_theta:
        start = fit_marginal(design, replace(start, dispersion=1.0), units, "theta", nodes, tick)
    return replace(_with_pearson(design, start, units, nodes, tick), theta_error=start.theta_error)


def _with_pearson(
    design: MixedDesign, start: Estimate, units: Vector, nodes: int, tick: Callable[[], None]
) -> Estimate:
    """Find the φ at which the quasi-likelihood's fit has Pearson's φ, for a family whose likelihood has none.

    Effects overfit sparse counts, which lowers φ, which frees the effects further. So whole counts keep φ ≥ 1.
    """
    least = 1.0 if start.model.has_whole_counts else 0.0
    dispersion, before = start.dispersion, None
    for _ in range(30):
        ratios = start.ratios * math.sqrt(start.dispersion / dispersion)
        start = fit_marginal(design, replace(start, dispersion=dispersion, ratios=ratios), units, None, nodes, tick)
        point = start.model.at(design.predictor(start.effects))
        system = curvature_at(design, start.model, point, start.ratios, observed=False).system
        pearson = start.model.pearson_statistic(point.mean) / _freedom(design, start, system)
        if not (start.converged and pearson > 0):
            break
        if math.isclose(max(pearson, least), dispersion, rel_tol=1e-6):
            return replace(start, log_likelihood=math.nan)
        # Plain alternation can crawl, so its step in log φ is stretched by the secant's slope.
        gap = math.log(pearson / dispersion)
        slope = 1.0 if before is None else (before[1] - gap) / math.log(dispersion / before[0])
        before = dispersion, gap
        dispersion = max(dispersion * math.exp(gap / max(slope, 0.1) if slope > 0 else gap), least)
    return replace(start, log_likelihood=math.nan, converged=False)


def _freedom(design: MixedDesign, estimate: Estimate, system: System) -> float:
    """Return the number of rows less the sum of their leverages."""
    spent = design.free.sum() + estimate.ratios @ system.determinant_gradient() / 2
    return float(np.count_nonzero(estimate.model.weights) - spent)
