"""The structural parameters, which Zhou (2011) takes as given.

The model is linearised at each contract's blended coefficients and fitted by REML, in turn, as Lindstrom and Bates
do for nonlinear mixed models. Under the identity link one round is regression credibility itself.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from app.estimators.arrays import Matrix, Vector
from app.estimators.glm.links import Link
from app.estimators.glm.model import Model
from app.estimators.glm.partial.blend import Portfolio
from app.estimators.glm.partial.matrix import Structure, held_share
from app.estimators.likelihood.optimiser import not_converged
from app.estimators.regression import fitting, model
from app.problems import InputError, Notice

_OFTEN = 0.01
_ROUNDS = 200
_LEAST_LOG = -700  # below this, a mean is lost to underflow
_SETTLED = 1e-7  # the largest change in η, as a share of its size
_FLATTEST = 1e-8  # a row's slope, as a share of the steepest


@dataclass(frozen=True)
class Known:
    """Those of the structural parameters that are given, and not estimated."""

    collective: Vector | None = None
    between: Matrix | None = None
    within: float | None = None


@dataclass(frozen=True)
class Found:
    """The structural parameters, and how their estimation went."""

    structure: Structure
    converged: bool = True
    iterations: int = 0
    notices: list[Notice] = field(default_factory=list)


def estimate(link: Link, portfolio: Portfolio, known: Known, progress: Callable[[float], None]) -> Found:
    """The design's first column must be constant at 1."""
    design, values, weights, contracts = portfolio.design, portfolio.values, portfolio.weights, portfolio.contracts
    if known.collective is not None:
        _require_means(link, design @ known.collective)
    if known.collective is not None and known.between is not None and known.within is not None:
        return _checked(link, design, Found(Structure(known.collective, known.between, known.within)))
    linear = model.Model("reml", known=model.Known(known.collective, known.within, known.between))
    predictors = link.predictor(np.full(len(values), np.average(values, weights=weights)))
    share, before, rounds, settled = 1.0, np.zeros(len(values)), 0, False
    while not settled and rounds < _ROUNDS:
        means = link.mean(predictors)
        slopes = link.slope(predictors, means)
        slopes = np.copysign(np.maximum(np.abs(slopes), _FLATTEST * np.abs(slopes).max()), slopes)
        working = predictors + (values - means) / slopes
        floor = _FLATTEST * np.abs(means).max()
        precisions = weights * slopes**2 / portfolio.family.variance(np.maximum(means, floor))
        fitted = fitting.fit(model.Panel(contracts, working, precisions, list(design.T[1:])), linear)
        rounds += 1
        if settled := link.name == "identity":
            break
        step = fitted.rating.fitted() - predictors
        # No contract moves so far that its linearisation is worthless, or that a power link has no mean.
        reaches = np.zeros(contracts.count)
        np.maximum.at(reaches, contracts.codes, np.abs(step) / (1.0 if link.unitless else predictors / 2))
        step /= np.maximum(reaches, 1.0)[contracts.codes]
        share = max(share / 2, 0.05) if step @ before < -0.5 * (before @ before) else min(share * 1.25, 1.0)
        predictors, before, settled = predictors + share * step, step, bool(reaches.max() < _SETTLED)
        progress(0.1 * rounds / (rounds + 10))
    if known.within is None and fitted.within < 1 and Model(portfolio.family, link, values, weights).has_whole_counts:
        # Blended coefficients fit sparse counts too closely, which would pass for counts more regular than Poisson's.
        return estimate(link, portfolio, replace(known, within=1.0), progress)
    notices = [_SINGULAR] * fitted.structure.singular + [_EXACT] * (fitted.within == 0)
    converged = settled and fitted.converged
    structure = Structure(fitted.collective, fitted.between, fitted.within)
    return _checked(
        link, design, Found(structure, converged, rounds, notices + [not_converged(rounds)] * (not converged))
    )


def _require_means(link: Link, predictors: Vector) -> None:
    if not np.isfinite(link.mean(predictors)).all() or (link.name == "log" and predictors.min() < _LEAST_LOG):
        detail = f"The collective's coefficients give some rows no usable mean under the {link.name} link."
        raise InputError(f"{detail} Use another link, or other `known.collective_coefficients`.", field="link")


def _checked(link: Link, design: Matrix, found: Found) -> Found:
    _require_means(link, design @ found.structure.collective)
    if (share := held_share(link, design, found.structure)) > _OFTEN:
        message = (
            f"Under the {link.name} link, {share:.0%} of simulated means would be near or past the end of its range, "
            "and were held back. The contracts differ too much for this link, so the premiums are rough. Use `log`."
        )
        return replace(found, notices=[*found.notices, Notice("link_unsuitable", message)])
    return found


_SINGULAR = Notice(
    "boundary_estimate",
    "The between covariance is estimated as singular: the contracts differ in fewer ways than they have coefficients, "
    "or not at all. The premiums are valid.",
)
_EXACT = Notice("boundary_estimate", "Every contract's rows lie exactly on a curve, so the within variance is 0.")
