"""A fit as tables for a terminal."""

import re
import sys
from typing import Any

from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from app.kinds.kind import Fit
from app.kinds.parameters import flattened
from app.problems import figure

_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f]")  # A label must not be able to steer the terminal.


def print_fit(fit: Fit, rows: int) -> None:
    console = Console(markup=False, highlight=False, emoji=False, width=None if sys.stdout.isatty() else 100)
    summary = fit.summary(rows)
    console.print(_shown(fit.kind.finding(fit.request, fit.result)), end="\n\n")
    summary["diagnostics"].pop("seconds")
    figures = Table(box=None, show_header=False, pad_edge=False)
    for name, keys, value in flattened({**summary["parameters"], **summary["diagnostics"]}, into_lists=False):
        figures.add_row(Text(_shown(".".join([name, *map(str, keys)]))), Text(_shown(value)))
    console.print(figures)
    for name, table in summary["tables"].items():
        if table["items"]:
            _print_table(console, name, table["items"], table["rows"])
    for notice in summary["warnings"]:
        console.print(f"\nWarning ({notice['code']}): {_shown(notice['message'])}", style="yellow")


def _print_table(console: Console, name: str, items: list[dict[str, Any]], rows: int) -> None:
    names = [column for column in items[0] if any(item[column] is not None for item in items)]
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for column in names:
        numeric = any(isinstance(item[column], int | float) for item in items)
        table.add_column(
            Text(column.replace("_", "\n") if len(names) > 6 else column), justify="right" if numeric else "left"
        )
    for item in items:
        table.add_row(*(Text(_shown(item[column])) for column in names))
    console.print(
        f"\n{name}" + (f" (the first {len(items)} of {rows:,} rows)" if rows > len(items) else ""), style="bold"
    )
    # A number cut short to fit the window would read as another number.
    table.width = console.measure(table, options=console.options.update(width=10_000)).maximum
    console.print(table, crop=False, width=None)


def _shown(value: Any) -> str:
    if isinstance(value, float):
        return figure(value)
    if isinstance(value, list):
        return f"[{'  '.join(map(_shown, value))}]"
    if isinstance(value, dict):
        return ", ".join(f"{_shown(key)}={_shown(item)}" for key, item in value.items())
    return "" if value is None else _CONTROL.sub("\ufffd", str(value))
