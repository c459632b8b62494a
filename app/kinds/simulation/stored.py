"""A study on a stored fit's own rows and parameters. Each replicate is fitted and quoted like a user's table."""

import math
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from app.estimators.arrays import Matrix, Vector
from app.estimators.studies.portfolios import LinePortfolios
from app.estimators.studies.study import Outcome, Study, line_parameters, split_method
from app.kinds.kind import Context, Fit
from app.kinds.parameters import estimated_parameters, structural_numbers, structural_parameters
from app.kinds.registry import all_kinds, get_kind
from app.kinds.requests import TableRequest
from app.kinds.shared.given import checked_coefficients, checked_covariance
from app.kinds.shared.simulating import Population, Setting, Simulator
from app.kinds.shared.table_rows import TableRows, for_long_table
from app.kinds.simulation.plan import Plan, error_law, require_methods, require_overrides, require_room
from app.kinds.simulation.schema import SimulationRequest, TrueErrors
from app.kinds.validation import validated
from app.limits import Limits
from app.problems import InputError, Notice, ProblemError, listed
from app.tabular.names import fold
from app.tabular.table import Table

_INADMISSIBLE = {"variance_truncated", "covariance_repaired"}
_SIMULATED = "\x00simulated"  # the column of drawn values; no file has such a name
_FEW_RISKS = 30


class Sample(NamedTuple):
    means: Vector  # the true ones, of the quoted rows
    table: pa.Table  # with the drawn values
    lines: Matrix | None = None  # each entity's true coefficients, and then its true Z by rows


class FitStudy(Study[Sample]):
    extras = ("coverage",)

    def __init__(
        self,
        kind: str,
        requests: Mapping[str, TableRequest],
        population: Population,
        truth: Mapping[str, float],
        limits: Limits,
    ) -> None:
        self.kind, self.requests, self.truth, self.limits = kind, requests, truth, limits
        self.portfolios, self.quoted, table = population.portfolios, population.quoted, population.table
        named = {fold(text) for text in _texts(next(iter(requests.values())).settings())}
        self.columns = pa.table({name: table.column(name) for name in table.schema.names if fold(name) in named})
        credibility = population.credibility
        self.rows, self.credibility = len(table), credibility
        self.unit_parameters = line_parameters(0 if credibility is None else math.isqrt(credibility.shape[1]))

    def draw(self, random: np.random.Generator) -> Sample:
        lines = None
        if self.credibility is not None and isinstance(self.portfolios, LinePortfolios):
            means, values, coefficients = self.portfolios.draw_lines(random)
            lines = np.hstack([coefficients, self.credibility])
        else:
            means, values = self.portfolios.draw(random)
        return Sample(means[self.quoted], self.columns.append_column(_SIMULATED, pa.array(values)), lines)

    def estimate(self, method: str, sample: Sample) -> Outcome:
        means, table, lines = sample
        fit = get_kind(self.kind).run(self.requests[method], Context(lambda _: Table.of(table), limits=self.limits))
        quotes = TableRows(Table.of(table.take(self.quoted))).quotes(fit.quoter(), ("premium", "lower", "upper"))
        found = structural_numbers(structural_parameters(fit))
        held = ~((quotes["lower"] > means) | (means > quotes["upper"]))  # A null end is an open one.
        defined = ~(np.isnan(quotes["lower"]) & np.isnan(quotes["upper"]))
        estimated_lines = _simulator(fit).lines
        gaps = [] if lines is None or estimated_lines is None else [estimated_lines(fit) - lines]
        return Outcome(
            np.array([found.get(name, np.nan) for name in self.truth]),
            [*gaps, (quotes["premium"] - means)[:, None]],
            inadmissible=any(notice.code in _INADMISSIBLE for notice in fit.result.warnings),
            converged=fit.result.diagnostics.converged,
            extras=[float(held[defined].mean()) if defined.any() else np.nan],
        )


