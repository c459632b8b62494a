"""What a user must know about a fit before relying on it."""

import math
from collections.abc import Iterator

import numpy as np

from app.estimators.glm.dispersion import decisive_tiny_rows
from app.estimators.glm.families import NegativeBinomial
from app.estimators.glm.solution import Solution
from app.kinds.glm.reading import Portfolio
from app.kinds.glm.replies import GlmDiagnostics
from app.kinds.glm.request import GlmRequest
from app.kinds.glm.separation import separation_notices
from app.kinds.glm.tables import Rated
from app.kinds.shared.balance import balance_notices
from app.problems import Notice, figure, quoted

_OVERSTATED = 0.02


def fit_notices(
    request: GlmRequest, portfolio: Portfolio, solution: Solution, diagnostics: GlmDiagnostics, rated: Rated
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
    yield from _vanished_variances(request, portfolio, solution)
    if portfolio.factors and request.dispersion == "pearson" and request.method != "credibility":
        yield from _underdispersion(solution)
    yield from _overdispersion(request, solution, diagnostics)
    if request.dispersion == "pearson" and solution.freedom > 0:
        yield from _tiny_exposures(request, portfolio, solution)
    yield from _uncertain_dispersion(solution, rated)
    keeps_total = (
        "Under the log link, the poisson family with no random factor keeps it in every level of every factor."
    )
    yield from balance_notices(diagnostics.balance or 1.0, "" if portfolio.factors else keeps_total)


def _vanished_variances(request: GlmRequest, portfolio: Portfolio, solution: Solution) -> Iterator[Notice]:
    slopes = solution.random.slopes
    for factor, variance in zip(portfolio.factors, solution.random.variances, strict=True):
        if slopes is not None and factor is portfolio.factors[-1] and slopes.between.any():
            if slopes.is_singular:
                message = (
                    f"The covariance matrix of {quoted(factor.name)} is estimated as singular: its levels differ in "
                    "fewer ways than they have effects. The premiums are valid, and fewer `random_slopes` may do."
                )
                yield Notice("boundary_estimate", message)
        elif variance == 0:
            code = "variance_truncated" if request.method == "credibility" else "boundary_estimate"
            message = f"The variance of {quoted(factor.name)} is estimated as 0: its levels differ no more than chance"
            yield Notice(code, f"{message} explains, so their own experience gets no credibility.")


def _tiny_exposures(request: GlmRequest, portfolio: Portfolio, solution: Solution) -> Iterator[Notice]:
    model = solution.model if solution.separation is None else solution.model.without(solution.separation.rows)
    rows, without = decisive_tiny_rows(model, solution.point.mean, solution.freedom)
    if len(rows):
        numbers = ", ".join(str(portfolio.table.row_number(row)) for row in rows[:5]) + ", …" * (len(rows) > 5)
        pearson = model.pearson_statistic(solution.point.mean) / solution.freedom
        message = (
            f"A tiny {'exposure' if request.exposure else 'weight'} in {len(rows):,} of the rows ({numbers}) decides "
            f"the dispersion: Pearson's is {figure(pearson, 4)}, and would be {figure(without, 4)} without them. "
            "Standard errors, intervals and π rest on it. Check those rows, or merge them with others of their class."
        )
        yield Notice("tiny_exposures", message)


def _uncertain_dispersion(solution: Solution, rated: Rated) -> Iterator[Notice]:
    gaps = rated["full_credibility_probability"] - rated["calibrated_probability"]
    if (gaps > _OVERSTATED).any():
        message = (
            f"The dispersion rests on just {solution.freedom:.3g} degrees of freedom. `full_credibility_probability` "
            f"takes it as known, and is up to {100 * np.nanmax(gaps):.0f} points too high. Read "
            "`calibrated_probability`, on which `fully_credible` rests, or send rows that are not yet summed."
        )
        yield Notice("uncertain_dispersion", message)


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
    ratio = max(diagnostics.pearson_dispersion or 0.0, solution.random.moment_dispersion) / solution.dispersion
    threshold = max(1.5 if request.dispersion == "fixed" else 1.3, 1 + 4 * math.sqrt(2 / solution.freedom))
    # Rows of tiny exposure inflate Pearson's χ² by chance, so under a fixed φ the deviance must agree with it.
    if ratio <= threshold or (request.dispersion == "fixed" and diagnostics.deviance / solution.freedom <= threshold):
        return
    more = f"{figure(ratio, 3)} times as much as" if math.isfinite(ratio) else "far more than"
    harm = "π is too high and standard errors are too small"
    if request.random:
        harm = f"the random effects follow noise: the premiums suffer, being spread too widely. Also {harm}"
    if request.dispersion == "fixed":
        cure = "Set `dispersion` to pearson, or add the terms that are missing"
    else:
        cure = "Amounts with heavy tails do this. Set `method` to pseudo-likelihood, which assumes less"
    yield Notice("overdispersed", f"The rows vary {more} the model assumes, so {harm}. {cure}.")
