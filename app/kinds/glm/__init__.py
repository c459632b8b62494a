"""A GLM tariff that says how far each of its classes can be trusted, with random factors for many levels."""

from typing import Any

from app.estimators.arrays import Vector
from app.estimators.glm.families import Family, NegativeBinomial
from app.kinds.declarations import COEFFICIENTS, PLOTTED, RESPONSE, Prediction, Report, Structure
from app.kinds.glm import replies
from app.kinds.glm.examples import examples
from app.kinds.glm.fitting import estimate
from app.kinds.glm.quotes import quoter
from app.kinds.glm.replies import GlmDiagnostics, GlmParameters
from app.kinds.glm.request import GlmRequest
from app.kinds.glm.residuals import residual_table
from app.kinds.glm.simulating import SIMULATOR
from app.kinds.kind import Kind
from app.kinds.results import Result
from app.kinds.shared.families import family_by_name
from app.kinds.shared.table_rows import columns_in
from app.tabular.building import column_array

_METHODS = {
    "laplace": "Its random effects are fitted by maximum likelihood, with Laplace's approximation.",
    "quadrature": "Its random effects are fitted by maximum likelihood, with adaptive Gauss–Hermite quadrature.",
    "pseudo-likelihood": "Its random effects are fitted by restricted pseudo-likelihood.",
    "credibility": "It alternates with credibility on the many-level factors, as in Ohlsson (2008).",
}


def reference(request: GlmRequest) -> str:
    sentences = [
        f"A generalized linear model of the {request.family} family with the {request.link} link.",
        _METHODS[request.method] if request.random else "",
        "Cordeiro and McCullagh's first-order bias is removed." if request.bias_correction else "",
        "Full credibility follows Zhou (2011), chapter 2.",
    ]
    return " ".join(filter(None, sentences))


def finding(request: GlmRequest, result: Result[GlmParameters]) -> str:
    standard, classes = request.full_credibility, result.tables["classes"]
    credible, exposures = column_array(classes, "fully_credible"), column_array(classes, "exposure")
    sentence = (
        f"{credible.sum():,} of {len(classes):,} classes, with {exposures @ credible / exposures.sum():.0%} of the "
        f"exposure, are fully credible: within {100 * standard.tolerance:g}% of the true mean with a probability of "
        f"{100 * standard.probability:g}% or more."
    )
    multiples = column_array(classes, "exposure_multiple").astype(float)
    if credible.all() or not (multiples >= 0).all():
        return sentence
    return f"{sentence} All would be with {multiples.max():,.1f} times the volume."


def given(request: GlmRequest, result: Result[GlmParameters]) -> list[str]:
    return ["theta"] * (request.theta is not None) + ["dispersion"] * (request.dispersion == "fixed")


def coefficients(result: Result[GlmParameters]) -> dict[str, Any]:
    table = result.tables["coefficients"].to_pydict()
    return {"coefficients": dict(zip(table["term"], table["estimate"], strict=True))}


def family(request: GlmRequest, result: Result[GlmParameters], weights: Vector) -> tuple[str, Family]:
    if request.family != "negative-binomial":
        return family_by_name(request.family, request.power)
    if (theta := result.parameters.theta) is None:
        return family_by_name("poisson")
    return f"negative-binomial, θ = {theta:.4g}", NegativeBinomial(theta, weights if request.exposure else 1.0)


def quote_columns(request: GlmRequest, result: Result[GlmParameters]) -> list[str]:
    return list(dict.fromkeys(columns_in([*request.random, *request.terms, *filter(None, [request.expected])])))


KIND = Kind(
    name="glm",
    summary="A GLM tariff, with the credibility of each class",
    description="Fits frequencies, severities or pure premiums to rating factors. For each class and quote it gives "
    "the chance that the premium lies within a tolerance of the truth, and how much more data full credibility needs. "
    "A factor with many levels, such as postcodes, goes in `random`, where thin levels are drawn to the collective.",
    task="Tariffs",
    request=GlmRequest,
    parameters=GlmParameters,
    diagnostics=GlmDiagnostics,
    tables={
        "coefficients": replies.GlmCoefficient,
        "relativities": replies.GlmRelativity,
        "classes": replies.GlmClass,
        "random_effects": replies.GlmRandomEffect,
        "links": replies.GlmLink,
        "residuals": replies.GlmResidual,
    },
    estimate=estimate,
    examples=examples,
    reference=reference,
    finding=finding,
    quote=replies.GlmQuote,
    quoter=quoter,
    quote_columns=quote_columns,
    has_modifier=lambda request: request.expected is not None,
    terms=lambda parameters: parameters.random_terms,
    derived_tables={"residuals": residual_table},
    is_slow=lambda request: bool(request.random or request.compare_links),
    prediction=Prediction(
        risks=lambda request: columns_in(request.random),
        outcomes=RESPONSE,
        classes=lambda request: columns_in(request.terms),
        family=family,
        # With slopes, the variance of the intercepts is both among the variances and in the matrix.
        extra_parameters=lambda request, result: -bool(request.random_slopes),
    ),
    structure=Structure(
        ("coefficients", "random_variances", "random_covariance", "dispersion", "theta"), given, coefficients
    ),
    simulator=SIMULATOR,
    report=Report(
        plots=["glm.relativities", "glm.random_effects", "glm.full_credibility", "glm.residuals"],
        listings={"coefficients": COEFFICIENTS, "relativities": PLOTTED},
    ),
)
