"""Regression credibility: a trend line for each entity, blended with the portfolio's."""

from itertools import combinations

from app.estimators.regression.model import MOMENT_METHODS
from app.kinds.declarations import Prediction, Report, Structure
from app.kinds.kind import Kind
from app.kinds.parameters import given_in
from app.kinds.regression.examples import examples
from app.kinds.regression.fitting import estimate
from app.kinds.regression.quotes import quoter
from app.kinds.regression.schema import RegressionEntity, RegressionParameters, RegressionQuote, RegressionRequest
from app.kinds.regression.simulating import SIMULATOR
from app.kinds.results import NO_ERRORS_OF_VARIANCES, LikelihoodDiagnostics, Result
from app.kinds.shared.adjust import ADJUSTMENT_TABLES
from app.kinds.shared.rating import LIKELIHOODS
from app.problems import figure, quoted

_ESTIMATORS = {
    "hachemeister": "Hachemeister's unbiased estimators, equations 18 to 20 of Lo, Fung and Zhu (2007)",
    "hachemeister-m": "the modified Hachemeister estimators, equations 21 and 22 of Lo, Fung and Zhu (2007)",
    "iterative": "de Vylder's iterative estimator",
    "barycentric": "Bühlmann–Straub on each coefficient at the portfolio's centre (Bühlmann and Gisler 1997)",
    "gee": "the generalised estimating equations of Lo, Fung and Zhu (2007)",
    **LIKELIHOODS,
}
_QUICK_TERMS = 3


def reference(request: RegressionRequest) -> str:
    scale = " of the logarithm" if request.trend == "exponential" else ""
    blended = " and only the slopes blended" if request.intercept == "own" else ""
    return (
        f"Hachemeister's (1975) regression credibility model{scale}, with {request.errors.label} errors{blended}. "
        f"The structure comes from {_ESTIMATORS[request.method]}."
    )


def finding(request: RegressionRequest, result: Result[RegressionParameters]) -> str:
    parameters, count = result.parameters, result.tables["entities"].num_rows
    if not request.terms:
        return f"Each of the {count:,} entities has a level of its own, blended with the portfolio's."
    name, slope = quoted(request.terms[0]), parameters.collective_coefficients[1]
    rate = (parameters.growth_rates or {}).get(request.terms[0])
    change = figure(abs(slope), 4) if rate is None else f"{abs(rate):.2%}"
    step = "period" if result.state["terms"][0]["axis"] else "unit"
    opening = f"The collective premium {'falls' if slope < 0 else 'rises'} by {change} for each {step} of {name}."
    if (spread := parameters.between_covariance[1][1] ** 0.5) == 0:
        return f"{opening} The entities' slopes differ no more than chance explains, so all {count:,} get that one."
    deviation = figure(spread, 4) if rate is None else f"{100 * spread:.2f} percentage points"
    return f"{opening} The {count:,} entities' true slopes vary around that with a standard deviation of {deviation}."


def is_slow(request: RegressionRequest) -> bool:
    partly_known = request.known is not None and any(None in row for row in request.known.between_covariance or [])
    return request.errors.correlated or partly_known or len(request.terms) > _QUICK_TERMS


def given(request: RegressionRequest, result: Result[RegressionParameters]) -> set[str]:
    size = len(result.parameters.terms)
    entries = [(0, j) for j in range(size)] if request.intercept == "own" else []
    entries += combinations(range(size), 2) if request.covariance == "diagonal" else []
    return given_in(request.known) | {f"between_covariance[{i},{j}]" for i, j in entries}


def remark(request: RegressionRequest, result: Result[RegressionParameters]) -> str:
    by_moments = request.method in MOMENT_METHODS and "within_variance" not in given_in(request.known)
    return NO_ERRORS_OF_VARIANCES if by_moments and result.parameters.standard_errors.within_variance is None else ""


KIND = Kind(
    name="regression",
    summary="Experience rating with trends: a line for each entity",
    description="Gives every entity a line in time or other covariates, and blends it with the portfolio's line by "
    "how much the entity's rows say about each coefficient. Quotes extend the blended line to future periods.",
    task="Experience rating",
    request=RegressionRequest,
    parameters=RegressionParameters,
    diagnostics=LikelihoodDiagnostics,
    tables={"entities": RegressionEntity, **ADJUSTMENT_TABLES},
    estimate=estimate,
    examples=examples,
    reference=reference,
    finding=finding,
    quote=RegressionQuote,
    quoter=quoter,
    is_slow=is_slow,
    prediction=Prediction(
        risks=lambda request: [request.entity], classes=lambda request: [*request.terms, *request.fixed_terms]
    ),
    structure=Structure(
        (
            "collective_coefficients",
            "fixed_coefficients",
            "between_covariance",
            "within_variance",
            "error_correlations",
        ),
        given,
    ),
    simulator=SIMULATOR,
    report=Report(plots=["trends.lines", "trends.coefficients"], remark=remark),
    terms=lambda parameters: parameters.terms,
)
