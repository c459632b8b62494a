"""The parameters, tables and quotes of a GLM."""

from typing import Any

from pydantic import Field, create_model

from app.kinds.results import LikelihoodDiagnostics, Reply
from app.kinds.shared.balance import Balance
from app.kinds.shared.extrapolation import OutsideData


class GlmStandardErrors(Reply):
    """Those of the coefficients are in their table. Null where an estimate is on a bound, or the method gives none."""

    theta: float | None
    random_variances: dict[str, float | None]


class GlmParameters(Reply):
    dispersion: float | None = Field(
        description="φ, the scale of the variance. Null if the model has as many coefficients as rows."
    )
    theta: float | None = Field(description="The negative binomial's θ. Null also if the counts are Poisson.")
    random_variances: dict[str, float] = Field(description="Of each random factor's intercepts, on the link's scale.")
    raw_random_variances: dict[str, float] | None = Field(description="Negative moment estimates, as computed.")
    random_terms: list[str] | None = Field(None, description="With `random_slopes`: `Intercept`, and the slopes.")
    random_covariance: list[list[float]] | None = Field(
        None, description="The covariance matrix of those effects among the levels of the first random factor."
    )
    full_credibility_variance: float = Field(
        description="Zhou's bound s*² under the log link: a class whose s² is larger cannot be fully credible."
    )
    base_levels: dict[str, str] = Field(description="The level that each factor's others are set against.")
    standard_errors: GlmStandardErrors


class GlmDiagnostics(LikelihoodDiagnostics):
    deviance: float = Field(description="Not divided by φ. With random factors, given their predicted effects.")
    null_deviance: float | None = Field(description="The deviance of one mean, or one multiple of `expected`.")
    degrees_of_freedom: float = Field(description="Rows less the effective number of coefficients.")
    pearson_dispersion: float | None = Field(description="Pearson's χ² over the degrees of freedom, whatever φ is.")
    fully_credible_share: float = Field(description="The share of the exposure in fully credible classes.")
    balance: Balance = None


class GlmCoefficient(Reply):
    term: str = Field(description="`Intercept`, `bm`, `car[medium]` or `car[medium]:bm`.")
    estimate: float | None = Field(description="On the link's scale. Null if it has no finite estimate.")
    standard_error: float | None
    p_value: float | None = Field(description="Of Wald's test that the coefficient is 0.")
    lower: float | None = Field(description="The lower end of a 95% interval for `estimate`, on the link's scale.")
    upper: float | None = Field(description="The upper end of that interval.")
    relativity: float | None = Field(description="exp(estimate) under the log link, and otherwise null.")
    relativity_lower: float | None = Field(None, description="The lower end of a 95% interval for `relativity`.")
    relativity_upper: float | None = Field(None, description="The upper end of that interval.")


class GlmRelativity(Reply):
    factor: str
    level: str
    exposure: float
    base: bool
    estimate: float | None = Field(description="Against the base level, with interacting factors at theirs.")
    relativity: float | None = Field(description="exp(estimate) under the log link, and otherwise null.")
    lower: float | None = Field(description="The lower end of a 95% interval for `relativity`.")
    upper: float | None = Field(description="The upper end of that interval.")


class _Rated(Reply):
    premium: float = Field(description="The mean per unit of exposure.")
    standard_error: float | None = Field(description="Of the premium, by the delta method.")
    link_variance: float | None = Field(description="s², the variance of the estimate on the link's scale.")
    full_credibility_probability: float | None = Field(
        description="π, the chance that the premium lies within the tolerance of the true mean, with the dispersion "
        "taken as known. Where that is estimated from few rows it is too high: see `calibrated_probability`."
    )
    fully_credible: bool = Field(description="Whether `calibrated_probability` reaches the standard's probability.")
    exposure_multiple: float | None = Field(
        description="How many times the portfolio's volume the standard needs. Null if no volume is enough."
    )


_INTERVAL_ERROR = "The error that intervals and π rest on. It allows for the uncertain variances of random factors."
_CALIBRATED = "π by Student's t where the dispersion is estimated, and otherwise π itself. This is the one to rely on."
_MODIFIER = "With `expected`: the premium over the manual rate."


class GlmQuote(_Rated):
    interval_error: float | None = Field(description=_INTERVAL_ERROR)
    calibrated_probability: float | None = Field(description=_CALIBRATED)
    lower: float | None = Field(description="The lower end of a 95% interval for the true mean.")
    upper: float | None = Field(description="The upper end of that interval.")
    known_entity: bool = Field(
        description="False for an unseen level of a random factor, or a combination that an interaction had no data on."
    )
    outside_data: OutsideData
    modifier: float | None = Field(None, description=_MODIFIER)


# `class` is a keyword, so this model cannot be written as a class statement.
_CLASS_FIELDS: dict[str, Any] = {
    "class": (dict[str, str | float], Field(description="The value of each column in the model.")),
    "exposure": (float, ...),
    "observed": (float, Field(description="The class's own mean per unit of exposure.")),
    "interval_error": (float | None, Field(None, description=_INTERVAL_ERROR)),
    "calibrated_probability": (float | None, Field(None, description=_CALIBRATED)),
    "modifier": (float | None, Field(None, description=_MODIFIER)),
}
GlmClass = create_model("GlmClass", __base__=_Rated, **_CLASS_FIELDS)


class GlmRandomEffect(Reply):
    factor: str
    level: str
    path: list[str] = Field(description="The level's value in each column that identifies it.")
    term: str | None = Field(None, description="With `random_slopes`: `Intercept`, or the coefficient that it adds to.")
    exposure: float
    effect: float = Field(description="On the link's scale.")
    standard_error: float = Field(description="The root mean squared error of the effect.")
    credibility: float = Field(description="The weight of the level's own experience.")
    relativity: float | None = Field(description="exp(effect) under the log link, and otherwise null.")


class GlmLink(Reply):
    link: str
    rank: int | None = Field(description="By `full_credibility_probability`. Null if the link could not be fitted.")
    full_credibility_probability: float | None = Field(description="The classes' mean calibrated π, by exposure.")
    lowest_probability: float | None = Field(description="The π of the least credible class.")
    fully_credible_share: float | None
    deviance: float | None
    aic: float | None
    problem: str | None = Field(description="Why the link has no rank.")


class GlmResidual(Reply):
    """All are for the response per unit of exposure, at the uncorrected fit."""

    row: int = Field(description="In the data, counted from 1.")
    fitted: float
    response: float
    working: float | None
    pearson: float | None
    partial: dict[str, float | None] | None = Field(description="For each term: `working` plus the term's part of η.")
    anscombe: float | None
    deviance: float | None
    adjusted_deviance: float | None
    likelihood: float | None = Field(description="Standardised by φ and the leverage.")
    score: float | None
    leverage: float | None
    cooks_distance: float | None = Field(None, description="How far the fit would move without the row.")
