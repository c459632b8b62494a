"""What a user must know about a fit before relying on it."""

import math
from collections.abc import Iterator

from app.estimators.glm.families import NegativeBinomial
from app.estimators.glm.solution import Solution
from app.kinds.glm.reading import Portfolio
from app.kinds.glm.replies import GlmDiagnostics
from app.kinds.glm.request import GlmRequest
from app.kinds.glm.separation import separation_notices
from app.problems import Notice, figure, quoted


def fit_notices(
    request: GlmRequest, portfolio: Portfolio, solution: Solution, diagnostics: GlmDiagnostics
) -> Iterator[Notice]:
    if solution.separation is not None:
        yield from separation_notices(portfolio, solution, solution.separation)
    if not solution.converged:
        yield Notice(
            "not_converged",
            f"The estimates had not settled after {solution.iterations:,} iterations, so the premiums may be off. "
            "Try the log link (logit for a binomial), fewer terms, or with random factors another `method`.",
        )
    if solution.on_boundary:
        yield Notice(
            "boundary_estimate",
            f"Under the {request.link} link the best fit puts some means at the edge of their range, and they were "
            "held there. Standard errors and π are unreliable. The log link (logit for a binomial) has no edge.",
        )
    if math.isnan(solution.dispersion):
        yield Notice(
            "not_identified",
            "The model has as many coefficients as rows, so the dispersion cannot be estimated and there are no "
            "standard errors and no π. Remove a term, or send more rows.",
        )
    if request.family == "negative-binomial" and not isinstance(solution.model.family, NegativeBinomial):
        message = "The counts vary no more than Poisson counts do, so θ is infinite and this is the Poisson fit."
        yield Notice("boundary_estimate", message)
    for factor, variance in zip(portfolio.factors, solution.random.variances, strict=True):
        if variance == 0:
            code = "variance_truncated" if request.method == "credibility" else "boundary_estimate"
            message = f"The variance of {quoted(factor.name)} is estimated as 0: its levels differ no more than chance"
            yield Notice(code, f"{message} explains, so their own experience gets no credibility.")
    if portfolio.factors and request.dispersion == "pearson" and request.method != "credibility":
        yield from _underdispersion(solution)
    yield from _overdispersion(request, solution, diagnostics)


def _underdispersion(solution: Solution) -> Iterator[Notice]:
    if not solution.model.has_whole_counts:
        return
    cause = "Predicted effects fit sparse counts too closely, so Pearson's φ falls below 1"
    if solution.dispersion == 1:
        yield Notice("boundary_estimate", f"{cause}. It was held at 1, as with `dispersion` fixed.")
    elif solution.dispersion < 0.8:
        effect = "π and the random variances are then too high. Set `dispersion` to fixed"
        yield Notice("underdispersed", f"{cause}. {effect}, unless the counts really are that regular.")


def _overdispersion(request: GlmRequest, solution: Solution, diagnostics: GlmDiagnostics) -> Iterator[Notice]:
    if not solution.freedom > 0 or not solution.dispersion > 0 or request.method == "credibility":
        return
    ratio = (diagnostics.pearson_dispersion or 0.0) / solution.dispersion
    threshold = max(1.5, 1 + 4 * math.sqrt(2 / solution.freedom))
    if request.dispersion == "fixed":
        # Rows of tiny exposure inflate Pearson's χ² by chance, so the deviance must agree with it.
        suspect, cure = diagnostics.deviance / solution.freedom > threshold, "Set `dispersion` to pearson"
    else:
        suspect, cure = True, "The method pseudo-likelihood assumes less: use that"
    if suspect and ratio > threshold:
        more = f"{figure(ratio, 3)} times as much as" if math.isfinite(ratio) else "far more than"
        message = f"The rows vary {more} the model assumes, so π is too high and standard"
        yield Notice("overdispersed", f"{message} errors are too small. {cure}, or add the terms that are missing.")
