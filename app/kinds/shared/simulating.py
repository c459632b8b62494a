"""What a kind declares so that portfolios can be simulated from its fits."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any, TypeAlias, get_args

import numpy as np

from app.estimators.arrays import Codes, Matrix, Vector
from app.estimators.groups import Groups
from app.estimators.studies.noise import ErrorLaw, Noise
from app.estimators.studies.portfolios import Drift, Effect, LinearPortfolios, Portfolios
from app.estimators.studies.study import split_method
from app.kinds.experience import Experience
from app.kinds.kind import Context, Fit
from app.kinds.shared.correlation import Errors, read_errors
from app.problems import InputError, Notice
from app.tabular.periods import read_periods
from app.tabular.table import Table

# A fit's own method, and for every method the fields of its request that change.
Methods: TypeAlias = tuple[str, dict[str, dict[str, Any]]]


@dataclass(frozen=True)
class Population:
    """A fitted model as a source of portfolios."""

    table: Table  # the rows that the fit used
    portfolios: Portfolios
    quoted: Codes  # the rows whose premiums are scored: the latest of each risk
    notices: list[Notice] = field(default_factory=list)
    credibility: Matrix | None = None  # each entity's true Z by rows, where its line is to be scored too


@dataclass(frozen=True)
class Setting:
    """A fit, and the truth that its portfolios are drawn from."""

    fit: Fit
    parameters: Mapping[str, Any]  # the fit's, after any overrides
    law: ErrorLaw
    context: Context

    @property
    def request(self) -> Any:
        return self.fit.request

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
    ) -> Population:
        collective = np.full(len(weights), self.parameters["collective_mean"])
        noise, spreads = self.noise(experience.table, risks), np.sqrt(self.parameters["within_variance"] / weights)
        portfolios = LinearPortfolios(collective, effects, noise, spreads, 1.0 if manual is None else manual)
        return Population(experience.table, portfolios, self.latest(experience, risks))

    def latest(self, experience: Experience, risks: Groups) -> Codes:
        """Return each risk's row of the latest period, or without periods its last row."""
        order = np.argsort(risks.codes, kind="stable")
        if self.request.period is not None:
            with suppress(InputError):  # Periods that are mere labels have no order, and the model then has none.
                order = np.lexsort((read_periods(experience.table, self.request.period).positions, risks.codes))
        return order[np.cumsum(risks.sizes) - 1]


@dataclass(frozen=True)
class Simulator:
    population: Callable[[Setting], Population]
    methods: Callable[[Any], Methods]  # from the request
    # The structure of the fit's errors, and their correlations by lag.
    errors: Callable[[Any, Any], tuple[Errors, Sequence[float]]] = lambda request, result: (
        Errors.model_validate({}),
        (),
    )
    lines: Callable[[Fit], Matrix] | None = None  # each entity's coefficients, and then its Z by rows
    quotes_risks: bool = True  # and not a tariff's classes


def plain_methods(request: Any) -> Methods:
    """Return the choices of a request's `method`."""
    choices = get_args(type(request).model_fields["method"].annotation)
    return request.method, {name: {"method": name} for name in choices}


def with_errors(estimators: Sequence[str]) -> list[str]:
    """Return the names of estimators under every error structure that they can assume."""
    return [f"{name}{errors}" for name in estimators for errors in ("", "-ma", "-ar", "-exchangeable")]


def methods_with_errors(request: Any) -> Methods:
    """Return the choices of `method`, under every structure of a request's `errors`."""
    fitted, known = request.errors.structure, request.known
    known = known and known.model_dump(mode="json") | {"error_correlations": None}
    variants: dict[str, dict[str, Any]] = {}
    for method in with_errors(list(plain_methods(request)[1])):
        estimator, structure = split_method(method)
        other_errors = {} if structure == fitted else {"errors": {"structure": structure}, "known": known}
        variants[method] = {"method": estimator, **other_errors}
    return request.method + ("" if fitted == "independent" else f"-{fitted}"), variants


def fitted_errors(request: Any, result: Any) -> tuple[Errors, Sequence[float]]:
    return request.errors, result.parameters.error_correlations
