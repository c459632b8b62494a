"""Portfolios drawn from a hierarchical fit."""

from app.estimators.studies.portfolios import Effect
from app.kinds.shared.grouping import groups_of
from app.kinds.shared.rating import read_portfolio
from app.kinds.shared.simulating import Population, Setting, Simulator, plain_methods


def _population(setting: Setting) -> Population:
    portfolio, levels = read_portfolio(setting.request, setting.context), setting.request.levels
    effects = [
        Effect(
            groups_of(portfolio.experience.table, levels[: depth + 1]), setting.parameters["between_variances"][name]
        )
        for depth, name in enumerate(levels)
    ]
    return setting.linear(portfolio.experience, portfolio.weights, effects[-1].groups, effects, portfolio.manual)


SIMULATOR = Simulator(_population, plain_methods)
