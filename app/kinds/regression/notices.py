"""What a regression fit computes as asked, but may not be what the user expects."""

from collections.abc import Iterator

import numpy as np

from app.estimators.regression.estimate import Estimate
from app.estimators.regression.retransformation import MATERIAL, Retransformation
from app.kinds.regression.reading import Term
from app.kinds.regression.schema import RegressionRequest
from app.kinds.shared.packed_periods import is_named_as_time, leaping_codes
from app.problems import Notice, quoted

_PERSISTENT = 0.8  # a correlation
_FEW_FOR_A_SANDWICH = 20  # entities


def cautions(
    request: RegressionRequest, fitted: Estimate, terms: list[Term], back: Retransformation | None
) -> Iterator[Notice]:
    problem = fitted.problem
    for index, term in enumerate(terms, 1):
        if term.axis is not None:
            unit = f"{quoted(term.name)} counts periods, with {quoted(term.axis.label(0))} as 1"
            yield Notice("term_counts_periods", f"{unit} and {quoted(term.axis.label(1))} as 2. Slopes are per period.")
        elif is_named_as_time(term.name) or term.name == request.period:
            yield from leaping_codes(term.name, term.values)
        is_tied = request.covariance == "diagonal" and request.intercept == "credible" and index < problem.panel.size
        if is_tied and abs(problem.scaling.centres[index]) > 3 * np.ptp(term.values):
            yield Notice(
                "distant_origin",
                f"A diagonal covariance takes level and slope to be uncorrelated where {quoted(term.name)} is 0, which "
                "is far outside the data. Subtract a typical value from the column, or use `unstructured`.",
            )
    if back is not None:
        yield from _of_logarithms(back, terms)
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


def _of_logarithms(back: Retransformation, terms: list[Term]) -> Iterator[Notice]:
    if abs(back.overall - 1) > 0.01:
        yield Notice(
            "retransformation_bias",
            f"The observed total is {back.overall:.3f} times the fitted total, because an exponential trend fits "
            "geometric means. Multiply premiums by `retransformation_factor` to price the mean, or use "
            "`glm-credibility`.",
        )
    if back.by_size is not None:
        yield Notice(
            "size_factors_applied",
            "A geometric mean falls further short of the mean for thin entities than for heavy ones. So that all sizes "
            f"pay alike, premiums are e to the line times a `size_factor`, from {back.by_size[:-1].min():.3f} to "
            f"{back.by_size[:-1].max():.3f}.",
        )
    for term, drift in zip(terms, back.drifts, strict=True):
        if abs(drift) * np.ptp(term.values) > MATERIAL:
            yield Notice(
                "biased_estimate",
                f"The weights {'rise' if drift > 0 else 'fall'} with {quoted(term.name)}, and the logarithm of a light "
                f"row is biased low. That makes the growth rate about {100 * abs(drift):.2g} percentage points too "
                f"{'high' if drift > 0 else 'low'}. Use `glm-credibility`, which fits means.",
            )
