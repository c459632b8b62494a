"""What every method makes of a sheet of triangles."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import pyarrow as pa

from app.estimators.arrays import Matrix, Stack, Vector
from app.estimators.reserving.chain_ladder import Pattern, SquaredErrors
from app.estimators.reserving.priors import Blend
from app.kinds.triangle_reserve.sheets import Finding


@dataclass(frozen=True)
class Projection:
    """Reserves, cash flows and scores all come from `square`. A method's own columns join or replace the tables'."""

    pattern: Pattern
    square: Stack  # (G, I, J + 1), cumulative, ending in the ultimate
    errors: SquaredErrors | None = None
    blend: Blend | None = None
    factor_columns: Mapping[str, Matrix] = field(default_factory=dict)  # each (G, J), with the tail last
    origin_columns: Mapping[str, Matrix] = field(default_factory=dict)  # each (G, I)
    group_columns: Mapping[str, Vector] = field(default_factory=dict)  # each (G,)
    residuals: Stack | None = None  # (G, I, J − 1), standardised; by default those of the link ratios
    collective: pa.Table | None = None  # what a later fit needs, to take this one as its benchmark
    findings: tuple[Finding, ...] = ()
