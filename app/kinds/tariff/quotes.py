"""Quotes from a stored tariff. The premium comes from the rating table alone, and its error from a table beside it."""

import math
from collections.abc import Callable
from functools import cached_property
from itertools import accumulate
from typing import Any

import numpy as np
from scipy import sparse, special

from app.estimators.arrays import Matrix, Vector
from app.estimators.tariff.entities import interval
from app.kinds.experience import INTERVAL_QUANTILE
from app.kinds.quoting import Objects, QuoteColumns, QuoteRows
from app.kinds.results import Result
from app.kinds.tariff.complement import kept_complement
from app.kinds.tariff.lookup import FEW_ROWS, Placing, RatingTable
from app.kinds.tariff.replies import TariffParameters
from app.kinds.tariff.request import TariffRequest
from app.problems import quoted
from app.tabular.building import column_array

_CHUNK = 256  # rows whose loadings stay in the processor's cache
_MOST_PAIRED = 1200  # rows of a table, up to which batches look up their covariances, which is several times quicker
_ROOT_2 = math.sqrt(2)


class TariffQuoter:
    def __init__(self, request: TariffRequest, result: Result[TariffParameters]) -> None:
        parameters, rates, stored = result.parameters, result.tables["rating_table"], result.tables["_quoting"]
        self._table = RatingTable(rates, result.state["extents"])
        self._base_rate, self._base_severity = parameters.base_rate, parameters.base_severity
        self._has_frequency, self._entity = parameters.base_frequency is not None, request.entity
        complement = kept_complement(result)
        self._complement = complement.quoter() if complement else None
        self._expected = "expected" if complement else request.expected_column

        # Summed over a quote's rows, these columns are its own variance, its log severity and its error's loadings.
        self._sums = np.column_stack([column_array(stored, name) for name in ("variance", "severity", "loadings")])
        lookups = [lookup for lookup in self._table.lookups if lookup.type != "entity"]
        *self._starts, self._shared = accumulate((lookup.count + 1 for lookup in lookups), initial=0)
        self._area = next((at for at, lookup in enumerate(lookups) if lookup.map and self._base_severity), None)
        self._nearby = column_array(stored, "severity_nearby")
        if self._entity:
            self._entities = self._table.lookups[-1].count
            complements = 1 - np.append(column_array(rates, "credibility")[-self._entities :], 0)
            self._entity_variances = (
                parameters.variances[self._entity] * complements / self._table.lookups[-1].relativities
            )
        standard = request.full_credibility
        self._margins = math.log1p(standard.tolerance) / _ROOT_2, -math.log1p(-standard.tolerance) / _ROOT_2
        self._probability = standard.probability

    def __call__(self, rows: QuoteRows) -> QuoteColumns:
        current = self._current(rows) if self._expected else None
        if len(rows) > FEW_ROWS:
            return self._many(rows, current)
        if len(rows) == 1:
            return {name: [value] for name, value in self._one(rows, 0, current).items()}
        quotes = [self._one(rows, index, current) for index in range(len(rows))]
        return {name: [quote[name] for quote in quotes] for name in quotes[0]}

    def _one(self, rows: QuoteRows, index: int, current: QuoteColumns | None) -> dict[str, Any]:
        placing = self._table.one(rows, index)
        relativities, outside = placing.relativities, placing.outside
        if current:
            relativities[str(self._expected)] = float(current["premium"][index])
            if "outside_data" in current:
                outside = list(dict.fromkeys([*outside, *current["outside_data"][index]]))
        quote = self._priced(placing, math.prod(relativities.values(), start=self._base_rate), 1.0, True, outside)
        if rows.brief:
            return quote
        places, weights = [self._shared], [1.0]
        for start, position, share in zip(self._starts, placing.positions, placing.shares, strict=False):
            places.append(start + position)
            weights.append(1 - share)
            if share:
                places.append(start + position + 1)
                weights.append(share)
        sums = np.dot(weights, self._sums.take(places, axis=0))
        size, variance = float(sums[1]), float(sums[0] + sums[2:].dot(sums[2:]))
        if self._area is not None and placing.positions[self._area] == self._table.lookups[self._area].count:
            size += float(self._sizes_nearby(rows, [index], self._area)[0])
        quote["relativities"] = relativities
        self._add_errors(quote, placing, size, variance, math.exp, math.erfc)
        quote["fully_credible"] = quote["full_credibility_probability"] >= self._probability and not outside
        return quote

    def _many(self, rows: QuoteRows, current: QuoteColumns | None) -> QuoteColumns:
        placing, count = self._table.many(rows), len(rows)
        relativities, outside = placing.relativities, placing.outside
        if current:
            relativities[str(self._expected)] = np.asarray(current["premium"], dtype=float)
            for own, others in zip(outside, current.get("outside_data", ()), strict=False):
                own += [name for name in others if name not in own]
        premiums = math.prod(relativities.values(), start=np.full(count, self._base_rate))
        quotes = self._priced(placing, premiums, np.ones(count), np.ones(count, bool), outside)
        if rows.brief:
            return quotes
        sizes, variances = self._summed(placing, count)
        if self._area is not None:
            new = np.flatnonzero(placing.positions[self._area] == self._table.lookups[self._area].count)
            sizes[new] += self._sizes_nearby(rows, new.tolist(), self._area) if len(new) else 0
        quotes["relativities"] = Objects(relativities, count)
        self._add_errors(quotes, placing, sizes, variances, np.exp, special.erfc)
        is_inside = ~np.fromiter(map(bool, outside), bool, count)
        quotes["fully_credible"] = (quotes["full_credibility_probability"] >= self._probability) & is_inside
        return {name: np.full(count, np.nan) if values is None else values for name, values in quotes.items()}

    def _priced(self, placing: Placing, premium: Any, modifier: Any, is_known: Any, outside: Any) -> dict[str, Any]:
        if self._entity:
            modifier, is_known = (
                placing.relativities[self._table.lookups[-1].name],
                placing.positions[-1] < self._entities,
            )
        return {"premium": premium, "modifier": modifier, "known_entity": is_known, "outside_data": outside}

    def _add_errors(
        self,
        quote: dict[str, Any],
        placing: Placing,
        size: Any,
        variance: Any,
        exp: Callable[[Any], Any],
        erfc: Callable[[Any], Any],
    ) -> None:
        """Complete one quote or columns of them, from the log severity and the variance of the log premium."""
        premium, severity = quote["premium"], self._base_severity and self._base_severity * exp(size)
        quote["frequency"], quote["severity"] = (
            premium / (severity if self._base_severity else 1) if self._has_frequency else None,
            severity,
        )
        own = self._entity_variances[placing.positions[-1]] if self._entity else 0.0
        deviation = (variance + own) ** 0.5 + 1e-300
        margin = exp(INTERVAL_QUANTILE * deviation)
        lower, upper = 1 / margin, margin
        if self._entity:
            # The ends of the tariff's error and of the entity's level combine as independent errors do.
            spread, (low, high) = INTERVAL_QUANTILE**2 * variance, interval(own, INTERVAL_QUANTILE)
            lower, upper = np.exp(-np.sqrt(spread + np.log(low) ** 2)), np.exp(np.sqrt(spread + np.log(high) ** 2))
        quote["standard_error"], quote["lower"], quote["upper"] = premium * deviation, premium * lower, premium * upper
        above, below = self._margins
        quote["full_credibility_probability"] = 1 - (erfc(above / deviation) + erfc(below / deviation)) / 2

    def _summed(self, placing: Placing, count: int) -> tuple[Vector, Vector]:
        """Return the rows' log severities and variances."""
        places, weights = [np.full(count, self._shared)], [np.ones(count)]
        for start, positions, shares in zip(self._starts, placing.positions, placing.shares, strict=False):
            places += [start + positions] if shares is None else [start + positions, start + positions + 1]
            weights += [weights[0]] if shares is None else [1 - shares, shares]
        entries = np.column_stack(weights).ravel(), np.column_stack(places).ravel(), np.arange(count + 1) * len(places)
        design = sparse.csr_array(entries, (count, len(self._sums)))
        variances, sizes = (design @ self._sums[:, :2]).T
        if len(self._sums) > _MOST_PAIRED:
            for at in range(0, count, _CHUNK):
                variances[at : at + _CHUNK] += ((design[at : at + _CHUNK] @ self._sums[:, 2:]) ** 2).sum(axis=1)
            return sizes, variances
        for at, (first, weight) in enumerate(zip(places, weights, strict=True)):
            offsets, later = first * len(self._sums), zip(places[at + 1 :], weights[at + 1 :], strict=True)
            paired = sum(self._covariance.take(offsets + second) * share for second, share in later)
            variances += weight * (weight * self._covariance.take(offsets + first) + 2 * paired)
        return sizes, variances

    @cached_property
    def _covariance(self) -> Matrix:
        return np.asarray(self._sums[:, 2:] @ self._sums[:, 2:].T)

    def _sizes_nearby(self, rows: QuoteRows, indices: list[int], area: int) -> Vector:
        found = self._table.lookups[area].map
        assert found is not None
        return np.nan_to_num(found.blend(rows, indices, self._nearby[self._starts[area] + found.placed]))

    def _current(self, rows: QuoteRows) -> QuoteColumns:
        if self._complement:
            is_brief, rows.brief = rows.brief, True
            try:
                current = self._complement(rows)
            finally:
                rows.brief = is_brief
        else:
            current = {"premium": rows.numbers(str(self._expected))}
        if not min(current["premium"]) > 0:
            index = int(np.argmin(np.asarray(current["premium"]) > 0))
            raise rows.error(
                index, self._expected, f"has a rate of 0 or less for {quoted(self._expected)}. Correct it."
            )
        return current
