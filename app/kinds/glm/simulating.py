"""Portfolios drawn from a GLM."""

from typing import Any

import numpy as np

from app.estimators.backtest import are_whole
from app.estimators.studies.noise import ErrorLaw
from app.estimators.studies.portfolios import Effect, GlmPortfolios
from app.kinds.glm.observations import read_observations
from app.kinds.shared.grouping import groups_of
from app.kinds.shared.layout import Layout
from app.kinds.shared.simulating import (
    Methods,
    Population,
    Setting,
    Simulator,
    plain_methods,
)
from app.problems import InputError

_MOST_CLASSES = 10_000  # whose premiums are scored


def _population(setting: Setting) -> Population:
    request, parameters, state = setting.request, setting.parameters, setting.fit.result.state
    observed = read_observations(request, setting.context)
    table, weights, layout = observed.table, observed.model.weights, Layout.from_state(state["layout"])
    obstacles = {
        "Its errors come from its family. Leave out `distribution` and `errors`": setting.law != ErrorLaw(),
        "Some of its coefficients have no finite estimate. Group the levels that it names": state["probe"] is not None,
        "It has no estimate of the dispersion. Fit fewer terms": not parameters["dispersion"],
        "The method `credibility` assumes no law for its effects. Use `laplace`": request.method == "credibility",
        "Random slopes are not drawn. Simulate from a fit without `random_slopes`": bool(request.random_slopes),
        "Only a Tweedie `power` up to 2 can be drawn from": (request.power or 0) > 2,
        "A binomial needs whole numbers of trials and a fixed `dispersion`": request.family == "binomial"
        and (request.dispersion != "fixed" or not are_whole(weights)),
    }
    if obstacle := next((text for text, applies in obstacles.items() if applies), None):
        raise InputError(f"This GLM cannot be simulated from. {obstacle}.", field="fit")
    variances, theta = parameters["random_variances"], parameters["theta"]
    volumes = weights / parameters["dispersion"]
    coefficients = np.array(state["coefficients"]) - np.array(state["bias"] or 0.0)
    offset = 0.0 if observed.expected is None else observed.model.link.predictor(observed.expected)
    portfolios = GlmPortfolios(
        observed.model.link,
        layout.design(layout.read_table(table)).times(coefficients) + offset,
        [Effect(groups_of(table, factor["columns"]), variances[factor["name"]]) for factor in state["random"]],
        request.family,
        volumes,
        request.power,
        theta and theta * (volumes / weights if request.exposure else volumes),
        weights if request.exposure else 1.0,
    )
    columns = [
        *(name for term in layout.terms for name in term.columns),
        *(c for f in state["random"] for c in f["columns"]),
    ]
    classes = np.unique(groups_of(table, columns).codes, return_index=True)[1]
    return Population(table, portfolios, classes[:: -(-len(classes) // _MOST_CLASSES)])


def _methods(request: Any) -> Methods:
    variants: dict[str, dict[str, Any]] = {
        "ml": {"bias_correction": False},
        "bias-corrected": {"bias_correction": True},
    }
    own = "bias-corrected" if request.bias_correction else "ml"
    if request.random:
        own, variants = plain_methods(request)
    return own, {name: fields | {"compare_links": []} for name, fields in variants.items() if name != "credibility"}


SIMULATOR = Simulator(_population, _methods, quotes_risks=False)
