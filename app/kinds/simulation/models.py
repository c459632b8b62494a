"""Each kind's fitted model as a source of portfolios."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from app.estimators.arrays import Codes, Vector
from app.estimators.backtest import are_whole
from app.estimators.glm.partial.matrix import symmetric_root
from app.estimators.groups import Groups
from app.estimators.studies.noise import ErrorLaw, Noise
from app.estimators.studies.portfolios import (
    CountPortfolios,
    Drift,
    Effect,
    GlmPortfolios,
    LinearPortfolios,
    LinePortfolios,
    Portfolios,
)
from app.kinds.experience import Experience, read_experience
from app.kinds.glm.observations import read_observations
from app.kinds.kind import Context
from app.kinds.regression.terms import read_term
from app.kinds.shared.correlation import Errors, read_errors
from app.kinds.shared.grouping import groups_of
from app.kinds.shared.layout import Layout
from app.kinds.shared.rating import read_portfolio
from app.problems import InputError, Notice
from app.tabular.periods import read_periods
from app.tabular.table import Table

_MOST_CLASSES = 10_000  # of a GLM, whose premiums are scored
_STILL = 0.9999  # a decay above this is no drift at all


@dataclass(frozen=True)
class Model:
    table: Table  # the rows that the fit used
    portfolios: Portfolios
    quoted: Codes  # the rows whose premiums are scored: the latest of each risk
    notices: list[Notice] = field(default_factory=list)


@dataclass(frozen=True)
class Setting:
    request: Any  # the fit's
    state: Mapping[str, Any]  # the fit's
    parameters: Mapping[str, Any]  # the fit's, after any overrides
    law: ErrorLaw
    context: Context

    def noise(self, table: Table, series: Groups) -> Noise:
        if self.law.structure == "independent":
            return Noise(self.law, series, np.zeros(len(table), np.intp))
        if self.request.period is None:
            raise InputError("Correlated errors need a fit that names its `period`. Fit it with one.", field="errors")
        errors = Errors.model_validate({"structure": self.law.structure, "order": len(self.law.correlations)})
        correlated = read_errors(errors, table, self.request.period, series, self.context.limits)
        assert correlated is not None
        return Noise(self.law, series, correlated.periods)

    def linear(
        self,
        experience: Experience,
        weights: Vector,
        risks: Groups,
        effects: Sequence[Effect | Drift],
        manual: Vector | None = None,
    ) -> Model:
        collective = np.full(len(weights), self.parameters["collective_mean"])
        noise, spreads = self.noise(experience.table, risks), np.sqrt(self.parameters["within_variance"] / weights)
        portfolios = LinearPortfolios(collective, effects, noise, spreads, 1.0 if manual is None else manual)
        return Model(experience.table, portfolios, self.latest(experience, risks))

    def latest(self, experience: Experience, risks: Groups) -> Codes:
        """Return each risk's row of the latest period, or without periods its last row."""
        order = np.argsort(risks.codes, kind="stable")
        if self.request.period is not None:
            with suppress(InputError):  # Periods that are mere labels have no order, and the model then has none.
                order = np.lexsort((read_periods(experience.table, self.request.period).positions, risks.codes))
        return order[np.cumsum(risks.sizes) - 1]


