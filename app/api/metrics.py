"""Prometheus metrics. Requests are summed over this server's processes; fits are read from the shared database."""

import contextlib
import os
from collections import defaultdict
from collections.abc import Iterator
from itertools import accumulate

from prometheus_client import CollectorRegistry, Counter, Histogram, generate_latest
from prometheus_client.core import GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.multiprocess import MultiProcessCollector
from prometheus_client.registry import Collector

from app.api.service import Service
from app.store import claims
from app.store.claims import TIME_BUCKETS
from app.store.database import UnavailableError
from app.store.rows import Record

_REQUEST_BUCKETS = (0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 0.25, 1.0, 2.5, 10.0, 30.0, 300.0)


class Metrics:
    def __init__(self, service: Service) -> None:
        self._registry = CollectorRegistry()
        shared = "PROMETHEUS_MULTIPROC_DIR" in os.environ
        own = None if shared else self._registry
        self._requests = Counter("credence_requests", "HTTP requests.", ("method", "route", "status"), registry=own)
        self._seconds = Histogram(
            "credence_request_seconds", "Time to reply.", ("method", "route"), registry=own, buckets=_REQUEST_BUCKETS
        )
        self._series: dict[tuple[str, str, int], tuple[Counter, Histogram]] = {}
        if shared:
            MultiProcessCollector(self._registry)  # type: ignore[no-untyped-call]
        self._registry.register(_FitCollector(service))

    def observe(self, method: str, route: str, status: int, seconds: float) -> None:
        key = (method, route, status)
        if key not in self._series:
            self._series[key] = self._requests.labels(*key), self._seconds.labels(method, route)
        count, times = self._series[key]
        count.inc()
        times.observe(seconds)

    def text(self) -> bytes:
        return generate_latest(self._registry)


class _FitCollector(Collector):
    def __init__(self, service: Service) -> None:
        self._service = service

    def collect(self) -> Iterator[Metric]:
        reachable = False
        with contextlib.suppress(UnavailableError):
            depths, totals = self._service.read(claims.queue_depth), self._service.read(claims.time_totals)
            reachable = True
            queue = GaugeMetricFamily("credence_queue_depth", "Unfinished fits on all machines.", labels=["status"])
            for status, depth in depths.items():
                queue.add_metric([status], depth)
            yield queue
            yield _fit_times(totals)
        yield GaugeMetricFamily("credence_database_up", "Whether the database answers.", value=reachable)


def _fit_times(totals: list[Record]) -> Metric:
    bounds = [*map(str, TIME_BUCKETS), "+Inf"]
    counts: dict[tuple[str, str], list[int]] = defaultdict(lambda: [0] * len(bounds))
    seconds: dict[tuple[str, str], float] = defaultdict(float)
    for total in totals:
        counts[total["kind"], total["status"]][total["bucket"]] = int(total["fits"])
        seconds[total["kind"], total["status"]] += total["seconds"]
    times = HistogramMetricFamily("credence_fit_seconds", "Time of fits on all machines.", labels=["kind", "status"])
    for labels, buckets in counts.items():
        times.add_metric(labels, list(zip(bounds, accumulate(buckets), strict=True)), seconds[labels])
    return times
