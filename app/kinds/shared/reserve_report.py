"""How the reports of both kinds of reserve list their tables."""

import numpy as np
import pyarrow as pa

from app.kinds.declarations import PLOTTED, Listing
from app.tabular.building import column_array

HEADLINES = ("reserve", "standard_error", "discounted_reserve")
_UNDISCOUNTED = {"discounted": "amount", "discounted_reserve": "reserve"}


def telling_columns(table: pa.Table) -> list[str]:
    """Leave out a discounted column that only repeats the plain one."""

    def repeats(name: str) -> bool:
        if (twin := _UNDISCOUNTED.get(name, "")) not in table.column_names:
            return False
        return np.allclose(column_array(table, name), column_array(table, twin), rtol=1e-12, atol=0, equal_nan=True)

    return [name for name in table.column_names if not repeats(name)]


BY_RESERVE = Listing(telling_columns, largest=("exposure", "reserve"))
LISTINGS = {
    "origins": Listing(telling_columns, largest=(), most_rows=135),
    "projection": PLOTTED,
    "cash_flows": Listing(telling_columns),
}
