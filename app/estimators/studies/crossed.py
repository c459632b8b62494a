"""The study of Dannenburg's crossed model in section 5.2 of Fung and Xu (2009)."""

from dataclasses import dataclass
from typing import cast

import numpy as np

from app.estimators.arrays import Matrix, Vector
from app.estimators.crossed import fitting
from app.estimators.crossed.grid import cross
from app.estimators.groups import Groups
from app.estimators.studies.noise import ErrorLaw, assumed_errors, balanced
from app.estimators.studies.study import Outcome, Study, split_method

_WEIGHTS = np.array([150.0, 10.0, 1.5])  # each for a third of the cells


@dataclass(frozen=True)
class CrossedDesign:
    levels: tuple[int, int] = (12, 8)
    periods: int = 10
    collective_mean: float = 0.0  # they give none, and no error depends on it
    factor_variances: tuple[float, float] = (100.0, 64.0)
    interaction_variance: float = 4.0
    within_variance: float = 196.0

    @property
    def rows(self) -> int:
        return self.levels[0] * self.levels[1] * self.periods


class CrossedStudy(Study[tuple[Vector, Vector]]):
    """A sample is the cells' true means and the rows' values. The cells keep their weights in all replicates."""

    unit_parameters = ("premium", "credibility", "factor_credibility[0]", "factor_credibility[1]")

    def __init__(self, design: CrossedDesign, law: ErrorLaw, methods: list[str], random: np.random.Generator) -> None:
        self.design, self.rows, (first, second) = design, design.rows, design.levels
        self.noise = balanced(law, first * second, design.periods)
        self.assumed = assumed_errors(self.noise, {split_method(method)[1] for method in methods})
        cells = self.noise.series.codes
        self.grid = cross(Groups(cells // second, first), Groups(cells % second, second))
        cell_weights = random.permutation(np.resize(_WEIGHTS, first * second))
        self.weights = cell_weights[cells]
        self.truth = {
            "collective_mean": design.collective_mean,
            "factor_variances[0]": design.factor_variances[0],
            "factor_variances[1]": design.factor_variances[1],
            "interaction_variance": design.interaction_variance,
            "within_variance": design.within_variance,
            "error_correlations[0]": law.correlations[0] if law.correlations else 0.0,
        }
        self.credibilities = _credibilities(self._with_true_parameters(law, random))

    def _with_true_parameters(self, law: ErrorLaw, random: np.random.Generator) -> fitting.Estimate:
        design, values = self.design, self.draw(random)[1]
        variances = (design.within_variance, design.factor_variances, design.interaction_variance)
        known = fitting.Known(design.collective_mean, *variances, law.correlations or None)
        return fitting.fit(self.grid, values, self.weights, "ml", known, self.noise.correlated)

    def draw(self, random: np.random.Generator) -> tuple[Vector, Vector]:
        design, (first, second) = self.design, self.design.levels
        means = design.collective_mean + random.normal(0, design.interaction_variance**0.5, (first, second))
        means += random.normal(0, design.factor_variances[0] ** 0.5, (first, 1))
        means += random.normal(0, design.factor_variances[1] ** 0.5, second)
        errors = self.noise.draw(random) * np.sqrt(design.within_variance / self.weights)
        return means.ravel(), means.ravel()[self.noise.series.codes] + errors

    def estimate(self, method: str, sample: tuple[Vector, Vector]) -> Outcome:
        (means, values), (estimator, errors) = sample, split_method(method)
        found = fitting.fit(
            self.grid, values, self.weights, cast(fitting.Method, estimator), errors=self.assumed[errors]
        )
        variances = found.variances if found.raw is None else found.raw
        gaps = [ours - true for ours, true in zip(_credibilities(found), self.credibilities, strict=True)]
        correlation = found.correlations[0] if errors != "independent" else np.nan
        return Outcome(
            np.array([found.rating.collective, *variances, found.within, correlation]),
            [(found.rating.cells.premiums - means)[:, None], *gaps],
            inadmissible=found.raw is not None,
            converged=found.converged,
        )


def _credibilities(found: fitting.Estimate) -> list[Matrix]:
    """Return those of the cells and of the two factors' levels: equations 19 to 21."""
    return [part.credibility[:, None] for part in (found.rating.cells, *found.rating.factors)]
