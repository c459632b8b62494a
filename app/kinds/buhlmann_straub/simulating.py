"""Portfolios drawn from a Bühlmann–Straub fit."""

from app.estimators.groups import Groups
from app.estimators.studies.noise import ErrorLaw, Noise
from app.estimators.studies.portfolios import CountPortfolios, Drift, Effect
from app.kinds.shared.grouping import groups_of
from app.kinds.shared.rating import read_portfolio
from app.kinds.shared.simulating import Population, Setting, Simulator, plain_methods
from app.problems import InputError, Notice
from app.tabular.periods import read_periods

_STILL = 0.9999  # a decay above this is no drift at all


def _population(setting: Setting) -> Population:
    request, parameters = setting.request, setting.parameters
    if setting.fit.result.parameters.large_loss_cap is not None:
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
        return Population(experience.table, counts, setting.latest(experience, entities), [_COUNTS])
    return setting.linear(experience, portfolio.weights, entities, [effect], portfolio.manual)


def _wants_counts(setting: Setting) -> bool:
    law, positive = setting.law, min(setting.parameters[name] for name in ("collective_mean", "within_variance")) > 0
    asked = law.distribution == "poisson" or (law.distribution == "normal" and setting.request.method == "poisson")
    return bool(asked and positive and law.structure == "independent")


_COUNTS = Notice(
    "counts_simulated",
    "Claims were drawn as Poisson counts around gamma-distributed true means, with the fit's mean and variances.",
)


SIMULATOR = Simulator(_population, plain_methods)
