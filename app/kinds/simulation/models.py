"""Each kind's fitted model as a source of portfolios."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from app.estimators.arrays import Codes, Vector
from app.estimators.groups import Groups
from app.estimators.studies.noise import ErrorLaw, Noise
from app.estimators.studies.portfolios import CountPortfolios, Drift, Effect, LinearPortfolios, Portfolios
from app.kinds.correlation import Errors, read_errors
from app.kinds.experience import Experience, read_experience
from app.kinds.kind import Context
from app.kinds.rating import read_portfolio
from app.kinds.table_rows import groups_of
from app.problems import InputError, Notice
from app.tabular.periods import read_periods
from app.tabular.table import Table

_STILL = 0.9999  # a decay above this is no drift at all


@dataclass(frozen=True)
class Model:
    experience: Experience
    portfolios: Portfolios
    quoted: Codes  # the rows whose premiums are scored: the latest of each risk
    notices: list[Notice] = field(default_factory=list)


@dataclass(frozen=True)
class Setting:
    request: Any  # the fit's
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
        return Model(experience, portfolios, self.latest(experience, risks))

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
    effect: Effect | Drift = _effect(entities, between)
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
        return Model(experience, counts, setting.latest(experience, entities), [_COUNTS])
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
        _effect(
            groups_of(portfolio.experience.table, levels[: depth + 1]), setting.parameters["between_variances"][name]
        )
        for depth, name in enumerate(levels)
    ]
    return setting.linear(portfolio.experience, portfolio.weights, effects[-1].groups, effects, portfolio.manual)


def _crossed(setting: Setting) -> Model:
    experience, factors = read_experience(setting.request, setting.context), setting.request.factors
    cells, variances = groups_of(experience.table, factors), setting.parameters["factor_variances"]
    effects = [_effect(groups_of(experience.table, [name]), variances[name]) for name in factors]
    effects.append(_effect(cells, setting.parameters["interaction_variance"]))
    return setting.linear(experience, experience.weights, cells, effects)


def _effect(groups: Groups, variance: float) -> Effect:
    return Effect(groups, np.array([[variance**0.5]]))


MODELS: dict[str, Callable[[Setting], Model]] = {
    "buhlmann-straub": _buhlmann_straub,
    "hierarchical": _hierarchical,
    "crossed": _crossed,
}
