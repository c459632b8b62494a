"""Formulas that need no data."""

from typing import Annotated

from fastapi import Body

from app.api.routing import example, guarded_router
from app.kinds import calculators
from app.kinds.calculators import BayesReply, BayesRequest, LimitedFluctuationReply, LimitedFluctuationRequest

router = guarded_router("quote", prefix="/v1/calculators", tags=["Calculators"])

_FLUCTUATION = {"tolerance": 0.05, "probability": 0.9, "claims": 400, "observed": 0.72, "complement": 0.65}
_BAYES = {"likelihood": "poisson", "prior": {"shape": 3, "rate": 20}, "observations": [0, 1, 0, 2]}


@router.post("/limited-fluctuation", summary="The full-credibility standard and the square-root rule")
def limited_fluctuation(
    request: Annotated[LimitedFluctuationRequest, Body(openapi_examples=example(_FLUCTUATION))],
) -> LimitedFluctuationReply:
    """The number of claims that gives full credibility, and with `claims`, `observed` and `complement`, the blend."""
    return calculators.limited_fluctuation(request)


@router.post("/bayes", summary="The exact Bayesian premium of a conjugate pair")
def bayes(request: Annotated[BayesRequest, Body(openapi_examples=example(_BAYES))]) -> BayesReply:
    """The posterior, and the premium as a credibility blend of the observations and the prior."""
    return calculators.bayes(request)
