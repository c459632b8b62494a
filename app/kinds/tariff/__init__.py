"""A multiplicative tariff from raw policies, in which every relativity has the credibility that its data earn."""

from collections.abc import Sequence

import pyarrow as pa

from app.estimators.arrays import Vector
from app.estimators.glm.families import Family, Poisson, Tweedie
from app.kinds.declarations import PLOTTED, Listing, OutcomeFields, Prediction, Report, Structure
from app.kinds.kind import Kind
from app.kinds.results import Result
from app.kinds.tariff import replies
from app.kinds.tariff.assessment import family_name
from app.kinds.tariff.complement import kept_complement
from app.kinds.tariff.examples import examples
from app.kinds.tariff.findings import finding, reference
from app.kinds.tariff.fitting import estimate, scoring_power
from app.kinds.tariff.quotes import TariffQuoter
from app.kinds.tariff.replies import TariffParameters
from app.kinds.tariff.request import TariffRequest


def classes(request: TariffRequest) -> list[str]:
    return [factor.column for factor in request.all_factors] + ([request.location.area] if request.location else [])


def quote_columns(request: TariffRequest, result: Result[TariffParameters]) -> list[str]:
    complement, rated = kept_complement(result), set(result.tables["rating_table"]["column"].unique().to_pylist())
    current = complement.quote_columns if complement else [request.expected_column]
    return [*(name for name in classes(request) if name in rated), *filter(None, current)]


def optional_columns(request: TariffRequest, result: Result[TariffParameters]) -> list[str]:
    complement, location = kept_complement(result), request.location
    own = [request.entity, *((location.latitude, location.longitude) if location else ())]
    return [*filter(None, own), *(complement.optional_columns if complement else ())]


def family(request: TariffRequest, result: Result[TariffParameters], weights: Vector) -> tuple[str, Family]:
    power = scoring_power(request, result.parameters.power)
    return family_name(power), Poisson() if power == 1 else Tweedie(power)


def _filed(table: pa.Table) -> Sequence[str]:
    return ["factor", "level", "level_2", "exposure", "observed", "relativity", "lower", "upper", "credibility"]


KIND = Kind(
    name="tariff",
    summary="A tariff from raw policies, with credibility on every relativity",
    description="Name the columns, and get a multiplicative frequency, frequency × severity or pure premium. Numbers "
    "become smooth curves, thin levels and areas borrow from the rest, interactions are found, and a factor that is "
    "noise comes out flat. Quotes take raw values, and the rating table gives every one of them exactly.",
    task="Tariffs",
    request=TariffRequest,
    parameters=TariffParameters,
    diagnostics=replies.TariffDiagnostics,
    tables={
        "factors": replies.TariffFactorSummary,
        "rating_table": replies.TariffRate,
        "validation": replies.TariffScore,
        "lift": replies.TariffLift,
        "actual_expected": replies.TariffActual,
    },
    estimate=estimate,
    examples=examples,
    reference=reference,
    finding=finding,
    quote=replies.TariffQuote,
    quoter=TariffQuoter,
    is_slow=lambda request: bool(request.validation or request.location or len(request.factors) > 6),
    quote_columns=quote_columns,
    optional_columns=optional_columns,
    has_modifier=lambda request: request.entity is not None,
    prediction=Prediction(
        risks=lambda request: [request.entity] if request.entity else [],
        outcomes=[OutcomeFields("amount", "exposure", True), OutcomeFields("claims", "exposure", True)],
        classes=classes,
        family=family,
        extra_parameters=lambda request, result: round(sum(result.parameters.degrees_of_freedom.values())),
    ),
    structure=Structure(("base_rate", "decay")),
    report=Report(
        title="Tariff",
        omitted=["variances", "degrees_of_freedom", "interactions"],
        plots=[
            f"tariff.{name}"
            for name in ("relativities", "entities", "areas", "interactions", "lift", "actual_expected")
        ],
        listings={
            "rating_table": Listing(_filed, largest=(), most_rows=200),
            "lift": PLOTTED,
            "actual_expected": PLOTTED,
        },
    ),
)
