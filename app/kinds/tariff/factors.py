"""Columns as the terms of a tariff, each with the names that its levels have in the rating table."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from typing import Any

import numpy as np

from app.estimators.arrays import Codes, Vector
from app.estimators.groups import Groups
from app.estimators.tariff import geography
from app.estimators.tariff.curves import curve
from app.estimators.tariff.design import one_way
from app.estimators.tariff.interactions import Axis, level_axis, ordered_axis
from app.estimators.tariff.terms import SmallCodes, Term, level_term, narrowed, ordered_term
from app.kinds.tariff import notices
from app.kinds.tariff.replies import FactorType
from app.kinds.tariff.request import MOST_ORDERED, TariffFactor, TariffLocation
from app.problems import InputError, Notice, listed, quoted
from app.tabular.labels import label_of
from app.tabular.periods import Periods
from app.tabular.table import Table

_DIRECTIONS = {None: 0, "increasing": 1, "decreasing": -1}
_LARGEST_NUMBER = 1e150  # so that the distance between two is finite


@dataclass(frozen=True)
class Factor:
    name: str
    type: FactorType
    term: Term
    keys: Mapping[str, Any]  # columns of the rating table, each a text or with an item for each level in it
    base: Vector | None = None  # the weights of the levels in the effect that is taken as 0
    starts: Codes | None = None  # for a curve, the level at or below each cell
    nearest: Codes | None = None  # and the nearest
    extent: Sequence[float] = field(default_factory=tuple)  # of the numbers in bands

    def totals(self, values: Vector, rows: Codes | slice = slice(None)) -> Vector:
        """Return the sum at each level of some rows' values."""
        by_cell = one_way(self.term.codes[rows], self.term.cells, values)
        return by_cell if self.nearest is None else one_way(self.nearest, self.term.levels, by_cell)

    def axis(self, exposures: Vector, most_levels: int) -> Axis:
        by_cell = one_way(self.term.codes, self.term.cells, exposures)
        if "value" not in self.keys:
            return level_axis(self.term.codes, by_cell, most_levels)
        starts = np.arange(self.term.cells) if self.starts is None else self.starts
        return ordered_axis(self.term.codes, starts, by_cell, int(np.isfinite(self.keys["value"]).sum()))