def _buhlmann_straub(setting: Setting) -> Model:
    request, parameters = setting.request, setting.parameters
    if parameters["large_loss_cap"] is not None:
        detail = "This fit's variances are those of capped losses, and say nothing of the tail that was capped."
        raise InputError(f"{detail} Simulate from a fit without `large_losses`.", field="fit")
    portfolio = read_portfolio(request, setting.context)
    experience, between = portfolio.experience, parameters["between_variance"]
    entities = groups_of(experience.table, [request.entity])
    effect: Effect | Drift = Effect(entities, between)
    if (parameters["decay"] or 1.0) < _STILL:
        periods = read_periods(experience.table, request.period, "period")
        cells, owners, ranks = entities.split_by(Groups(periods.labels.codes, periods.labels.count))
        levels = Noise(ErrorLaw("ar", (parameters["decay"],)), Groups(owners, entities.count), periods.distinct[ranks])
        effect = Drift(levels, cells.codes, between**0.5)
    elif _wants_counts(setting):
        mean, manual = parameters["collective_mean"], 1.0 if portfolio.manual is None else portfolio.manual
        counts = CountPortfolios(
            entities, portfolio.weights, mean, between, parameters["within_variance"] / mean, manual
        )
        return Model(experience.table, counts, setting.latest(experience, entities), [_COUNTS])
    return setting.linear(experience, portfolio.weights, entities, [effect], portfolio.manual)


def _wants_counts(setting: Setting) -> bool:
    law, positive = setting.law, min(setting.parameters[name] for name in ("collective_mean", "within_variance")) > 0
    asked = law.distribution == "poisson" or (law.distribution == "normal" and setting.request.method == "poisson")
    return bool(asked and positive and law.structure == "independent")


_COUNTS = Notice(
    "counts_simulated",
    "Claims were drawn as Poisson counts around gamma-distributed true means, with the fit's mean and variances.",
)


def _hierarchical(setting: Setting) -> Model:
    portfolio, levels = read_portfolio(setting.request, setting.context), setting.request.levels
    effects = [
        Effect(
            groups_of(portfolio.experience.table, levels[: depth + 1]), setting.parameters["between_variances"][name]
        )
        for depth, name in enumerate(levels)
    ]
    return setting.linear(portfolio.experience, portfolio.weights, effects[-1].groups, effects, portfolio.manual)


def _crossed(setting: Setting) -> Model:
    experience, factors = read_experience(setting.request, setting.context), setting.request.factors
    cells, variances = groups_of(experience.table, factors), setting.parameters["factor_variances"]
    effects = [Effect(groups_of(experience.table, [name]), variances[name]) for name in factors]
    effects.append(Effect(cells, setting.parameters["interaction_variance"]))
    return setting.linear(experience, experience.weights, cells, effects)


def _regression(setting: Setting) -> Model:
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
    return Model(table, portfolios, setting.latest(experience, entities))


def _glm(setting: Setting) -> Model:
    request, parameters, state = setting.request, setting.parameters, setting.state
    observed = read_observations(request, setting.context)
    table, weights, layout = observed.table, observed.model.weights, Layout.from_state(state["layout"])
    obstacles = {
        "Its errors come from its family. Leave out `distribution` and `errors`": setting.law != ErrorLaw(),
        "Some of its coefficients have no finite estimate. Group the levels that it names": state["probe"] is not None,
        "It has no estimate of the dispersion. Fit fewer terms": not parameters["dispersion"],
        "The method `credibility` assumes no law for its effects. Use `laplace`": request.method == "credibility",
        "Only a Tweedie `power` up to 2 can be drawn from": (request.power or 0) > 2,
        "A binomial needs whole numbers of trials and a fixed `dispersion`": request.family == "binomial"
        and (request.dispersion != "fixed" or not are_whole(weights)),
    }
    if obstacle := next((text for text, applies in obstacles.items() if applies), None):
        raise InputError(f"This GLM cannot be simulated from. {obstacle}.", field="fit")
    variances, theta = parameters["random_variances"], parameters["theta"]
    volumes = weights / parameters["dispersion"]
    portfolios = GlmPortfolios(
        observed.model.link,
        layout.design(layout.read_table(table)).times(np.array(state["coefficients"]) - np.array(state["bias"] or 0.0)),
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
    return Model(table, portfolios, classes[:: -(-len(classes) // _MOST_CLASSES)])


MODELS: dict[str, Callable[[Setting], Model]] = {
    "buhlmann-straub": _buhlmann_straub,
    "hierarchical": _hierarchical,
    "regression": _regression,
    "crossed": _crossed,
    "glm": _glm,
}
