"""A GLM tariff that says how far each of its classes can be trusted, with random factors for many levels."""

import math
from typing import Any

from app.estimators.arrays import Vector
from app.estimators.glm import families
from app.examples import example_columns
from app.kinds.declarations import COEFFICIENTS, PLOTTED, RESPONSE, Prediction, Report, Structure
from app.kinds.glm import replies
from app.kinds.glm.fitting import estimate
from app.kinds.glm.quotes import quoter
from app.kinds.glm.replies import GlmDiagnostics, GlmParameters
from app.kinds.glm.request import GlmRequest
from app.kinds.glm.residuals import residual_table
from app.kinds.glm.simulating import SIMULATOR
from app.kinds.kind import Example, Kind
from app.kinds.results import Result
from app.kinds.shared.table_rows import columns_in
from app.tabular.building import column_array

_METHODS = {
    "laplace": "Its random intercepts are fitted by maximum likelihood, with Laplace's approximation.",
    "quadrature": "Its random intercepts are fitted by maximum likelihood, with adaptive Gauss–Hermite quadrature.",
    "pseudo-likelihood": "Its random intercepts are fitted by restricted pseudo-likelihood.",
    "credibility": "It alternates with credibility on the many-level factors, as in Ohlsson (2008).",
}


def examples() -> list[Example]:
    fields = {"response": "claims", "exposure": "risks", "terms": ["car", "age"], "categorical": ["age"]}
    request = {**fields, "data": example_columns("car_insurance")}
    rows: list[dict[str, Any]] = [{"car": "small", "age": 2}, {"car": "large", "age": 1}]
    mixed = {**request, "random": ["territory"], "method": "pseudo-likelihood"}
    territories = [{**rows[0], "territory": "urban"}, {**rows[0], "territory": "coastal"}]
    return [
        Example("Claim frequency by car and age", {**request, "compare_links": ["log", "sqrt", "identity"]}, rows),
        Example("The same with a random territory", mixed, territories),
    ]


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


def family(request: GlmRequest, result: Result[GlmParameters], weights: Vector) -> tuple[str, families.Family]:
    if request.family == "negative-binomial":
        theta = result.parameters.theta or math.inf
        return f"negative-binomial, θ = {theta:.4g}", families.NegativeBinomial(
            theta, weights if request.exposure else 1.0
        )
    if request.family == "tweedie":
        return f"tweedie, power {request.power:g}", families.power_family(request.power or 0)
    plain = {"normal": families.Normal(), "poisson": families.Poisson(), "binomial": families.Binomial()}
    return request.family, plain.get(request.family) or families.power_family(2 if request.family == "gamma" else 3)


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
    derived_tables={"residuals": residual_table},
    is_slow=lambda request: bool(request.random or request.compare_links),
    prediction=Prediction(
        risks=lambda request: columns_in(request.random),
        outcomes=RESPONSE,
        classes=lambda request: columns_in(request.terms),
        family=family,
    ),
    structure=Structure(("coefficients", "random_variances", "dispersion", "theta"), given, coefficients),
    simulator=SIMULATOR,
    report=Report(
        plots=["glm.relativities", "glm.random_effects", "glm.full_credibility", "glm.residuals"],
        listings={"coefficients": COEFFICIENTS, "relativities": PLOTTED},
    ),
)