@dataclass(frozen=True)
class FactorReader:
    table: Table
    exposures: Vector
    claims: Vector  # without counts, 1 in the rows with an amount
    warn: Callable[[Notice], None]

    def read(self, wanted: TariffFactor, *, as_levels: bool) -> Factor:
        name = wanted.column
        if wanted.within:
            return self._nested(name, wanted.within)
        if not wanted.breaks and (as_levels or wanted.order or wanted.fixed or not self.table.is_numeric(name)):
            return self._levels(wanted, is_asked=as_levels or bool(wanted.order))
        values = self.table.numbers(name, "factors", missing_ok=True)
        if np.isnan(values).all():
            return self._levels(TariffFactor(column=name), is_asked=True)
        if (is_huge := np.abs(values) > _LARGEST_NUMBER).any():
            raise self.table.error(np.argmax(is_huge), name, "factors", "a number too large to rate", "Correct it.")
        if np.nanmin(values) == np.nanmax(values) and not np.isnan(values).any():
            self.warn(notices.constant(name))
        return self._bands(wanted, values, wanted.breaks) if wanted.breaks else self._curve(wanted, values)

    def areas(self, location: TariffLocation) -> Factor:
        name, (codes, levels) = location.area, self._labels(location.area, "location")
        north, east = (
            self.table.numbers(c, "location", missing_ok=True) for c in (location.latitude, location.longitude)
        )
        weights, groups = self.exposures * ~np.isnan(north + east), Groups(codes.astype(np.intp), len(levels))
        totals, centres, is_apart = groups.sum(weights), [], np.zeros(len(codes), bool)
        for column, values in ((location.latitude, north), (location.longitude, east)):
            if (is_huge := np.abs(values) > 1e12).any():
                raise self.table.error(np.argmax(is_huge), column, "location", "no coordinate", "Correct it.")
            # Measured from the area's least, so that where the rows agree the centre is exactly their value.
            least = np.full(len(levels), np.nan)
            np.fmin.at(least, groups.codes, np.where(weights > 0, values, np.nan))
            beyond = np.where(weights > 0, values - least[groups.codes], 0)
            centres.append(
                np.where([level is None for level in levels], np.nan, least + groups.sum(weights * beyond) / totals)
            )
            is_apart |= (beyond > 0) & np.isfinite(centres[-1])[groups.codes]
        if is_apart.any():
            row = int(np.argmax(is_apart))
            self.warn(
                notices.coordinates_differ(
                    levels[codes[row]], self.table.row_number(row), len(np.unique(codes[is_apart]))
                )
            )
        if unplaced := [level for level, at in zip(levels, centres[0], strict=True) if level and np.isnan(at)]:
            self.warn(notices.no_coordinates(unplaced))
        if not (in_degrees := geography.are_degrees(*centres)):
            self.warn(notices.flat_grid(location))
        term = geography.area_term(
            codes, geography.points_of(centres[0], centres[1], in_degrees), groups.sum(self.exposures)
        )
        keys = {"column": name, "level": levels, "latitude": centres[0], "longitude": centres[1]}
        return Factor(
            name, "area", term, keys | {"latitude_column": location.latitude, "longitude_column": location.longitude}
        )

    def periods(self, name: str, periods: Periods) -> Factor:
        count, codes = periods.labels.count, periods.labels.codes
        if count > MOST_ORDERED:
            detail = (
                f"Column {quoted(name)} has {count:,} periods, and the limit is {MOST_ORDERED}. Use years or months."
            )
            raise InputError(detail, field="period", column=name)
        positions = periods.distinct / (periods.distinct[-1] or 1)
        term = ordered_term(codes, positions, one_way(codes, count, self.exposures))
        return Factor(name, "period", term, {"column": name, "level": periods.labels.names}, _only(count - 1, count))

    def _curve(self, wanted: TariffFactor, values: Vector) -> Factor:
        name, found = wanted.column, curve(values, self.exposures, _DIRECTIONS[wanted.monotone])
        knots, term = found.knots, found.term
        if len(values) > 100 and np.ptp(values) == len(values) - 1 and len(np.unique(values)) == len(values):
            self.warn(notices.serial_number(name))
        keys = {"column": name, "level": [*map(label_of, knots.tolist()), None][: term.levels]}
        factor = Factor(
            name,
            "curve",
            term,
            keys | {"value": np.append(knots, np.nan)[: term.levels]},
            None,
            found.starts,
            found.nearest,
        )
        if wanted.base is None:
            cumulative = np.cumsum(factor.totals(self.exposures)[: len(knots)])
            place = float(np.searchsorted(cumulative, cumulative[-1] * (0.5 - 1e-9)))
        else:
            place = float(np.interp(_number(wanted.base, name, "base"), knots, np.arange(len(knots))))
        return replace(factor, base=np.maximum(1 - np.abs(np.arange(term.levels) - place), 0))

    def _bands(self, wanted: TariffFactor, values: Vector, breaks: Sequence[float]) -> Factor:
        name, low, is_empty = wanted.column, float(np.nanmin(values)), np.isnan(values)
        starts = np.array([low, *breaks] if low < breaks[0] else breaks)
        levels: list[str | None] = [*band_names(starts, is_open=low < breaks[0]), *[None] * bool(is_empty.any())]
        codes = np.where(is_empty, len(starts), np.searchsorted(starts, values, "right") - 1)

        def find(value: Any, option: str) -> int:
            if value in levels:
                return levels.index(value)
            return max(int(np.searchsorted(starts, _number(value, name, option), "right")) - 1, 0)

        keys = {"column": name, "level": levels, "value": np.append(starts, np.nan)[: len(levels)]}
        term, base = self._coded(wanted, codes, levels, find, is_ordered=True)
        return Factor(name, "bands", term, keys, base, extent=(low, float(np.nanmax(values))))

    def _levels(self, wanted: TariffFactor, *, is_asked: bool) -> Factor:
        name, (codes, levels) = wanted.column, self._labels(wanted.column, "factors")
        if len(levels) == 1:
            self.warn(notices.constant(name))
        elif not wanted.fixed and self._is_identifier(name, len(levels)):
            return self._flat(name)
        if not is_asked and (notice := notices.mostly_numbers(name, levels)):
            self.warn(notice)
        is_ordered = bool(wanted.order or wanted.monotone)
        if wanted.monotone and not wanted.order and not (self.table.is_numeric(name) and len(levels) <= MOST_ORDERED):
            detail = f"Factor {quoted(name)} is levels, so `monotone` needs their `order`. For a number, give `breaks`."
            raise InputError(detail, field="factors", column=name)
        seen = [level for level in levels if level is not None]
        named = [label_of(level) for level in wanted.order] if wanted.order else seen
        if len(set(named)) < len(named):
            raise InputError(f"The `order` of {quoted(name)} holds a level twice.", field="factors", column=name)
        if absent := [level for level in map(label_of, wanted.fixed or ()) if level not in named]:
            self.warn(notices.fixed_unseen(name, absent))
        listing = [*named, *(() if wanted.order else dict.fromkeys(absent)), *levels[len(seen) :]]
        positions = {level: at for at, level in enumerate(listing)}
        if missing := [at for at, level in enumerate(levels) if level not in positions]:
            what = f"{quoted(levels[missing[0]])}, which is not in its `order`,"
            raise self.table.error(np.argmax(codes == missing[0]), name, "factors", what, "Add it there.")

        def find(value: Any, option: str) -> int:
            if label_of(value) not in positions:
                detail = f"The `{option}` of {quoted(name)} names {quoted(value)}. Its levels are {listed(named)}."
                raise InputError(detail, field="factors", column=name)
            return positions[label_of(value)]

        codes = narrowed(np.array([positions[level] for level in levels]), len(listing))[codes]
        term, base = self._coded(wanted, codes, listing, find, is_ordered=is_ordered)
        return Factor(name, "levels", term, {"column": name, "level": listing}, base)

    def _coded(
        self,
        wanted: TariffFactor,
        codes: SmallCodes,
        levels: Sequence[str | None],
        find: Callable[[Any, str], int],
        *,
        is_ordered: bool,
    ) -> tuple[Term, Vector]:
        """Return the term of some levels or bands, and its base. `find` gives the level that an option names."""
        exposures, fixed = one_way(codes, len(levels), self.exposures), np.full(len(levels), np.nan)
        for level, relativity in (wanted.fixed or {}).items():
            if not np.isnan(fixed[at := find(level, "fixed")]):
                detail = f"The `fixed` of {quoted(wanted.column)} gives {quoted(levels[at])} twice."
                raise InputError(detail, field="factors", column=wanted.column)
            fixed[at] = np.log(relativity)
        # Fixed relativities are measured from the base, so that is one of them which is 1, or else a free level.
        allowed = next((mask for mask in (fixed == 0, np.isnan(fixed)) if mask.any()), np.ones(len(levels), bool))
        shares = np.where(allowed, exposures / exposures.max(), -1).round(9)
        base = int(np.argmax(shares)) if wanted.base is None else find(wanted.base, "base")
        if wanted.base is not None and np.nan_to_num(fixed[base]):
            detail = f"The `base` of {quoted(wanted.column)} has a relativity of 1, so `fixed` cannot give it another."
            raise InputError(detail, field="factors", column=wanted.column)
        fixed[base] = np.nan_to_num(fixed[base])
        claims = one_way(codes, len(levels), self.claims)
        if lacking := [levels[at] for at in np.flatnonzero((claims == 0) & (exposures > 0)).tolist()]:
            self.warn(notices.no_claims(wanted.column, lacking))
        given = fixed if wanted.fixed else None
        if not is_ordered:
            return level_term(codes, len(levels), given), _only(base, len(levels))
        positions = np.linspace(0, 1, len(levels) - (levels[-1] is None))
        return ordered_term(codes, positions, exposures, _DIRECTIONS[wanted.monotone], given), _only(base, len(levels))

    def _nested(self, name: str, parent: str) -> Factor:
        (codes, levels), (above, parents) = self._labels(name, "factors"), self._labels(parent, "factors")
        pairs, of_parent, of_level = Groups(above.astype(np.intp), len(parents)).split_by(
            Groups(codes.astype(np.intp), len(levels))
        )
        if self._is_identifier(name, pairs.count):
            return self._flat(name)
        keys = {"level": [levels[at] for at in of_level], "level_2": [parents[at] for at in of_parent]}
        return Factor(
            name, "levels", level_term(pairs.codes, pairs.count), {"column": name, "column_2": parent, **keys}
        )

    def _is_identifier(self, name: str, levels: int) -> bool:
        """Return whether to leave a factor out. A table of classes has as many levels, but claims enough for them."""
        rows = len(self.exposures)
        if levels <= max(rows / 8, 50) or self.claims.sum() >= 0.8 * levels:
            return False
        self.warn(notices.identifier(name, levels, rows, is_left_out=levels > rows / 2))
        return levels > rows / 2

    def _flat(self, name: str) -> Factor:
        """Return a factor that has no levels in the rating table, and so is 1 for everybody."""
        return Factor(name, "levels", level_term(np.zeros(len(self.exposures), np.uint8), 1), {})

    def _labels(self, name: str, field: str) -> tuple[SmallCodes, list[str | None]]:
        """Return the rows' codes and the levels. If there are empty cells, None is the last level."""
        filled = self.table.column(name, field).is_valid().to_numpy()
        if not filled.any():
            return np.zeros(len(filled), np.uint8), [None]
        labels = self.table.subset(filled).labels(name, field)
        levels, codes = labels.names.to_pylist(), narrowed(labels.codes, labels.count)
        if has_blank := levels[0] == "":  # which sorts first
            levels, codes = levels[1:], np.where(codes > 0, codes - 1, labels.count - 1)
        if filled.all():
            return codes, [*levels, *[None] * has_blank]
        all_codes = np.full(len(filled), len(levels), codes.dtype)
        all_codes[filled] = codes
        return all_codes, [*levels, None]


