"""Groups that only add up others, such as a block "All lines", and would double the reserve."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from app.estimators.arrays import Codes, Mask, Matrix
from app.kinds.triangle_reserve.sheets import Sheet
from app.problems import InputError
from app.tabular.total_labels import PERHAPS_TOTAL

TOTAL = "total_group"
_FEWEST_CELLS = 6  # for a sum to be no accident, where no label calls it one
_SLACK = 0.002  # of a cell, by which a labelled total may be off, as where all was rounded to thousands


def without_totals(sheet: Sheet, paths: pa.Array) -> Sheet:
    """Fail the groups that are sums of others. `paths` holds the `by` values of the sheet's groups."""
    if len(paths) < 2:
        return sheet
    encoded = pc.dictionary_encode(paths.flatten())
    codes = encoded.indices.to_numpy().reshape(len(paths), -1)
    is_named = pc.match_substring_regex(encoded.dictionary, PERHAPS_TOTAL).to_numpy(zero_copy_only=False)[codes]
    amounts = sheet.triangles.amounts.reshape(len(paths), -1)
    sums = amounts.sum(axis=1)
    is_total, is_doubtful = np.zeros(len(paths), dtype=bool), np.zeros(len(paths), dtype=bool)
    for group, parts in _candidates(sheet, codes, is_named, sums, is_total):
        named, parts = bool(is_named[group].any()), parts[sums[parts] != 0]
        if len(parts) > (0 if named else 1) and _adds_up(amounts[group], amounts[parts], named=named):
            # Multiples of one triangle add up to another multiple by accident.
            is_accident = not named and np.linalg.matrix_rank(amounts[parts], rtol=1e-4) == 1
            (is_doubtful if is_accident else is_total)[group] = True
    detail = "This triangle is the sum of others, so it is left out of the totals. `where` fits it alone."
    sheet.failures.errors.update(dict.fromkeys(np.flatnonzero(is_total).tolist(), InputError(detail, code=TOTAL)))
    is_doubtful |= is_named.any(axis=1) & (sums >= sums[~is_total].max()) & (sums > 0)
    message = "A triangle may be the sum of others, by its name or its amounts. If so, leave it out with `where`."
    return sheet.noting(is_doubtful & ~is_total, "possible_total", message)


def _candidates(
    sheet: Sheet, codes: Codes, is_named: Mask, sums: Matrix, is_total: Mask
) -> Iterator[tuple[int, Codes]]:
    """Yield groups, each with others whose amounts come to about its own. The caller marks `is_total` as it goes."""
    count, named = len(codes), np.asarray(is_named.any(axis=1))
    # The groups that differ in one `by` column alone, and then all of them.
    families = [_family(np.delete(codes, column, axis=1)) for column in range(codes.shape[1]) if codes.shape[1] > 1]
    for family in (*families, np.zeros(count, np.intp)):
        others = np.bincount(family, sums * ~is_total)[family] - sums
        for group in np.flatnonzero(_is_near(others, sums) & ~is_total):
            yield int(group), np.flatnonzero((family == family[group]) & ~is_total & (np.arange(count) != group))
    # A subtotal follows or leads its parts in the file.
    if (named & ~is_total).any():
        first_rows = np.full(count, len(sheet.groups.codes))
        np.minimum.at(first_rows, sheet.groups.codes, np.arange(len(sheet.groups.codes)))
        order = np.argsort(first_rows)
        for place in np.flatnonzero((named & ~is_total)[order]):
            group = order[place]
            for run in (order[:place][::-1], order[place + 1 :], order):
                run = run[~named[run] & ~is_total[run]]
                for length in np.flatnonzero(_is_near(np.cumsum(sums[run]), sums[group]))[:20] + 1:
                    yield group, run[:length]


def _family(codes: Codes) -> Codes:
    family = np.zeros(len(codes), np.intp)
    for column in codes.T:
        family = np.unique(family * (codes.max() + 1) + column, return_inverse=True)[1]
    return family


def _is_near(found: Matrix, wanted: Matrix) -> Mask:
    return np.asarray((np.abs(found - wanted) <= 0.02 * np.abs(wanted)) & (wanted != 0))


def _adds_up(total: Matrix, parts: Matrix, *, named: bool) -> bool:
    unit = next((unit for unit in (1, 0.1, 0.01) if np.allclose(np.round(total / unit), total / unit, 0, 1e-6)), 0)
    rounding, sizes = unit * (len(parts) + 1) / 2, np.abs(total)
    slack = np.maximum(rounding, _SLACK * sizes) if named else np.minimum(rounding, 0.01 * sizes) + 1e-9 * sizes
    is_close = bool((np.abs(parts.sum(axis=0) - total) <= slack).all())
    return is_close and (named or len(np.unique(total[total != 0])) >= _FEWEST_CELLS)
