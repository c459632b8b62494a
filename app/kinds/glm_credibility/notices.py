"""What a partial-credibility fit has to say about its contracts, and about how well the model suits them."""

import numpy as np
import pyarrow as pa

from app.estimators.arrays import Mask, Vector
from app.estimators.glm.families import Normal
from app.estimators.glm.partial.blend import Blend, Portfolio
from app.kinds.shared.balance import balance_notices
from app.problems import Notice, listed

_UNEQUAL = 4.0  # a ratio of variances that chance all but never gives to halves of this many rows
_ENOUGH_ROWS = 100


def contract_notices(names: pa.Array, blended: Blend, clipped: Mask) -> list[Notice]:
    undetermined = np.isnan(blended.own_coefficients).any(axis=1) & ~blended.unattained
    remarks = (
        ("not_identified", undetermined, "have too few different rows for coefficients of their own, but get premiums"),
        (
            "no_own_estimate",
            blended.unattained,
            "have no finite coefficients of their own, as without claims, but get premiums",
        ),
        ("outlying_experience", blended.outlying, "lie far beyond every simulated contract, so check their premiums"),
        (
            "premium_clipped",
            clipped,
            "have a blend outside the link's range, which is held at its edge and is no price",
        ),
    )
    return [
        Notice(code, f"These contracts {what}: {listed(names.filter(which).to_pylist(), 10)}.")
        for code, which, what in remarks
        if which.any()
    ]


def portfolio_notices(portfolio: Portfolio, premiums: Vector, balance: float) -> list[Notice]:
    notices = list(balance_notices(balance))
    if not isinstance(portfolio.family, Normal):
        return notices
    squares, high = portfolio.weights * (portfolio.values - premiums) ** 2, premiums > np.median(premiums)
    if 2 * high.sum() >= _ENOUGH_ROWS and squares[high].mean() > _UNEQUAL * squares[~high].mean():
        message = (
            "Rows with higher premiums vary far more, as claim counts and amounts do, but the normal family gives all "
            "rows one variance. It will believe high experience too much. Set `family` to poisson, gamma or tweedie."
        )
        notices.append(Notice("unequal_variance", message))
    return notices
