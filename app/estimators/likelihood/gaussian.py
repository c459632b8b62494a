"""The Gaussian log-likelihood and its criteria, with all constants, as R's lme4 and nlme print them."""

import math
from dataclasses import dataclass


def deviance(log_determinant: float, squares: float, degrees: int, within: float | None = None) -> float:
    """Return −2 log-likelihood of y ~ N(Xβ, σ²V), at σ² = `within` or else at its best value, `squares` / `degrees`.

    `squares` is r'V⁻¹r. For ML, `log_determinant` is log|V| (with −Σ log w for the weights) and `degrees` counts the
    rows. For REML, add log|X'V⁻¹X| with X in the user's units, and subtract the number of coefficients.
    """
    variance = squares / degrees if within is None else within
    if not variance > 0:
        return math.inf
    return log_determinant + degrees * math.log(2 * math.pi * variance) + squares / variance


@dataclass(frozen=True)
class Criteria:
    log_likelihood: float
    aic: float
    bic: float

    @classmethod
    def of(cls, deviance: float, parameters: int, rows: int) -> "Criteria":
        """`parameters` counts all that was estimated, coefficients too. BIC uses all rows under REML, as lme4 does."""
        return cls(-deviance / 2, deviance + 2 * parameters, deviance + parameters * math.log(rows))
