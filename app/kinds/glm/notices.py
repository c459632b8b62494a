"""What a user must know about a fit before relying on it."""

import math
from collections.abc import Iterator

import numpy as np

from app.estimators.glm.families import NegativeBinomial
from app.estimators.glm.separation import Separation
from app.estimators.glm.solution import Solution
from app.kinds.glm.coefficients import unbounded_coefficients
from app.kinds.glm.portfolio import Portfolio
from app.kinds.glm.replies import GlmDiagnostics
from app.kinds.glm.request import GlmRequest
from app.kinds.layout import cell_keys
from app.problems import Notice, listed, quoted


def fit_notices(
    request: GlmRequest, portfolio: Portfolio, solution: Solution, diagnostics: GlmDiagnostics
) -> Iterator[Notice]:
    if solution.separation is not None:
        yield from _separation(portfolio, solution, solution.separation)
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
    yield from _overdispersion(request, solution, diagnostics)


def _separation(portfolio: Portfolio, solution: Solution, separation: Separation) -> Iterator[Notice]:
    layout, rows = portfolio.layout, np.flatnonzero(separation.rows)
    unbounded = [layout.names[index] for index in np.flatnonzero(unbounded_coefficients(portfolio, separation))]
    causes = [f"{what} in {listed(names)}" for what, names in _pure_levels(portfolio, solution).items() if names]
    cause = f"There are {' and '.join(causes)}." if causes else "The terms separate the responses perfectly."
    yield Notice(
        "boundary_estimate",
        f"{cause} Under such separation the fitted mean of {len(rows):,} of the rows (the first is row "
        f"{portfolio.table.row_number(rows[0])}) runs to the edge of its range, and their classes are not quoted. "
        "Group such levels with others, or make the factor random.",
    )
    message = f"These coefficients have no finite estimate and are null: {listed(unbounded)}."
    yield Notice("not_converged", f"{message} The others rest on the remaining rows.")


def _pure_levels(portfolio: Portfolio, solution: Solution) -> dict[str, list[str]]:
    """Name the levels and combinations whose rows are all separated, and all at the same edge."""
    assert solution.separation is not None
    layout, high = portfolio.layout, solution.model.response > 0
    found: dict[str, list[str]] = {}
    for what, rows in (("no claims", ~high), ("only successes", high)):
        others = portfolio.classes.sum((~(rows & solution.separation.rows)).astype(float)) > 0
        unnamed, found[what] = ~others, []
        for term in layout.terms:
            if term.columns and len(layout.factors_of(term)) == len(term.columns):
                keys = cell_keys(term.columns, layout.factors, portfolio.variables)
                cells = np.setdiff1d(keys[unnamed | (len(term.columns) == 1)], keys[others])
                found[what] += [layout.cell_name(term, int(cell)) for cell in cells]
                unnamed &= ~np.isin(keys, cells)
    return found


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
        message = f"The rows vary {ratio:,.3g} times as much as the model assumes, so π is too high and standard errors"
        yield Notice("overdispersed", f"{message} are too small. {cure}, or add the terms that are missing.")