def plan_from_fit(request: SimulationRequest, context: Context) -> Plan:
    fit = context.load_fit(str(request.fit))
    simulator = _simulator(fit)
    require_room(request.replicates, fit.result.diagnostics.rows_used, context.limits)
    structure, correlations = simulator.errors(fit.request, fit.result)
    errors = request.errors or TrueErrors(**structure.model_dump(), correlation=list(correlations) or None)
    parameters: dict[str, Any] = _overridden(fit, request) | {"error_correlations": list(errors.correlations)}
    population = simulator.population(Setting(fit, parameters, error_law(request, errors), context))

    own, offered = _requests(fit)
    require_methods(request.methods or [], offered)
    plain = [method for method in offered if split_method(method)[1] == "independent" and method != "poisson"]
    methods = request.methods or list(dict.fromkeys([own, *plain]))
    estimated = estimated_parameters(fit)
    truth = {
        name: v for name, v in structural_numbers(parameters).items() if name in estimated or "correlations" in name
    }

    bootstraps = own in methods and not request.overrides.given() and request.errors is None
    few = len(population.quoted) < _FEW_RISKS and simulator.quotes_risks
    notices = [*population.notices, *([_FEW] if bootstraps and few else [])]
    study = FitStudy(fit.kind.name, {name: offered[name] for name in methods}, population, truth, context.limits)
    return Plan(study, methods, own if own in methods else methods[0], bootstraps and bool(truth), notices)


_FEW = Notice(
    "few_entities",
    "With so few risks, the bootstrap interval of a between variance lies too low: the true variance may well be above "
    "it. The coverage also takes the fitted variances as true.",
)


def _simulator(fit: Fit) -> Simulator:
    if fit.kind.simulator is None:
        able = f"The kinds that can are {listed(kind.name for kind in all_kinds() if kind.simulator)}."
        raise InputError(f"A {fit.kind.name} fit cannot be simulated from. {fit.kind.instead or able}", field="fit")
    return fit.kind.simulator


def _overridden(fit: Fit, request: SimulationRequest) -> dict[str, Any]:
    parameters = structural_parameters(fit)
    require_overrides(request, [name for name in parameters if name in type(request.overrides).model_fields])
    for name, value in request.overrides.given().items():
        fitted, field = parameters[name], f"overrides.{name}"
        if isinstance(fitted, dict):
            given = value if isinstance(value, dict) else dict(zip(fitted, value, strict=True))
            if strangers := set(given) - set(fitted):
                raise InputError(
                    f"`{field}` has {listed(sorted(strangers))}. The fit has {listed(fitted)}.", field=field
                )
            parameters[name] = fitted | given
        elif isinstance(fitted, list):
            check = checked_covariance if name == "between_covariance" else checked_coefficients
            parameters[name] = check(value, len(fitted), field).tolist()
        else:
            parameters[name] = value
    return parameters


def _requests(fit: Fit) -> tuple[str, dict[str, TableRequest]]:
    """Return the fit's method, and its request under each method that its other fields allow, on the drawn values."""
    assert isinstance(fit.request, TableRequest)
    assert fit.kind.prediction is not None
    fields: dict[str, Any] = for_long_table(fit.request).settings() | {"dataset": "drawn", "where": None}
    fields.pop("adjust", None)  # The drawn values are on the adjusted level already.
    outcomes = [way.column for way in fit.kind.prediction.outcomes]
    fields |= dict.fromkeys(outcomes) | {outcomes[0]: _SIMULATED}
    own, variants = _simulator(fit).methods(fit.request)
    requests = {}
    for method, changes in variants.items():
        with suppress(ProblemError):
            requests[method] = validated(fit.kind.request, fields | changes)
    return own, requests


def _texts(value: Any) -> list[str]:
    """Return all the text in a request's fields, which includes every column that it names."""
    if isinstance(value, dict | list):
        return [text for part in (value.values() if isinstance(value, dict) else value) for text in _texts(part)]
    return [value] if isinstance(value, str) else []
