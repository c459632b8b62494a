"""The range of each reserve and of their total: standard errors, and the table `percentiles`."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from app.estimators.arrays import Codes, Matrix, Vector
from app.estimators.reserving import percentiles
from app.estimators.reserving.bootstrap import CorrelatedTotal, bootstrap_reserves
from app.kinds.kind import Context
from app.kinds.triangle_reserve.batches import Batches
from app.kinds.triangle_reserve.projection import Projection
from app.kinds.triangle_reserve.schema import NEGLIGIBLE_RESERVE, TriangleRequest
from app.problems import Notice
from app.tabular.building import build_table


@dataclass(frozen=True)
class Ranges:
    parameters: dict[str, float]  # NaN for one that has no value
    table: pa.Table
    notices: list[Notice]


def find_ranges(
    request: TriangleRequest,
    batches: Batches,
    projections: list[Projection],
    by_group: dict[str, Vector],
    context: Context,
) -> Ranges:
    """`by_group` holds each triangle's reserve and errors, which are NaN for one that failed."""
    reserves, errors, probabilities = by_group["reserve"], by_group["standard_error"], np.array(request.percentiles)
    fitted, correlation = np.flatnonzero(~np.isnan(reserves)), request.correlation
    if correlation is None:
        correlation = percentiles.common_correlation(_shocks(batches, projections), errors) if len(fitted) > 1 else 0.0
    together = _total_error(errors, reserves, correlation)
    parameters = {
        "standard_error": _total_error(errors, reserves, 0.0) if request.method == "chain-ladder" else together,
        "correlation": correlation if len(fitted) > 1 else np.nan,
        "correlated_standard_error": together if len(fitted) > 1 else np.nan,
    }
    if "one_year_standard_error" in by_group:
        parameters["one_year_standard_error"] = _total_error(by_group["one_year_standard_error"], reserves, 0.0)
    distribution = percentiles.log_t_percentiles if request.method == "pooled" else percentiles.lognormal_percentiles
    values = distribution(np.append(np.nansum(reserves), reserves), np.append(together, errors), probabilities)
    notices = []
    if request.distribution == "bootstrap":
        total, failed = _bootstrap(request, batches, projections, by_group, correlation, values[1:], context)
        if len(failed) < len(fitted) and not np.isnan(together):
            values[0], parameters["bootstrap_standard_error"] = np.quantile(total, probabilities), float(total.std())
        if failed:
            message = (
                "A triangle has too few cells to resample, or a factor of 0 or less, so its range is the lognormal."
            )
            concerned = f" This concerns {batches.named(failed)}." if request.by else ""
            notices.append(Notice("bootstrap_not_possible", message + concerned))
    rows = np.append(-1, fitted if request.by else fitted[:0])
    return Ranges(parameters, _table(batches.paths, rows, probabilities, values[rows + 1]), notices)


def _total_error(errors: Vector, reserves: Vector, correlation: float) -> float:
    """A few small triangles with no standard error do not cost the total its own."""
    unknown, sizes = np.isnan(errors), np.nan_to_num(np.abs(reserves))
    if unknown.all() or sizes[unknown].sum() > NEGLIGIBLE_RESERVE * sizes.sum():
        return np.nan
    return percentiles.correlated_error(errors[~unknown], correlation)


def _shocks(batches: Batches, projections: list[Projection]) -> Matrix:
    """Return how far each triangle strayed in each past calendar period, (groups, periods)."""
    times = [sheet.calendar.times(sheet.diagonals[:, 1:]).round(6) for sheet in batches.sheets]
    periods = np.unique(np.concatenate([each.ravel() for each in times]))
    shocks = np.zeros((len(batches.paths), len(periods)))
    for sheet, projection, ends in zip(batches.sheets, projections, times, strict=True):
        residuals = projection.residuals
        if residuals is None:
            residuals = percentiles.link_residuals(sheet.triangles, projection.pattern)
        shocks[sheet.members] = percentiles.by_diagonal(residuals, np.searchsorted(periods, ends), len(periods))
    return np.nan_to_num(shocks)


def _bootstrap(
    request: TriangleRequest,
    batches: Batches,
    projections: list[Projection],
    by_group: dict[str, Vector],
    correlation: float,
    values: Matrix,
    context: Context,
) -> tuple[Vector, list[int]]:
    """Put each triangle's percentiles in `values`. Return the draws of the total, and the triangles that have none."""
    total, failed = CorrelatedTotal(request.draws, correlation, np.random.default_rng([request.seed, 0])), []
    for sheet, projection in zip(batches.sheets, projections, strict=True):
        for index in np.flatnonzero(sheet.failures.sound).tolist():
            group = int(sheet.members[index])
            reserve, error = (np.nan_to_num(by_group[name][[group]]) for name in ("reserve", "standard_error"))
            random = np.random.default_rng([request.seed, group + 1])
            draws = bootstrap_reserves(
                sheet.triangles, projection.pattern, index, request.draws, random, lambda: context.progress(0.8)
            )
            if draws is not None:
                total.add(draws := np.sort(draws))
                values[group] = np.quantile(draws, request.percentiles)
            elif reserve[0] or error[0]:
                failed.append(group)
                evenly = (np.arange(request.draws) + 0.5) / request.draws
                total.add(percentiles.lognormal_percentiles(reserve, error, evenly)[0])
    return total.draws, failed


def _table(paths: pa.Array, groups: Codes, probabilities: Vector, values: Matrix) -> pa.Table:
    """The group -1 is the total."""
    repeated = np.repeat(groups, len(probabilities))
    return build_table(
        group=paths.take(pa.array(repeated, mask=repeated < 0)),
        probability=np.tile(probabilities, len(groups)),
        reserve=values.ravel(),
    )
