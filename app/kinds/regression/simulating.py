"""Portfolios drawn from a regression fit."""

from dataclasses import replace

import numpy as np

from app.estimators.arrays import Matrix, Vector
from app.estimators.glm.partial.matrix import symmetric_root
from app.estimators.studies.portfolios import (
    LinearPortfolios,
    LinePortfolios,
)
from app.kinds.experience import read_experience
from app.kinds.kind import Fit
from app.kinds.regression.reading import read_term
from app.kinds.regression.schema import RegressionKnown
from app.kinds.shared.grouping import groups_of
from app.kinds.shared.simulating import (
    Population,
    Setting,
    Simulator,
    fitted_errors,
    methods_with_errors,
)
from app.kinds.validation import validated
from app.tabular.building import column_array


def _population(setting: Setting) -> Population:
    request, parameters = setting.request, setting.parameters
    experience, logarithmic = read_experience(request, setting.context), request.trend == "exponential"
    table, weights, size = experience.table, experience.weights, 1 + len(request.terms)
    entities, names = groups_of(table, [request.entity]), [*request.terms, *request.fixed_terms]
    design = np.column_stack(
        [np.ones(len(table)), *(read_term(table, n, "terms", request.period).values for n in names)]
    )
    collective = design @ [*parameters["collective_coefficients"], *parameters["fixed_coefficients"].values()]
    # In calendar years F is all but singular, so its root is taken in standardised terms.
    own_design, triangle = design[:, :size], np.linalg.qr(design[:, :size]).R
    standardised = symmetric_root(triangle @ np.array(parameters["between_covariance"]) @ triangle.T)
    root = np.linalg.solve(triangle, standardised)
    if request.intercept == "own":  # Each entity keeps the level that it was seen to have, and only slopes are drawn.

        def levels(column: Vector) -> Vector:
            return entities.weighted_means(column, weights)[1][entities.codes]

        collective += levels((np.log(experience.values) if logarithmic else experience.values) - collective)
        own_design = own_design - np.column_stack([levels(column) for column in own_design.T])
    noise, spreads = setting.noise(table, entities), np.sqrt(parameters["within_variance"] / weights)
    around = LinearPortfolios(collective, [], noise, spreads, logarithmic=logarithmic)
    portfolios = LinePortfolios(around, entities, own_design, np.array(parameters["collective_coefficients"]), root)
    return Population(table, portfolios, setting.latest(experience, entities), credibility=_true_credibility(setting))


def _true_credibility(setting: Setting) -> Matrix | None:
    """Return each entity's Z at the true parameters, where all its coefficients are blended."""
    request, parameters, kind = setting.request, setting.parameters, setting.fit.kind
    if request.intercept != "credible":
        return None
    known = {name: parameters[name] for name in RegressionKnown.model_fields if parameters.get(name)}
    errors = {"structure": setting.law.structure, "order": max(len(setting.law.correlations), 1)}
    true = {"method": "ml", "covariance": "unstructured", "errors": errors, "known": known}
    asked = validated(kind.request, request.settings() | true | {"data": request.data, "dataset": request.dataset})
    return _of_entities(
        kind.run(asked, replace(setting.context, progress=lambda share: None, intervals=False)), "credibility_matrix"
    )


def _of_entities(fit: Fit, *columns: str) -> Matrix:
    entities = fit.result.tables["entities"]
    return np.hstack([column_array(entities, name).reshape(len(entities), -1) for name in columns])


SIMULATOR = Simulator(
    _population, methods_with_errors, fitted_errors, lambda fit: _of_entities(fit, "coefficients", "credibility_matrix")
)
