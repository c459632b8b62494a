"""Sheets whose triangles can borrow from each other, on one grid of origins by ages."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from app.estimators.arrays import Codes, Mask, Vector
from app.kinds.triangle_reserve.sheets import Sheet


@dataclass(frozen=True)
class Spacing:
    """The periods of a triangle. All are in years."""

    development: float
    origin: float
    ages: Vector

    def joined(self, other: "Spacing") -> "Spacing | None":
        """Return the ages of both, if each has a run of them with none left out."""
        ages = np.union1d(self.ages, other.ages)
        is_run = all((np.diff(np.searchsorted(ages, own)) == 1).all() for own in (self.ages, other.ages))
        is_in_step = abs(np.sin(np.pi * (self.ages[0] - other.ages[0]) / self.development)) < 1e-3
        is_same = np.allclose([self.development, self.origin], [other.development, other.origin])
        return Spacing(self.development, self.origin, ages) if is_run and is_in_step and is_same else None

    def __str__(self) -> str:
        ages = ", ".join(f"{12 * age:.4g}" for age in self.ages[:3]) + ", …" * (len(self.ages) > 3)
        return f"origins of {12 * self.origin:.4g} months at the ages {ages} months"


@dataclass(frozen=True)
class Extent:
    """The part of a sheet that was known at the valuation. Later origins and ages must not shape a fit."""

    sheet: Sheet

    @cached_property
    def cells(self) -> Mask:
        return self.sheet.triangles.known & self.sheet.failures.sound[:, None, None]

    @cached_property
    def rows(self) -> Codes:
        return np.flatnonzero(self.cells.any(axis=(0, 2)))

    @cached_property
    def columns(self) -> Codes:
        known = np.flatnonzero(self.cells.any(axis=(0, 1)))
        return np.arange(known[0], known[-1] + 1)

    @cached_property
    def spacing(self) -> Spacing:
        calendar = self.sheet.calendar
        ages = calendar.age_years(self.sheet.columns[self.columns]).round(6)
        return Spacing(calendar.years, calendar.years * calendar.stride, ages)

    @cached_property
    def origin_years(self) -> Vector:
        """When each origin begins. Origins that are plain numbers are scaled to years."""
        calendar = self.sheet.calendar
        begins = calendar.times(self.sheet.origins.distinct[self.rows] * calendar.stride - calendar.first_age)
        return np.asarray((begins * calendar.years / np.diff(calendar.times(np.arange(2)))).round(6))


@dataclass(frozen=True)
class Grid:
    extents: list[Extent]
    spacing: Spacing

    @cached_property
    def origin_years(self) -> Vector:
        return np.unique(np.concatenate([extent.origin_years for extent in self.extents]))

    @cached_property
    def members(self) -> Codes:
        return np.concatenate([extent.sheet.members for extent in self.extents])

    @property
    def valued_at(self) -> float:
        """The time of the latest diagonal, which is a year and its fraction if the origins are dated."""
        sheets = (extent.sheet for extent in self.extents)
        return max(float(sheet.calendar.times(sheet.valued_at[sheet.failures.sound].max())) for sheet in sheets)

    def place(self, index: int) -> tuple[slice, Codes, Codes]:
        """Return where a sheet's triangles, and the origins and ages of its extent, are in the grid."""
        start, extent = sum(extent.sheet.groups.count for extent in self.extents[:index]), self.extents[index]
        rows = np.searchsorted(self.origin_years, extent.origin_years)
        return (
            slice(start, start + extent.sheet.groups.count),
            rows,
            np.searchsorted(self.spacing.ages, extent.spacing.ages),
        )

    def stack(self, parts: list[np.ndarray]) -> np.ndarray:
        """Put together each sheet's values by origin, (G, I), or by cell, (G, I, J)."""
        shape = (len(self.members), len(self.origin_years), len(self.spacing.ages))
        whole = np.zeros(shape[: parts[0].ndim], parts[0].dtype)
        for index, (extent, part) in enumerate(zip(self.extents, parts, strict=True)):
            triangles, rows, columns = self.place(index)
            if part.ndim == 2:
                whole[triangles, rows] = part[:, extent.rows]
            else:
                whole[triangles, rows[:, None], columns] = part[:, extent.rows[:, None], extent.columns]
        return whole


def grids_of(sheets: list[Sheet]) -> list[Grid]:
    """There is nearly always one."""
    grids: list[Grid] = []
    for extent in (Extent(sheet) for sheet in sheets if sheet.failures.sound.any()):
        for index, grid in enumerate(grids):
            if spacing := grid.spacing.joined(extent.spacing):
                grids[index] = Grid([*grid.extents, extent], spacing)
                break
        else:
            grids.append(Grid([extent], extent.spacing))
    return grids
