"""Partial credibility for GLMs: each contract's own fit through a link, blended with the collective's."""

import numpy as np

from app.kinds.declarations import PLOTTED, RESPONSE, Prediction, Report, Structure
from app.kinds.glm_credibility import schema
from app.kinds.glm_credibility.examples import examples
from app.kinds.glm_credibility.fitting import estimate
from app.kinds.glm_credibility.quotes import quoter
from app.kinds.glm_credibility.schema import GlmCredibilityParameters, GlmCredibilityRequest
from app.kinds.kind import Kind
from app.kinds.parameters import given_in
from app.kinds.results import Result
from app.kinds.shared.families import family_by_name
from app.kinds.shared.table_rows import columns_in
from app.tabular.building import column_array


def finding(request: GlmCredibilityRequest, result: Result[GlmCredibilityParameters]) -> str:
    own, collective, premiums = (column_array(result.tables["fitted"], n) for n in ("own", "collective", "premium"))
    fitted = f"Each of {len(result.tables['entities']):,} contracts was fitted through the {request.link} link."
    with np.errstate(all="ignore"):
        kept = (premiums - collective) @ (own - collective) / ((own - collective) @ (own - collective))
    if not np.isfinite(kept):
        return f"{fitted} None differs from the collective."
    return f"{fitted} On average the premiums keep {kept:.0%} of a contract's difference from the collective."


KIND = Kind(
    name="glm-credibility",
    summary="Partial credibility for GLMs: a blend of each contract's own curve and the collective's",
    description="Fits the same terms to each contract through a link, and blends its fitted means "
    "with the collective's by a credibility matrix whose moments come from a seeded simulation. "
    "Under the identity link this is regression credibility.",
    task="Tariffs",
    request=GlmCredibilityRequest,
    parameters=GlmCredibilityParameters,
    diagnostics=schema.GlmCredibilityDiagnostics,
    tables={"entities": schema.Contract, "fitted": schema.FittedRow},
    estimate=estimate,
    examples=examples,
    reference=lambda request: (
        f"Zhou (2011), chapter 3: each contract's fit by Fisher scoring under the {request.family} family, and the "
        "credibility matrix (3.42). "
        "Structural parameters that are not given come from REML on the model linearised at each contract's estimate."
    ),
    finding=finding,
    quote=schema.GlmCredibilityQuote,
    quoter=quoter,
    is_slow=lambda request: True,
    prediction=Prediction(
        risks=lambda request: [request.entity],
        outcomes=RESPONSE,
        classes=lambda request: columns_in(request.terms),
        family=lambda request, result, weights: family_by_name(request.family, request.power),
    ),
    structure=Structure(
        ("collective_coefficients", "between_covariance", "within_variance"),
        lambda request, result: given_in(request.known),
    ),
    report=Report("Partial credibility for GLMs", ["trends.contracts"], listings={"fitted": PLOTTED}),
    terms=lambda parameters: parameters.terms,
)
