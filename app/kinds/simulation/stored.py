"""A study on a stored fit's own rows and parameters. Each replicate is fitted and quoted like a user's table."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any, get_args

import numpy as np
import pyarrow as pa

from app.estimators.arrays import Vector
from app.estimators.studies.study import Outcome, Study, split_method
from app.kinds.kind import Context, Fit
from app.kinds.registry import get_kind
from app.kinds.requests import TableRequest
from app.kinds.simulation.models import MODELS, Model, Setting
from app.kinds.simulation.plan import Plan, error_law, require_methods, require_overrides, require_room, with_errors
from app.kinds.simulation.schema import SimulationRequest, TrueErrors
from app.kinds.structure import (
    STRUCTURAL,
    all_parameters,
    checked_coefficients,
    checked_covariance,
    estimated_parameters,
    flattened,
)
from app.kinds.table_rows import TableRows, for_long_table
from app.kinds.validation import validated
from app.limits import Limits
from app.problems import InputError, Notice, ProblemError, listed
from app.tabular.names import fold
from app.tabular.table import Table

_INADMISSIBLE = {"variance_truncated", "covariance_repaired"}
_SIMULATED = "\x00simulated"  # the column of drawn values; no file has such a name
_FEW_RISKS = 30


class FitStudy(Study[tuple[Vector, pa.Table]]):
    """A sample is the true means of the quoted rows, and the table with drawn values."""

    unit_parameters = ("premium",)
    extras = ("coverage",)

    def __init__(
        self, kind: str, requests: Mapping[str, TableRequest], model: Model, truth: Mapping[str, float], limits: Limits
    ) -> None:
        self.kind, self.requests, self.truth, self.limits = kind, requests, truth, limits
        self.portfolios, self.quoted, table = model.portfolios, model.quoted, model.table
        named = {fold(text) for text in _texts(next(iter(requests.values())).settings())}
        self.columns = pa.table({name: table.column(name) for name in table.schema.names if fold(name) in named})
        self.rows = len(table)

    def draw(self, random: np.random.Generator) -> tuple[Vector, pa.Table]:
        means, values = self.portfolios.draw(random)
        return means[self.quoted], self.columns.append_column(_SIMULATED, pa.array(values))

    def estimate(self, method: str, sample: tuple[Vector, pa.Table]) -> Outcome:
        means, table = sample
        fit = get_kind(self.kind).run(self.requests[method], Context(lambda _: Table.of(table), limits=self.limits))
        quotes = TableRows(Table.of(table.take(self.quoted))).quotes(fit.quoter(), ("premium", "lower", "upper"))
        found = flattened(all_parameters(fit))
        held = ~((quotes["lower"] > means) | (means > quotes["upper"]))  # A null end is an open one.
        defined = ~(np.isnan(quotes["lower"]) & np.isnan(quotes["upper"]))
        return Outcome(
            np.array([found.get(name, np.nan) for name in self.truth]),
            [(quotes["premium"] - means)[:, None]],
            inadmissible=any(notice.code in _INADMISSIBLE for notice in fit.result.warnings),
            converged=fit.result.diagnostics.converged,
            extras=[float(held[defined].mean()) if defined.any() else np.nan],
        )


def plan_from_fit(request: SimulationRequest, context: Context) -> Plan:
    fit = context.load_fit(str(request.fit))
    if fit.kind.name not in MODELS:
        cure = "Give its `best_fit`." if fit.kind.name == "comparison" else f"The kinds that can are {listed(MODELS)}."
        raise InputError(f"A {fit.kind.name} fit cannot be simulated from. {cure}", field="fit")
    require_room(request.replicates, fit.result.diagnostics.rows_used, context.limits)
    errors = request.errors or _fitted_errors(fit)
    parameters: dict[str, Any] = _overridden(fit, request) | {"error_correlations": list(errors.correlations)}
    model = MODELS[fit.kind.name](
        Setting(fit.request, fit.result.state, parameters, error_law(request, errors), context)
    )

    own, offered = _requests(fit)
    require_methods(request.methods or [], offered)
    plain = [method for method in offered if split_method(method)[1] == "independent" and method != "poisson"]
    methods = request.methods or list(dict.fromkeys([own, *plain]))
    estimated = estimated_parameters(fit)
    truth = {name: v for name, v in flattened(parameters).items() if name in estimated or "correlations" in name}

    bootstraps = own in methods and not request.overrides.given() and request.errors is None
    few = len(model.quoted) < _FEW_RISKS and fit.kind.name != "glm"
    notices = [*model.notices, *([_FEW] if bootstraps and few else [])]
    study = FitStudy(fit.kind.name, {method: offered[method] for method in methods}, model, truth, context.limits)
    return Plan(study, methods, own if own in methods else methods[0], bootstraps and bool(truth), notices)


_FEW = Notice(
    "few_entities",
    "With so few risks, the bootstrap interval of a between variance lies too low: the true variance may well be above "
    "it. The coverage also takes the fitted variances as true.",
)


def _fitted_errors(fit: Fit) -> TrueErrors:
    asked = fit.request.settings().get("errors") or {}
    return TrueErrors(**asked, correlation=getattr(fit.result.parameters, "error_correlations", None) or None)


def _overridden(fit: Fit, request: SimulationRequest) -> dict[str, Any]:
    parameters: dict[str, Any] = all_parameters(fit)
    require_overrides(request, [n for n in STRUCTURAL if n in parameters and n in type(request.overrides).model_fields])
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
    fields: dict[str, Any] = for_long_table(fit.request).settings() | {"dataset": "drawn", "where": None}
    fields |= {"response": _SIMULATED} if "response" in fields else {"value": _SIMULATED, "total": None}
    own, estimators = fields["method"], get_args(fit.kind.request.model_fields["method"].annotation)
    variants: dict[str, dict[str, Any]] = {name: {"method": name} for name in estimators if name != "credibility"}
    if fit.kind.name == "glm":
        fields["compare_links"] = []
        if not fields["random"]:
            variants = {"ml": {"bias_correction": False}, "bias-corrected": {"bias_correction": True}}
            own = "bias-corrected" if fields["bias_correction"] else "ml"
    elif "errors" in fields:
        fitted, known = (
            fields["errors"]["structure"],
            fields["known"] and {**fields["known"], "error_correlations": None},
        )
        own += "" if fitted == "independent" else f"-{fitted}"
        for method in with_errors(estimators):
            estimator, structure = split_method(method)
            other_errors = {} if structure == fitted else {"errors": {"structure": structure}, "known": known}
            variants[method] = {"method": estimator, **other_errors}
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
