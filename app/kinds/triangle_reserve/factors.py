"""The development pattern as a request chooses it: which link ratios count, selected factors, and the tail."""

import numpy as np
import pyarrow as pa

from app.estimators.arrays import Mask
from app.estimators.reserving import chain_ladder, tails
from app.kinds.triangle_reserve.batches import Batches
from app.kinds.triangle_reserve.schema import LinkRatio, TriangleRequest
from app.kinds.triangle_reserve.sheets import Sheet
from app.problems import InputError, listed, quoted
from app.tabular.labels import label_of


def average_pattern(request: TriangleRequest, sheet: Sheet, paths: pa.Array) -> chain_ladder.Pattern:
    """Return the factors as computed, before any is selected and with no tail. `paths` names all the groups."""
    excluded = None
    if isinstance(request.exclude, list):
        excluded, names = np.zeros_like(sheet.triangles.links), _Names(sheet, paths)
        for link in request.exclude:
            excluded[names.find(link)] = True
    high_low = request.exclude == "high-low"
    return chain_ladder.estimate_pattern(sheet.triangles, request.average, request.periods, excluded, high_low=high_low)


def select_pattern(request: TriangleRequest, sheet: Sheet, computed: chain_ladder.Pattern) -> chain_ladder.Pattern:
    pattern, oldest, first = computed, sheet.triangles.oldest_age, tail_column(request, sheet)
    if request.selected_factors:
        factors = np.full(len(sheet.columns), np.nan)
        for age, factor in request.selected_factors.items():
            factors[_is_age(sheet, age)] = factor
        pattern = chain_ladder.with_selected(pattern, np.where(_has_factor(sheet), factors, np.nan))
    if request.tail == 1:
        return pattern
    if request.tail == "exponential":
        found = tails.exponential_tails(pattern, sheet.columns, oldest, first)
        detail = "The development factors do not die away, so no exponential tail fits them. Give `tail` as a number"
        if request.tail_from is not None:
            detail += ", or a `tail_from` that leaves two or more factors above 1"
        sheet.failures.refuse(np.isnan(found), f"{detail}.", "tail")
    else:
        found = np.full(sheet.groups.count, request.tail)
    return tails.with_tails(pattern, found, sheet.columns, oldest, first)


def tail_column(request: TriangleRequest, sheet: Sheet) -> int:
    """Return the first column whose factor the tail's line goes through."""
    return 0 if request.tail_from is None else int(np.searchsorted(sheet.ages, request.tail_from - 1e-6))


def check_choices(request: TriangleRequest, batches: Batches) -> None:
    """Refuse an age or a link ratio that no triangle has, as it would otherwise be passed over in silence."""
    wanted = [("selected_factors", age) for age in request.selected_factors or {}]
    wanted += [("tail_from", request.tail_from)] if request.tail_from is not None else []
    for field, age in wanted:
        if not any(_has_factor(sheet)[:, _is_age(sheet, age)].any() for sheet in batches.sheets):
            cure = " The factor from the oldest age on is `tail`." * (field == "selected_factors")
            raise InputError(f"No factor leads from the age {age:g}. {_ages(batches)}{cure}", field=field)
    if not isinstance(request.exclude, list):
        return
    all_names = [_Names(sheet, batches.paths) for sheet in batches.sheets]
    for link in request.exclude:
        if not any(names.sheet.outcome.links[names.find(link)].any() for names in all_names):
            where = "" if link.age is None else f" from the age {link.age:g}"
            where += "" if link.group is None else f" in the group {listed(link.group)}"
            detail = f"The origin {quoted(link.origin)} has no link ratio{where}. The table `link_ratios` lists them."
            raise InputError(f"{detail} {_ages(batches)}", field="exclude")


class _Names:
    """Finds the link ratios of a sheet by the labels that a request gives them."""

    def __init__(self, sheet: Sheet, paths: pa.Array) -> None:
        self.sheet = sheet
        self.groups = {tuple(path): at for at, path in enumerate(paths.take(sheet.members).to_pylist())}
        self.origins = {name: at for at, name in enumerate(sheet.origins.labels.names.to_pylist())}

    def find(self, link: LinkRatio) -> tuple[np.ndarray, ...]:
        sheet, origins = self.sheet, self.sheet.origins
        groups = np.arange(sheet.groups.count)
        if link.group is not None:
            groups = groups[groups == self.groups.get(tuple(map(label_of, link.group)))]
        if (named := self.origins.get(label_of(link.origin))) is not None:
            rows = np.array([named])
        else:
            first, last = origins.axis.place(link.origin), origins.axis.place(link.origin, last=True)
            rows = np.flatnonzero((origins.distinct == first) & (first == last))
        ages = np.arange(len(sheet.columns) - 1) if link.age is None else np.flatnonzero(_is_age(sheet, link.age)[:-1])
        return np.ix_(groups, rows, ages)


def _is_age(sheet: Sheet, age: float) -> Mask:
    return np.asarray(np.abs(sheet.ages - age) < 1e-6)


def _has_factor(sheet: Sheet) -> Mask:
    """(G, J), the ages that lead to another in each triangle."""
    return sheet.triangles.begun & (np.arange(len(sheet.columns)) < sheet.triangles.oldest_age[:, None])


def _ages(batches: Batches) -> str:
    ages = sorted({age for sheet in batches.sheets for age in sheet.ages[_has_factor(sheet).any(axis=0)].tolist()})
    shown = [f"{age:g}" for age in ages]
    shown = [*shown[:8], "…", shown[-1]] if len(shown) > 12 else shown
    return f"Factors lead from the ages {', '.join(shown)}." if ages else "There is only one age."
