"""Prometheus metrics. Requests are summed over this server's processes; fits are read from the shared database."""

import contextlib
from bisect import bisect_left
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from itertools import accumulate
from typing import Any

import numpy as np
from prometheus_client import CollectorRegistry, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.registry import Collector

from app.api.counts import Counts
from app.api.service import Service
from app.kinds.quoting import QuoteColumns
from app.store import claims
from app.store.claims import TIME_BUCKETS
from app.store.database import UnavailableError

_REQUEST_BUCKETS = (0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 0.25, 1.0, 2.5, 10.0, 30.0, 300.0)
_OTHER_MODELS = ("", "(other)")  # No workspace or model can have these names.
_BY_MODEL = {
    "credence_model_requests": "Requests for a model's quotes.",
    "credence_model_refusals": "Of those requests, the ones that got an error.",
    "credence_model_quotes": "Rows that a model priced.",
    "credence_model_unknown_entities": "Of those rows, the ones whose entity the fit never saw.",
    "credence_model_outside_data": "Of those rows, the ones with a value outside the fit's data.",
}


class Tally:
    """What one request's quotes add to their model's metrics."""

    __slots__ = ("outside", "rows", "unknown")

    def __init__(self) -> None:
        self.rows = self.unknown = self.outside = 0

    def add(self, rows: int, columns: QuoteColumns) -> None:
        self.rows += rows
        if (known := columns.get("known_entity")) is not None:
            self.unknown += (known.tolist() if isinstance(known, np.ndarray) else known).count(False)
        if (outside := columns.get("outside_data")) is not None:
            self.outside += sum(map(bool, outside))


class Metrics(Collector):
    def __init__(self, service: Service) -> None:
        self._service, self.counts = service, Counts()
        self._models: set[tuple[str, str]] = set()

    def observe(self, method: str, route: str, status: int, seconds: float) -> None:
        totals = self.counts.series(("requests", method, route, status), len(_REQUEST_BUCKETS) + 2)
        totals[bisect_left(_REQUEST_BUCKETS, seconds)] += 1
        totals[-1] += seconds

    def observe_model(self, workspace: str, name: str, tally: Tally | None) -> None:
        """Count a request to a model that exists, with no tally if it was refused."""
        if (model := (workspace, name)) not in self._models:
            if len(self._models) < self._service.settings.max_metric_models:
                self._models.add(model)
            else:
                model = _OTHER_MODELS
        totals = self.counts.series(("model", *model), len(_BY_MODEL))
        totals[0] += 1
        if tally is None:
            totals[1] += 1
        else:
            totals[2] += tally.rows
            totals[3] += tally.unknown
            totals[4] += tally.outside

    def observe_stale(self) -> None:
        self.counts.series(("stale",), 1)[0] += 1

    def text(self) -> bytes:
        registry = CollectorRegistry()
        registry.register(self)
        return generate_latest(registry)

    def collect(self) -> Iterator[Metric]:
        series: dict[str, list[tuple[list[str], list[float]]]] = defaultdict(list)
        for (family, *labels), totals in self.counts.of_all_processes().items():
            series[family].append((list(map(str, labels)), totals))
        requests = CounterMetricFamily("credence_requests", "HTTP requests.", labels=["method", "route", "status"])
        for labels, totals in series["requests"]:
            requests.add_metric(labels, sum(totals[:-1]))
        yield requests
        times = ((labels[:2], totals) for labels, totals in series["requests"])
        yield _histogram("credence_request_seconds", "Time to reply.", ["method", "route"], _REQUEST_BUCKETS, times)
        for position, (name, meaning) in enumerate(_BY_MODEL.items()):
            by_model = CounterMetricFamily(name, meaning, labels=["workspace", "model"])
            for labels, totals in series["model"]:
                by_model.add_metric(labels, totals[position])
            yield by_model
        stale = sum(totals[0] for _, totals in series["stale"])
        yield CounterMetricFamily("credence_stale_replies", "Requests quoted without the database.", value=stale)
        yield from self._of_the_database()

    def _of_the_database(self) -> Iterator[Metric]:
        reachable = False
        with contextlib.suppress(UnavailableError), self._service.database.read() as connection:
            depths, totals = claims.queue_depth(connection), claims.time_totals(connection)
            reachable = True
        yield GaugeMetricFamily("credence_database_up", "Whether the database answers.", value=reachable)
        if (free := self._service.database.free_bytes()) is not None:
            yield GaugeMetricFamily("credence_storage_free_bytes", "Room left on SQLite's disk.", value=free)
        if not reachable:
            return
        queue = GaugeMetricFamily("credence_queue_depth", "Unfinished fits on all machines.", labels=["status"])
        for status, depth in depths.items():
            queue.add_metric([status], depth)
        yield queue
        times = []
        for total in totals:
            counts = [int(total["fits"]) * (bucket == total["bucket"]) for bucket in range(len(TIME_BUCKETS) + 1)]
            times.append(([total["kind"], total["status"]], [*counts, total["seconds"]]))
        yield _histogram(
            "credence_fit_seconds", "Time of fits on all machines.", ["kind", "status"], TIME_BUCKETS, times
        )


def _histogram(
    name: str, meaning: str, labels: list[str], bounds: Sequence[float], parts: Iterable[tuple[list[str], list[float]]]
) -> Metric:
    """Each part has the count in every bucket and then the sum. Parts with the same labels are added."""
    summed: dict[tuple[str, ...], Any] = defaultdict(float)
    for values, totals in parts:
        summed[tuple(values)] += np.array(totals, float)
    histogram = HistogramMetricFamily(name, meaning, labels=labels)
    for key, total in summed.items():
        buckets = zip([*map(str, bounds), "+Inf"], accumulate(total[:-1].tolist()), strict=True)
        histogram.add_metric(key, list(buckets), float(total[-1]))
    return histogram
