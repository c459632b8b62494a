"""The result of a GLM reserve."""

from typing import Any, Literal

from pydantic import Field, create_model

from app.kinds.results import Diagnostics, Reply
from app.kinds.shared.reserves import Scored


class GlmReserveParameters(Scored):
    reserve: float = Field(description="The expected payments on all accidents up to the valuation, (5.13).")
    discounted_reserve: float = Field(
        description="The reserve, discounted to the valuation date at `force_of_interest`."
    )
    standard_error: float | None = Field(description="Of the undiscounted outcome: process and parameters together.")
    process_standard_error: float | None = Field(description="From the chance number and size of the claims.")
    parameter_standard_error: float | None = Field(description="From the estimates. Null for assumptions.")
    unsettled_claims: float = Field(description="The expected number, whether open or not yet seen.")
    mean_lag: float | None = Field(description="In years, over all claims. Null where a Pareto lag has no mean.")
    shape: float | None = Field(description="The Weibull's k or the Pareto's α.")
    severity_dispersion: float | None = Field(description="A claim's squared coefficient of variation.")
    severity_depends_on_lag: bool
    inflation: float = Field(default=0.0, description="The yearly rise in severity, as given or estimated.")
    frequency_trend: float = Field(default=0.0, description="The yearly rise in frequency, as given or estimated.")
    seasonality: list[float] | None = Field(default=None, description="The frequency in each month, with a mean of 1.")


class GlmReserveDiagnostics(Diagnostics):
    basis: Literal["settled claims", "reported claims", "assumptions"] = Field(description="What the fit rests on.")
    settled_claims: int = 0
    open_claims: int = Field(default=0, description="Those that the fit used.")
    accidents_from: str = Field(description="The first day of accidents that the reserve covers.")
    lag_log_likelihood: float | None = Field(default=None, description="For comparing curves on one file.")
    lag_misfit: float | None = Field(default=None, description="The widest gap between the shares in `lags`.")
    extrapolated_share: float | None = Field(
        default=None, description="The share of the reserve that is paid at lags longer than any in the file."
    )
    inflation_z: float | None = Field(
        default=None, description="The score test for a rise in severity beyond `inflation`, in standard errors."
    )
    frequency_trend_z: float | None = Field(default=None, description="The same for `frequency_trend`.")
    seasonality_p_value: float | None = Field(default=None, description="Of the test for seasons that the fit lacks.")


class _Reserved(Reply):
    reserve: float
    discounted_reserve: float
    unsettled_claims: float


class _Class(_Reserved):
    exposure: float | None = Field(description="Unit-years earned by the valuation. Null without policies.")
    settled_claims: int | None
    frequency: float | None = Field(description="Claims a unit-year at the valuation, those not yet seen included.")
    severity: float = Field(description="The mean amount, over all lags, of an accident at the valuation.")
    mean_lag: float | None = Field(description="In years.")


class _ClassOrigin(_Reserved):
    origin: str


_CLASS: dict[str, Any] = {"class": (dict[str, str | float], Field(description="Its value in each term."))}
ClassRow = create_model("ReserveClass", __base__=_Class, **_CLASS)
ClassOriginRow = create_model("ReserveClassOrigin", __base__=_ClassOrigin, **_CLASS)


class AccidentPeriod(Scored):
    origin: str
    latest: float = Field(description="What the file shows as paid by the valuation.")
    ultimate: float
    reserve: float
    discounted_reserve: float
    standard_error: float | None


class ReserveCoefficient(Reply):
    model: Literal["frequency", "severity", "lag", "report"]
    term: str
    estimate: float | None = Field(description="On the log scale, but for `shape`. Null where the data has no say.")
    standard_error: float | None


class LagCheck(Reply):
    lag: float = Field(description="In years.")
    observed: float = Field(description="The share of the settled claims that took no longer.")
    fitted: float = Field(description="The share that the model expects, given how long each could be watched.")
    severity_factor: float = Field(description="The mean amount at this lag, against that at the median lag.")
