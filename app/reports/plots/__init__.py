"""Plots, which a kind's `Report` names as "module.function". Each takes a fit and yields its figures."""

from collections.abc import Callable, Iterator
from importlib import import_module

from app.kinds.kind import Fit
from app.reports.chart import Figure

Plot = Callable[[Fit], Iterator[Figure]]


def find_plot(name: str) -> Plot:
    module, _, function = name.rpartition(".")
    plot: Plot = getattr(import_module(f"{__name__}.{module}"), function)
    return plot
