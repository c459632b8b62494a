"""Each kind at ten times its workload, each size in a process of its own."""

import pkgutil
from collections.abc import Iterator
from functools import partial
from importlib import import_module

import psutil

from benchmarks import workloads
from benchmarks.harness import Measurement, Scalable, median_time
from benchmarks.memory import peak_megabytes


def _scalables() -> dict[str, Scalable]:
    modules = [import_module(f"{workloads.__name__}.{each.name}") for each in pkgutil.iter_modules(workloads.__path__)]
    return {scalable.name: scalable for module in modules for scalable in getattr(module, "SCALABLE", [])}


def _run(name: str, multiple: int) -> tuple[float, float]:
    """Return the median time, and the megabytes that the process had before there was any data."""
    scalable = _scalables()[name]
    idle = psutil.Process().memory_info().rss / 1e6
    return median_time(scalable.build(multiple), runs=7 if multiple == 1 else 5)[0], idle


def tenfold() -> Iterator[Measurement]:
    for name in _scalables():
        (peak, (seconds, idle)), (tenfold_peak, (tenfold_seconds, tenfold_idle)) = (
            peak_megabytes(partial(_run, name, multiple)) for multiple in (1, 10)
        )
        yield Measurement(f"{name} × 10, time", "× 1", tenfold_seconds, seconds, 13, "at most")
        yield Measurement(f"{name} × 10, memory", "× 1", tenfold_peak - tenfold_idle, peak - idle, 13, "at most", "MB")


BENCHMARKS = [tenfold]
