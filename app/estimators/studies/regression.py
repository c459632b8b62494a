"""The three studies in section 5 of Lo, Fung and Zhu (2007). Fung and Xu (2009) repeat the second."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np

from app.estimators.arrays import Matrix, Stack, Vector
from app.estimators.glm.partial.matrix import symmetric_root
from app.estimators.regression import fitting, model
from app.estimators.regression.batch import fit_batch
from app.estimators.studies.noise import ErrorLaw, assumed_errors, balanced
from app.estimators.studies.study import Outcome, Study, line_parameters, split_method

UNREPAIRED = "hachemeister-unrepaired"  # blends with the estimate of F as computed, as both papers do
MOMENT_METHODS = (*model.MOMENT_METHODS, UNREPAIRED)
GEE_METHODS = ("gee", "gee-ma")
_COVARIATE_VARIANCE = 5.0  # only Fung and Xu (2009) state it
_EXPECTED_WEIGHTS = (5.0, 100.0)
_BATCH, _BATCH_ROWS = 100, 50_000


@dataclass(frozen=True)
class RegressionDesign:
    """The terms are the intercept, then the period if `trend`, then a covariate if it has `covariate_means`."""

    collective_coefficients: Vector
    between_covariance: Matrix
    within_variance: float = 16.0
    entities: int = 25
    periods: int = 5
    trend: bool = False
    covariate_means: tuple[float, float] | None = None
    weights: Matrix | None = None  # by entity and period, repeated to fit. Without them they are drawn

    @property
    def rows(self) -> int:
        return self.entities * self.periods


TWO_COVARIATES = RegressionDesign(np.array([20.0, 10.0]), np.array([[9.0, 4.0], [4.0, 9.0]]), covariate_means=(-5, 5))
THREE_COVARIATES = RegressionDesign(np.array([20.0, 10.0, 10.0]), 9 * np.eye(3), trend=True, covariate_means=(0, 10))


def trend(weights: Matrix) -> RegressionDesign:
    between = np.diag([100.0**2, 20.0**2])
    return RegressionDesign(np.array([1400.0, 150.0]), between, 300.0**2, 5, 12, trend=True, weights=weights)


class Sample(NamedTuple):
    designs: Stack  # (entities, periods, m)
    weights: Matrix
    values: Matrix
    coefficients: Matrix  # (entities, m), the true ones
    credibility: Stack  # (entities, m, m), at the true parameters


class RegressionStudy(Study[Sample]):
    """Covariates and drawn weights are new in every replicate, so that no score rests on one lucky design."""

    def __init__(self, design: RegressionDesign, law: ErrorLaw, methods: list[str]) -> None:
        self.design, self.rows, size = design, design.rows, len(design.collective_coefficients)
        self.noise, self.root = (
            balanced(law, design.entities, design.periods),
            symmetric_root(design.between_covariance),
        )
        self.assumed = assumed_errors(self.noise, {split_method(method)[1] for method in methods})
        self.upper = np.triu_indices(size)
        self.truth = {
            **{f"collective_coefficients[{i}]": float(v) for i, v in enumerate(design.collective_coefficients)},
            **{
                f"between_covariance[{i},{j}]": float(design.between_covariance[i, j])
                for i, j in zip(*self.upper, strict=True)
            },
            "within_variance": design.within_variance,
            "error_correlations[0]": law.correlations[0] if law.correlations else 0.0,
        }
        self.unit_parameters = line_parameters(size)
        self.batch = max(min(_BATCH, _BATCH_ROWS // self.rows), 1) if {"ml", "reml"} & set(methods) else 1
        self.whitener = None
        if errors := self.noise.correlated:
            by_lag = errors.structure.correlations(self.noise.parameters, times := np.arange(design.periods))
            self.whitener = np.linalg.inv(np.linalg.cholesky(by_lag[np.abs(times - times[:, None])]))

    def draw(self, random: np.random.Generator) -> Sample:
        design, shape = self.design, (self.design.entities, self.design.periods)
        designs = np.ones((*shape, len(self.root)))
        if design.trend:
            designs[:, :, 1] = np.arange(1, design.periods + 1)
        if design.covariate_means:
            levels = random.uniform(*design.covariate_means, (design.entities, 1))
            designs[:, :, -1] = levels + _COVARIATE_VARIANCE**0.5 * random.standard_normal(shape)
        if design.weights is None:
            # A weight of 0, which is rare, would be a missing row.
            weights = np.maximum(random.poisson(random.uniform(*_EXPECTED_WEIGHTS, (design.entities, 1)), shape), 1.0)
        else:
            weights = design.weights[
                np.ix_(*(np.arange(n) % k for n, k in zip(shape, design.weights.shape, strict=True)))
            ]
        coefficients = design.collective_coefficients + random.standard_normal(designs[:, 0].shape) @ self.root
        errors = self.noise.draw(random).reshape(shape) * np.sqrt(design.within_variance / weights)
        whitened = designs * np.sqrt(weights)[:, :, None]
        if self.whitener is not None:
            whitened = self.whitener @ whitened
        credibility = _credibility(design.between_covariance, design.within_variance, whitened)
        return Sample(
            designs, weights, (designs @ coefficients[:, :, None])[:, :, 0] + errors, coefficients, credibility
        )

    def estimate_together(self, method: str, samples: Sequence[Sample]) -> Sequence[Outcome | None]:
        if method not in ("ml", "reml") or self.batch == 1:
            return super().estimate_together(method, samples)
        stacked = Sample(*map(np.array, zip(*samples, strict=True)))
        found = fit_batch(stacked.designs, stacked.values, stacked.weights, restricted=method == "reml")
        between, correlations = found.between[:, self.upper[0], self.upper[1]], np.full(len(samples), np.nan)
        estimates = np.column_stack([found.collective, between, found.within, correlations])
        errors = _errors(stacked, found.coefficients, found.credibility)
        return [Outcome(estimates[at], [errors[at]]) if solved else None for at, solved in enumerate(found.solved)]

    def estimate(self, method: str, sample: Sample) -> Outcome:
        """Structural estimates are scored as computed, before any repair, as in the papers."""
        estimator, errors = split_method("hachemeister" if method == UNREPAIRED else method)
        terms = list(sample.designs.reshape(self.rows, -1).T[1:])
        panel = model.Panel(
            self.noise.series, sample.values.ravel(), sample.weights.ravel(), terms, (), self.assumed[errors]
        )
        found = fitting.fit(panel, model.Model(cast(model.Method, estimator)))
        raw, coefficients, credibility = found.raw_between, found.coefficients, found.credibility_matrices
        if method == UNREPAIRED and raw is not None:
            credibility = _credibility(raw, found.within, sample.designs * np.sqrt(sample.weights)[:, :, None])
            coefficients = found.collective + np.einsum(
                "nab,nb->na", credibility, found.own_coefficients - found.collective
            )
        between = found.between if raw is None else raw
        correlation = found.correlations[0] if errors != "independent" else np.nan
        return Outcome(
            np.concatenate([found.collective, between[self.upper], [found.within, correlation]]),
            [_errors(sample, coefficients, credibility)],
            inadmissible=raw is not None,
            converged=found.converged,
        )


def _errors(sample: Sample, coefficients: Matrix, credibility: Stack) -> Matrix:
    """Return each entity's errors in the order of `line_parameters`, for one sample or a stack of them."""
    gaps = coefficients - sample.coefficients
    premiums = (gaps * sample.designs[..., -1, :]).sum(axis=-1, keepdims=True)
    return np.concatenate([gaps, (credibility - sample.credibility).reshape(*gaps.shape[:-1], -1), premiums], axis=-1)


def _credibility(between: Matrix, within: float, whitened: Stack) -> Stack:
    """Return every entity's Z from its V^(−½)X. Equation 15."""
    signal = between @ (whitened.mT @ whitened)
    return np.linalg.solve(signal + within * np.eye(len(between)), signal)
