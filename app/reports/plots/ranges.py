"""The range of a reserve."""

from collections.abc import Iterator

from app.kinds.kind import Fit
from app.reports.chart import BLUE, ORANGE, Chart, Figure
from app.reports.plots.rows import numbers, ordered
from app.reports.scales import linear


def percentiles(fit: Fit) -> Iterator[Figure]:
    if (table := fit.result.tables.get("percentiles")) is None:
        return
    total = ordered(
        table.filter(table["group"].is_null()).select(["probability", "reserve"]).drop_null(), "probability"
    )
    if total.num_rows < 2:
        return
    amounts, probabilities, reserve = (
        numbers(total, "reserve"),
        numbers(total, "probability"),
        fit.result.parameters.reserve,
    )
    chart = Chart(linear("Payments to come", amounts, reserve), linear("Probability", 0, 1, percent=True))
    chart.line(amounts, probabilities, BLUE, weight=1.2)
    chart.dots(amounts, probabilities, BLUE, "Percentile")
    chart.rule(x=reserve, label="Reserve", colour=ORANGE)
    yield Figure("Range of the total", "The chance that an amount is enough for all that remains to be paid.", [chart])
