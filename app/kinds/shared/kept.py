"""A copy of one fit within the result of another, which then prices the same whatever becomes of the original."""

from collections.abc import Mapping
from typing import Any

import pyarrow as pa

from app.kinds.kind import Fit
from app.kinds.packing import ABSENT_DATASET, pack_fit, unpack_fit


def keep(fit: Fit, key: str) -> tuple[dict[str, Any], dict[str, pa.Table]]:
    """Return a value for the result's state, and hidden tables to add to its own. `key` tells kept fits apart."""
    return pack_fit(fit), {f"_{key}/{name}": table for name, table in fit.result.tables.items()}


def restore(state: Mapping[str, Any], tables: Mapping[str, pa.Table], key: str) -> Fit:
    """Undo `keep`, given the value that it returned and all the tables of the result."""
    prefix = f"_{key}/"
    own = {name.removeprefix(prefix): table for name, table in tables.items() if name.startswith(prefix)}
    return unpack_fit(state, own, ABSENT_DATASET)
