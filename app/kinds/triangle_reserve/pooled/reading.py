"""Premiums and case reserves, as far as the pooled method can use them."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from app.estimators.arrays import Mask, Matrix, Stack
from app.estimators.reserving import chain_ladder
from app.estimators.reserving.chain_ladder import Pattern
from app.kinds.triangle_reserve.factors import average_pattern
from app.kinds.triangle_reserve.projection import Projection
from app.kinds.triangle_reserve.reading import read_volumes
from app.kinds.triangle_reserve.schema import TriangleRequest
from app.kinds.triangle_reserve.sheets import Finding, Sheet
from app.problems import InputError


@dataclass(frozen=True)
class PooledSheet:
    """What the method reads from one sheet."""

    sheet: Sheet
    pattern: Pattern  # the chain ladder's
    premiums: Matrix
    case_reserves: Stack
    case_known: Mask  # (G, I, J); none for a triangle whose case reserves cannot be used
    is_below: Mask  # (G,), where `reported` is mostly below the payments
    findings: tuple[Finding, ...]

    @classmethod
    def read(cls, request: TriangleRequest, sheet: Sheet, paths: pa.Array) -> "PooledSheet":
        paid, pattern, findings = sheet.triangles, average_pattern(request, sheet, paths), []
        premiums: Matrix = np.zeros(paid.present.shape)
        if name := request.prior_ultimate or request.premium:
            field = "prior_ultimate" if request.prior_ultimate else "premium"
            premiums = read_volumes(sheet, name, field, paid.present, lenient=True)
            message = f"Some origins have claims and no positive `{field}`. Their nearest origins' claims stand in."
            findings.append((((premiums == 0) & (paid.latest > 0)).any(axis=1), "premium_missing", message))
        if sheet.reported is None:
            none = np.zeros_like(paid.known)
            return cls(sheet, pattern, premiums, np.zeros(none.shape), none, none[:, 0, 0], tuple(findings))

        known, both = sheet.reported.known & paid.known, (1, 2)
        case_reserves = (sheet.reported.amounts - paid.amounts) * known
        case_reserves[np.abs(case_reserves) <= 1e-9 * np.abs(paid.amounts)] = 0.0
        below, has_paid = (case_reserves < 0).sum(axis=both), (known & (paid.amounts != 0)).sum(axis=both)
        is_below = 2 * below > has_paid
        is_latest = paid.ahead & paid.known
        is_open = np.arange(known.shape[2]) < paid.oldest_age[:, None, None]
        is_usable = ~is_below & (case_reserves > 0).any(axis=both) & ~(is_latest & is_open & ~known).any(axis=both)
        message = "`reported` is below the payments in some cells, where the case reserve is taken as 0."
        findings.append((is_usable & (below > 0), "reported_below_paid", message))
        message = (
            "`reported` is empty on the latest diagonal, never above the payments, or mostly below them, "
            "so the reserve rests on the payments alone."
        )
        findings.append((~is_usable & paid.amounts.any(axis=both), "reported_not_used", message))
        known = (known | is_latest) & is_usable[:, None, None]
        return cls(sheet, pattern, premiums, np.maximum(case_reserves, 0) * known, known, is_below, tuple(findings))

    def unfitted(self) -> Projection:
        """For a sheet whose triangles have all failed."""
        return Projection(self.pattern, chain_ladder.project(self.sheet.triangles, self.pattern))


def require_reported(request: TriangleRequest, inputs: list[PooledSheet]) -> None:
    if any(own.is_below.any() for own in inputs) and not any(own.case_known.any() for own in inputs):
        detail = "`reported` is mostly below the payments in `value`. It must be paid plus case reserves: add the"
        cure = "payments to a column of case reserves, and check that the two columns are not swapped."
        raise InputError(f"{detail} {cure}", field="reported", column=request.reported)