def interaction(first: Factor, second: Factor, axes: tuple[Axis, Axis], term: Term) -> Factor:
    keys: dict[str, Any] = {}
    bins = np.indices([len(axis.levels) for axis in axes]).reshape(2, -1)
    for factor, axis, at, suffix in zip((first, second), axes, bins, ("", "_2"), strict=True):
        levels = [factor.keys["level"][level] for level in axis.levels]
        if "value" in factor.keys:
            levels = band_names(starts := factor.keys["value"][axis.levels], is_open=True)
            keys[f"value{suffix}"] = starts[at]
        keys |= {f"column{suffix}": factor.name, f"level{suffix}": [levels[index] for index in at]}
    return Factor(f"{first.name}:{second.name}", "interaction", term, keys if bins.size else {})


def band_names(starts: Vector, *, is_open: bool) -> list[str]:
    """An open first band also holds the numbers beneath its start."""
    texts = [label_of(start) for start in starts.tolist()]
    names = [*(f"{start} to under {end}" for start, end in pairwise(texts)), f"{texts[-1]} and over"]
    return [f"under {texts[1]}", *names[1:]] if is_open and len(texts) > 1 else names


def _only(position: int, levels: int) -> Vector:
    return np.eye(1, levels, position).ravel()


def _number(value: Any, name: str, option: str) -> float:
    try:
        if np.isfinite(number := float(value)):
            return number
    except (ValueError, OverflowError):
        pass
    detail = f"Factor {quoted(name)} is a number, but its `{option}` names {quoted(value)}. Give a number."
    raise InputError(detail, field="factors", column=name)
