"""From the request for a tariff to its result."""

import math
from collections.abc import Callable, Iterator
from itertools import count

import numpy as np
import pyarrow as pa

from app.estimators.arrays import Vector
from app.estimators.tariff.fitting import Tick
from app.estimators.tariff.pricing import Tariff, fit_tariff
from app.estimators.tariff.validation import Predictions, held_out
from app.kinds.kind import Context
from app.kinds.results import Result
from app.kinds.tariff import notices, tables
from app.kinds.tariff.assessment import PREMIUM_POWER, Assessment, validation_table
from app.kinds.tariff.complement import Complement
from app.kinds.tariff.factors import interaction
from app.kinds.tariff.reading import Policies, read_folds, read_policies
from app.kinds.tariff.replies import TariffDiagnostics, TariffParameters
from app.kinds.tariff.request import TariffRequest
from app.problems import InputError, Notice, quoted
from app.tabular.labels import label_of


def estimate(request: TariffRequest, context: Context) -> Result[TariffParameters]:
    complement = Complement.of(request, context)
    policies = read_policies(request, context, complement.rates if complement else None)
    book, folds = policies.book, read_folds(request.validation, policies) if request.validation else None
    ticks = _ticks(context.progress, 1 if folds is None else int(folds.max()) + 2)
    tariff = fit_tariff(book, policies.choices, ticks(0))
    premiums, severities = tariff.predict(book, is_fitted=True)
    current = None if book.expected is None else book.expected * book.losses.sum() / (book.expected @ book.exposures)
    predicted = Predictions(slice(None), premiums, severities, current=current)
    found = {}
    if folds is not None:
        predicted = held_out(book, policies.choices, folds, lambda fold: ticks(fold + 1))
        found["validation"] = validation_table(book, predicted, scoring_power(request, tariff.power))
    assessment = Assessment(book, predicted)
    found |= {"lift": assessment.lift(), "actual_expected": assessment.by_level(policies.factors)}
    parameters, rating = _rating(request, policies, tariff, premiums * book.exposures)
    solutions = [part.solution for part in tariff.parts]
    diagnostics = TariffDiagnostics(
        converged=all(solution.converged for solution in solutions),
        iterations=sum(solution.rounds for solution in solutions),
        rows_used=len(book.exposures),
        degrees_of_freedom=sum(float(part.solution.equations.freedom.sum()) for part in tariff.premium_parts),
        rows_held_out=0 if folds is None else len(predicted.premiums),
    )
    state = {"extents": {label_of(factor.name): list(factor.extent) for factor in policies.factors if factor.extent}}
    if complement:
        state, found = state | complement.state, found | complement.tables
    warnings = [*_notices(request, policies, tariff), *[notices.NOT_CONVERGED] * (not diagnostics.converged)]
    return Result(parameters, diagnostics, warnings, rating | found, state)


def scoring_power(request: TariffRequest, power: float | None) -> float:
    """Return the Tweedie power of the deviance that premiums are judged by."""
    return (power or PREMIUM_POWER) if request.amount else 1.0


def _rating(
    request: TariffRequest, policies: Policies, tariff: Tariff, premiums: Vector
) -> tuple[TariffParameters, dict[str, pa.Table]]:
    book, factors, modifiers = policies.book, list(policies.factors), tariff.modifiers
    for (first, second), term in zip(tariff.pairs, book.with_interactions(tariff.pairs)[len(factors) :], strict=True):
        factors.append(interaction(factors[first], factors[second], (book.axes[first], book.axes[second]), term))
    if clash := next((each.name for each in factors if sum(other.name == each.name for other in factors) > 1), None):
        raise InputError(
            f"An interaction and a factor are both called {quoted(clash)}. Rename that column.", column=clash
        )
    rated, shared = tables.rate_factors(tariff, factors)
    parts, summaries, variances, freedoms = [], [], {}, {}
    for each in rated:
        places = [(part.solution, part.place(each.index, tariff.pairs)) for part in tariff.parts]
        freedom = [solution.freedom(place) for solution, place in places]
        variances[each.factor.name] = each.errors.unseen
        freedoms[each.factor.name] = sum(freedom[: len(tariff.premium_parts)])
        if each.rows:
            parts.append(tables.factor_rates(each, tariff, book, premiums))
            summaries.append(tables.summary(parts[-1], each.errors.unseen, *freedom))
    if request.entity and policies.entities and modifiers:
        has_severity = tariff.severity is not None
        parts.append(
            tables.entity_rates(request.entity, policies.entities, modifiers, book, premiums, has_severity=has_severity)
        )
        variances[request.entity] = modifiers.variance
        freedoms[request.entity] = float(parts[-1]["credibility"].to_numpy().sum())
        in_severity = 0.0 if has_severity else None
        summaries.append(tables.summary(parts[-1], modifiers.variance, freedoms[request.entity], in_severity))
    base_rate = math.exp(tariff.premium.level + sum(each.shift for each in rated))
    base_severity = (
        math.exp(tariff.severity.level + sum(each.size_shift for each in rated)) if tariff.severity else None
    )
    parameters = TariffParameters(
        base_rate=base_rate,
        base_frequency=base_rate / (base_severity or 1) if request.claims else None,
        base_severity=base_severity,
        balance=float(premiums.sum() / book.losses.sum()),
        rebalancing=tariff.rebalancing,
        large_claim_load=tariff.load if request.large_claims else None,
        variances=variances,
        degrees_of_freedom=freedoms,
        interactions=[[factors[at].name for at in pair] for pair in tariff.pairs],
        dispersion=tariff.parts[0].solution.dispersion,
        severity_dispersion=tariff.parts[1].solution.dispersion if tariff.severity else None,
        power=tariff.power,
        decay=modifiers.decay if modifiers and request.period else None,
    )
    summaries.sort(key=lambda row: -round(row["spread"], 9))
    rating = {"factors": pa.Table.from_pylist(summaries)} if summaries else {}
    return parameters, rating | {
        "rating_table": tables.rating_table(parts),
        "_quoting": tables.quoting_table(rated, tariff, shared),
    }


def _notices(request: TariffRequest, policies: Policies, tariff: Tariff) -> Iterator[Notice]:
    book = policies.book
    row, losses = int(np.argmax(book.losses)), book.losses
    share, is_uncapped = float(losses[row] / losses.sum()), request.large_claims is None
    if is_uncapped and share > max(0.1, 10 / np.count_nonzero(losses), 10 * book.exposures[row] / book.exposures.sum()):
        yield notices.dominant_loss(policies.table.row_number(row), share, is_amount=book.amounts is not None)
    if tariff.load > 1:
        yield notices.cap_takes_much(tariff.load)
    if tariff.modifiers and not tariff.modifiers.is_identified:
        yield notices.no_histories(str(request.entity))
    if book.expected is not None and not 0.25 < (ratio := book.losses.sum() / (book.expected @ book.exposures)) < 2:
        yield notices.far_from_current(float(ratio))


def _ticks(progress: Callable[[float], None], fits: int) -> Callable[[int], Tick]:
    """Return a reporter for each of some fits. How many steps one takes is not known, so it nears its end slowly."""

    def for_fit(index: int) -> Tick:
        steps = count(1)
        return lambda: progress(0.05 + 0.9 * (index + 1 - 0.96 ** next(steps)) / fits)

    return for_fit
