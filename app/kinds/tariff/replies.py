"""What a tariff returns."""

from typing import Literal, TypeAlias

from pydantic import Field

from app.kinds.results import Diagnostics, Reply
from app.kinds.shared.extrapolation import OutsideData

FactorType: TypeAlias = Literal["levels", "curve", "bands", "area", "interaction", "entity", "period"]


class TariffParameters(Reply):
    base_rate: float = Field(description="The premium per unit of exposure where every relativity is 1.")
    base_frequency: float | None = Field(description="The frequency in it. Null for an amount alone.")
    base_severity: float | None = Field(description="The severity in it. Null without both claims and amounts.")
    balance: float = Field(description="Premiums over losses on the fitted rows.")
    rebalancing: float = Field(description="The factor in the base rate that brought them into balance.")
    large_claim_load: float | None = Field(description="The excess over the capped amounts, also in the base rate.")
    variances: dict[str, float] = Field(description="Of the log relativity of each factor's average level. 0 is flat.")
    degrees_of_freedom: dict[str, float] = Field(description="How many free coefficients each factor amounts to.")
    interactions: list[list[str]] = Field(description="The pairs of factors that were fitted together.")
    dispersion: float = Field(description="φ of the frequency or pure premium. 1 is Poisson.")
    severity_dispersion: float | None = Field(description="The squared coefficient of variation of one claim.")
    power: float | None = Field(description="The Tweedie power of a pure premium.")
    decay: float | None = Field(description="The share of an entity's distance from the tariff that a period keeps.")


class TariffDiagnostics(Diagnostics):
    degrees_of_freedom: float = Field(description="Effective, of the whole tariff without its entities.")
    rows_held_out: int = Field(description="Those that `lift` and `actual_expected` are of. If 0, of the fitted rows.")


class TariffRate(Reply):
    factor: str
    level: str | None = Field(description="A level, band or knot. Null is the empty cell.")
    level_2: str | None = Field(None, description="That of an interaction's second factor, or the parent.")
    exposure: float = Field(description="A knot has that of the rows nearest to it.")
    observed: float | None = Field(description="The level's losses per unit of exposure, whatever the other factors.")
    fitted: float | None = Field(description="Its premiums per unit of exposure, likewise.")
    relativity: float
    lower: float | None = Field(description="The lower end of a 95% interval for the relativity.")
    upper: float | None
    credibility: float = Field(description="The share of the prior uncertainty about this level that its data removed.")
    frequency: float | None = Field(None, description="With claims and amounts: the relativity's part for frequency.")
    severity: float | None = Field(None, description="Likewise.")
    default: float = Field(description="The factor's relativity for a value that has no row: the collective.")
    type: FactorType
    column: str
    value: float | None = Field(description="A knot, or the number from which a band runs.")
    column_2: str | None = None
    value_2: float | None = None
    latitude: float | None = None
    longitude: float | None = None
    neighbourhood: float | None = Field(None, description="An area's relativity without its own independent part.")
    latitude_column: str | None = None
    longitude_column: str | None = None


class TariffFactorSummary(Reply):
    factor: str
    type: FactorType
    spread: float = Field(description="The standard deviation of its log relativity over the exposure.")
    lowest: float = Field(description="Its lowest relativity.")
    lowest_at: str
    highest: float
    highest_at: str
    variance: float = Field(description="As in the parameters.")
    degrees_of_freedom: float = Field(description="In the frequency or pure premium.")
    severity_degrees_of_freedom: float | None = None


class TariffScore(Reply):
    model: Literal["tariff", "flat", "expected"]
    response: Literal["premium", "frequency", "severity"]
    family: str
    deviance: float | None
    explained: float | None = Field(description="1 less the deviance over the flat rate's.")
    standard_error: float | None = Field(description="Of the share explained.")
    gini: float | None = Field(description="Of the losses against the exposure, in order of rate. 0 for a flat rate.")
    actual_over_expected: float | None


class TariffLift(Reply):
    sorted_by: Literal["premium", "change"] = Field(description="`change` is the premium over the current rate.")
    decile: int = Field(description="From 1, the lowest. Equal premiums stay together, so some may be missing.")
    exposure: float
    observed: float = Field(description="Losses per unit of exposure.")
    premium: float
    current: float | None = Field(None, description="The `expected` rates, scaled to the fitted rows' losses.")
    actual_over_expected: float
    standard_error: float | None = Field(description="Of that ratio, from chance alone.")


class TariffActual(Reply):
    factor: str
    level: str | None
    exposure: float
    actual: float = Field(description="The total losses.")
    expected: float = Field(description="The tariff's total premiums.")
    actual_over_expected: float
    standard_error: float | None = Field(description="Of that ratio, from chance alone.")


class TariffQuote(Reply):
    premium: float = Field(description="Per unit of exposure, at the latest period's level.")
    frequency: float | None = Field(description="Null for an amount alone.")
    severity: float | None = Field(description="Null without both claims and amounts.")
    standard_error: float | None
    lower: float | None = Field(description="The lower end of a 95% interval for the true mean.")
    upper: float | None
    full_credibility_probability: float | None = Field(description="π, that it is within the tolerance of that mean.")
    fully_credible: bool = Field(description="π meets the standard, and nothing lies outside the data.")
    relativities: dict[str, float] = Field(description="Their product with `base_rate` is the premium.")
    modifier: float = Field(description="The entity's own relativity. 1 without one.")
    known_entity: bool = Field(description="False for a policyholder that the fit never saw.")
    outside_data: OutsideData
