"""The highest likelihood of a model, with what lies on a boundary there."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from app.estimators.arrays import Mask
from app.estimators.components.model import Components, Model
from app.estimators.components.search import Search
from app.estimators.likelihood.gaussian import Criteria, deviance
from app.estimators.likelihood.optimiser import not_converged
from app.problems import Notice

_NO_NOISE = 1e-7  # the noise of the lightest row as a share of the variances, below which σ² is reported as 0


@dataclass(frozen=True)
class Maximum:
    components: Components
    criteria: Criteria | None  # None for a perfect fit, whose likelihood has no bound
    converged: bool
    iterations: int
    vanished: Mask  # (k,), the variances that were estimated as 0
    notices: list[Notice]
    standard_errors: Callable[[], Components]  # from the observed information


def maximise(model: Model, known: Components, start: Components) -> Maximum:
    """Return the highest likelihood found from `start`, and from wherever else there may be a higher peak."""
    search = Search(model, known, profiled=known.leave_scale_free)
    best, iterations = search.best_from(search.point_of(start))
    within, ratios, shape = search.unpack(best.point)
    sample, terms = model.sample, model.terms(ratios, shape)
    within = float(search.within(within, terms))
    variances = np.where(np.isnan(known.variances) | known.are_ratios, ratios * within, known.variances)
    estimated = math.isnan(known.within) and sample.pure_error == 0
    perfect = bool(estimated and within <= sample.floor * 1.001 and terms.squares / within < sample.degrees - 0.5)
    slight = estimated and within / sample.lightest < _NO_NOISE * float(variances.sum())
    noiseless = perfect or (slight and not _needs_noise(model, Components(within, variances, shape), best.value))
    count = len(best.point) + search.profiled + (not sample.mean_is_known)
    converged = best.converged or perfect
    return Maximum(
        Components(0.0 if noiseless else within, variances, shape),
        None if perfect else Criteria.of(best.value, count, sample.rows),
        converged,
        iterations,
        np.isnan(known.variances) & (ratios == 0),
        [_NOISELESS] * noiseless + [not_converged(iterations)] * (not converged),
        cache(lambda: search.standard_errors(Components(within, variances, shape), noiseless)),
    )


def _needs_noise(model: Model, at: Components, lowest: float) -> bool:
    """Return whether the likelihood falls as σ² shrinks. It does where a slight σ² matches a slight variance."""
    sample, within = model.sample, at.within / 10
    try:
        terms = model.terms(at.variances / within, at.shape)
    except np.linalg.LinAlgError:
        return False
    return deviance(terms.log_determinant - sample.log_weights, terms.squares, sample.degrees, within) > lowest + 1e-4


def vanished(what: str) -> Notice:
    message = (
        f"The likelihood is highest where the variance {what} is 0: they differ no more than chance explains, so "
        "their own experience gets no credibility. If you know that they differ, give the variance in `known`."
    )
    return Notice("boundary_estimate", message)


_NOISELESS = Notice(
    "boundary_estimate",
    "The likelihood is highest where the within variance is 0: the model explains every row with nothing left to "
    "chance, so experience is believed in full. Check that the values are not averages or rates repeated on each row.",
)
