"""The GLM reserve: frequency, severity and settlement lag by risk class, from claim records or from assumptions."""

from app.kinds.declarations import COEFFICIENTS, PLOTTED, Report
from app.kinds.glm_reserve import replies
from app.kinds.glm_reserve.examples import examples
from app.kinds.glm_reserve.fitting import from_assumptions, from_records
from app.kinds.glm_reserve.replies import GlmReserveParameters
from app.kinds.glm_reserve.request import GlmReserveRequest
from app.kinds.kind import Context, Kind
from app.kinds.results import Result
from app.kinds.shared.reserve_report import BY_RESERVE, HEADLINES, LISTINGS
from app.kinds.shared.reserves import CashFlow, ProjectedCell, reserve_finding
from app.problems import figure


def estimate(request: GlmReserveRequest, context: Context) -> Result[GlmReserveParameters]:
    if request.claims is None:
        return from_assumptions(request, request.classes or [])
    return from_records(request, request.claims, context)


def reference(request: GlmReserveRequest) -> str:
    curve = "an exponential" if request.development == "exponential" else f"a {request.development.capitalize()}"
    method = f"The GLM reserve of Zhou (2011), chapter 5, with {curve} lag from accident to settlement"
    if request.claims is None:
        return f"{method} and the assumptions given for each class."
    return f"{method}. The lag and the number of claims are corrected for what the file cannot yet show."


def finding(request: GlmReserveRequest, result: Result[GlmReserveParameters]) -> str:
    found = result.parameters
    words = reserve_finding(found.reserve, found.standard_error, found.discounted_reserve, found)
    words += f" About {found.unsettled_claims:,.0f} claims are still to be settled."
    return words if found.mean_lag is None else f"{words} A claim takes {figure(found.mean_lag, 2)} years on average."


KIND = Kind(
    name="glm-reserve",
    summary="Reserves from claim records, by risk class",
    description=(
        "Fits frequency, severity and settlement lag by risk class, allows for the claims that are open or not yet "
        "seen, and projects what remains to be paid by class, accident period and calendar period."
    ),
    task="Reserving",
    request=GlmReserveRequest,
    parameters=GlmReserveParameters,
    diagnostics=replies.GlmReserveDiagnostics,
    tables={
        "origins": replies.AccidentPeriod,
        "classes": replies.ClassRow,
        "class_origins": replies.ClassOriginRow,
        "projection": ProjectedCell,
        "cash_flows": CashFlow,
        "coefficients": replies.ReserveCoefficient,
        "lags": replies.LagCheck,
    },
    estimate=estimate,
    examples=examples,
    reference=reference,
    finding=finding,
    # The work grows with the days that the dates span, and not only with the rows.
    is_slow=lambda request: len(request.classes or ()) > 20,
    report=Report(
        plots=["reserves.development", "reserves.origins", "reserves.cash_flows", "reserves.lags"],
        headlines=HEADLINES,
        listings={
            **LISTINGS,
            "classes": BY_RESERVE,
            "class_origins": BY_RESERVE,
            "coefficients": COEFFICIENTS,
            "lags": PLOTTED,
        },
    ),
    file_field="claims",
)
