"""Whether a fit's premiums add up to the losses that it was fitted to."""

import math
from collections.abc import Iterator
from typing import Annotated, TypeAlias

from pydantic import Field

from app.problems import Notice

_IMBALANCE = 0.02

Balance: TypeAlias = Annotated[
    float | None, Field(description="The total of the fitted premiums over the total that was observed.")
]


def balance_notices(balance: float, cure: str = "") -> Iterator[Notice]:
    if 0 < balance < math.inf and abs(balance - 1) >= _IMBALANCE:
        message = (
            f"On the rows that were fitted, the premiums add up to {balance:.1%} of what was observed, since this "
            f"model does not keep the total. To collect it, multiply them by {1 / balance:.4f}. {cure}"
        )
        yield Notice("off_balance", message.strip())
