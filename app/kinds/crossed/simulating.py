"""Portfolios drawn from a crossed fit."""

from app.estimators.studies.portfolios import Effect
from app.kinds.experience import read_experience
from app.kinds.shared.grouping import groups_of
from app.kinds.shared.simulating import Population, Setting, Simulator, fitted_errors, methods_with_errors


def _population(setting: Setting) -> Population:
    experience, factors = read_experience(setting.request, setting.context), setting.request.factors
    cells, variances = groups_of(experience.table, factors), setting.parameters["factor_variances"]
    effects = [Effect(groups_of(experience.table, [name]), variances[name]) for name in factors]
    effects.append(Effect(cells, setting.parameters["interaction_variance"]))
    return setting.linear(experience, experience.weights, cells, effects)


SIMULATOR = Simulator(_population, methods_with_errors, fitted_errors)
