"""What the Bühlmann–Straub, hierarchical and crossed kinds share: manual rates, diagnostics and tables."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from app.estimators.arrays import Vector
from app.estimators.classical.posterior import IntervalErrors
from app.estimators.classical.tree import Level
from app.estimators.components.maximum import Maximum
from app.estimators.groups import Groups
from app.kinds.experience import Experience, ExperienceRequest, read_experience
from app.kinds.kind import Context
from app.kinds.requests import Column, Strict
from app.kinds.results import LikelihoodDiagnostics, Reply
from app.kinds.shared.intervals import IntervalColumns, Law, interval_columns
from app.problems import InputError, figure

Variance = Annotated[float, Field(ge=0, le=1e200)]

LIKELIHOODS = {
    "ml": "maximum likelihood under normal theory",
    "reml": "restricted maximum likelihood under normal theory",
}

_LARGEST = 1e40


class RatingRequest(ExperienceRequest):
    expected: Column | None = Field(
        None,
        description="A column of manual rates per unit of weight. Credibility is then given to actual over expected, "
        "the parameters are on that scale, and a quote takes a manual rate and returns its modifier.",
    )
    variance_power: float = Field(
        1.0,
        ge=0,
        le=3,
        description="With `expected`: a row's variance grows as this power of its manual rate. With 1, as for claim "
        "counts, a row weighs its expected losses. Use 2 for claim sizes.",
    )


class KnownStructure(Strict):
    collective_mean: float | None = Field(None, ge=-1e100, le=1e100, description="The mean of the collective, μ.")
    within_variance: Variance | None = Field(None, description="The variance of a row of weight 1, σ².")


class StructureErrors(Reply):
    """Null for a parameter that was given or lies on a boundary, or whose method has no formula for its error."""

    collective_mean: float | None
    within_variance: float | None


class _RatedNode(Reply):
    weight: float = Field(description="The sum of the weights of its rows.")
    mean: float = Field(description="Its own experience, as the premium uses it.")
    credibility: float = Field(description="The weight that the premium gives to `mean`.")
    premium: float = Field(description="The credibility premium per unit of weight.")
    standard_error: float = Field(description="Its root mean squared error, the collective's included.")
    expected: float | None = Field(None, description="With manual rates: their weighted mean, which `premium` is for.")
    modifier: float | None = Field(None, description="With manual rates: the premium over the manual rate.")


class RatedNode(IntervalColumns, _RatedNode):
    pass


@dataclass(frozen=True)
class Portfolio:
    """The rows as the model sees them: with manual rates, `values` are actual over expected."""

    experience: Experience
    values: Vector
    weights: Vector
    manual: Vector | None

    @property
    def volumes(self) -> Vector:
        """What turns `values` into amounts."""
        return self.weights if self.manual is None else self.experience.weights * self.manual


def _require_range(numbers: Vector, what: str, experience: Experience, *, each: bool = False) -> None:
    """Refuse numbers whose squares would overflow or vanish unnoticed. With `each`, the smallest counts too."""
    low, high = float(numbers.min()), float(numbers.max())
    size = low if each and high <= _LARGEST else max(-low, high)
    if size > _LARGEST or 0 < size < 1 / _LARGEST:
        row = experience.table.row_number(np.argmax(np.abs(numbers) == size))
        detail = f"The {what} in row {row} has the size {size:g}, which is beyond the range of the arithmetic."
        raise InputError(f"{detail} Correct it, or change the units.", code="not_finite", row=row)


def read_rated_experience(request: ExperienceRequest, context: Context) -> Experience:
    experience = read_experience(request, context)
    _require_range(experience.weights, "weight", experience, each=True)
    _require_range(experience.values, "ratio", experience)
    return experience


def read_portfolio(request: RatingRequest, context: Context) -> Portfolio:
    experience = read_rated_experience(request, context)
    if request.expected is None:
        return Portfolio(experience, experience.values, experience.weights, None)
    manual = experience.table.numbers(request.expected, "expected")
    if manual.min() <= 0:
        index = np.argmax(manual <= 0)
        what, cure = f"a manual rate of {manual[index]:g}", "Manual rates must be above 0."
        raise experience.table.error(index, request.expected, "expected", what, cure)
    _require_range(manual, "manual rate", experience, each=True)
    weights = experience.weights * manual ** (2 - request.variance_power)
    return Portfolio(experience, experience.values / manual, weights, manual)


def diagnostics(
    rows: int, maximum: Maximum | None, iterations: int = 0, converged: bool = True
) -> LikelihoodDiagnostics:
    if maximum is None:
        return LikelihoodDiagnostics(rows_used=rows, iterations=iterations, converged=converged)
    criteria = {} if maximum.criteria is None else asdict(maximum.criteria)
    return LikelihoodDiagnostics(rows_used=rows, iterations=maximum.iterations, converged=maximum.converged, **criteria)


def error_of_mean(variance: float) -> float | None:
    return math.sqrt(variance) or None


@dataclass(frozen=True)
class Volumes:
    """The user's weight in each node, and its mean manual rate."""

    weights: Vector
    manual: Vector | None

    def pooled(self, groups: Groups) -> "Volumes":
        if self.manual is None:
            return Volumes(groups.sum(self.weights), None)
        return Volumes(*groups.weighted_means(self.manual, self.weights))


def node_columns(level: Level, volumes: Volumes, interval_errors: Vector | None, law: Law) -> dict[str, Vector]:
    """Return the fields of `RatedNode`, in the user's units. `interval_errors` are mean squared."""

    def scaled(amounts: Vector) -> Vector:
        return amounts if volumes.manual is None else amounts * volumes.manual

    premiums, errors = scaled(level.premiums), scaled(np.sqrt(level.errors))
    widened = errors if interval_errors is level.errors else None
    if widened is None and interval_errors is not None:
        widened = scaled(np.sqrt(interval_errors))
    columns = {
        "weight": volumes.weights,
        "mean": scaled(level.evidence.means),
        "credibility": level.credibility,
        "premium": premiums,
        "standard_error": errors,
    }
    if volumes.manual is not None:
        columns |= {"expected": volumes.manual, "modifier": level.premiums}
    return columns | interval_columns(premiums, widened, law)


def interval_state(errors: IntervalErrors | None, law: Law) -> dict[str, Any]:
    """Return what quotes need for the interval of a risk with no data."""
    return {} if errors is None else {"law": law, "interval_error": errors.collective, "unseen": errors.unseen.tolist()}


def sources_of_differences(subject: str, collective: float, risks: str, variances: Mapping[str, float]) -> str:
    """Return the finding of a fit with several variances, each under the words that name it."""
    opening = f"The collective {subject} is {figure(collective)}."
    if (total := sum(variances.values())) == 0:
        return f"{opening} The {risks} differ no more than chance explains, so all of them get it."
    shares = ", ".join(f"{source} {variance / total:.0%}" for source, variance in variances.items())
    return f"{opening} The real differences between {risks} arise from: {shares}."
