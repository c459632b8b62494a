"""The plots of each kind. A kind that is not listed gets a report without any."""

from collections.abc import Callable, Iterator, Mapping, Sequence

from app.kinds.kind import Fit
from app.reports.chart import Figure
from app.reports.plots import crossed, evidence, glm, rating, reserves, trends

Plot = Callable[[Fit], Iterator[Figure]]

PLOTS: Mapping[str, Sequence[Plot]] = {
    "buhlmann-straub": (rating.entities,),
    "hierarchical": (rating.levels,),
    "regression": (trends.lines, trends.coefficients),
    "crossed": (crossed.grid, crossed.effects, crossed.cells),
    "glm": (glm.relativities, glm.random_effects, glm.full_credibility, glm.residuals),
    "glm-credibility": (trends.contracts,),
    "triangle-reserve": (reserves.development, reserves.origins, reserves.cash_flows, reserves.groups),
    "glm-reserve": (reserves.development, reserves.origins, reserves.cash_flows, reserves.lags),
    "comparison": (evidence.ranking, evidence.quintiles, evidence.periods),
    "simulation": (evidence.spread, evidence.efficiency, evidence.ratios),
}
