"""The calculators, with the fields of their HTTP requests as keywords."""

from typing import Any

from app.kinds import calculators
from app.kinds.validation import validated


def limited_fluctuation(**fields: Any) -> calculators.LimitedFluctuationReply:
    """Return the claims that give full credibility within ±`tolerance` with this `probability`.

    `severity_cv` allows for claim sizes. `claims`, `observed` and `complement` add the square-root rule's premium.
    """
    return calculators.limited_fluctuation(validated(calculators.LimitedFluctuationRequest, fields))


def bayes(**fields: Any) -> calculators.BayesReply:
    """Return the exact Bayesian premium of a conjugate `likelihood` and `prior`, given `observations`."""
    return calculators.bayes(validated(calculators.BayesRequest, fields))
