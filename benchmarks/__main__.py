"""Run the benchmarks whose names contain any of the arguments, or all of them, and print a Markdown table.

Each module in `workloads` lists its functions in `BENCHMARKS`, and what can be scaled up in `SCALABLE`.
"""

import pkgutil
import sys
from importlib import import_module

from app.problems import figure
from benchmarks import workloads
from benchmarks.harness import Measurement, MissingError


def row(measured: Measurement) -> str:
    target = f"{'≤' if measured.rule == 'at most' else '≥'} {measured.target:g}×"
    agreement = "" if measured.difference is None else f"{measured.difference:.0e}"
    verdict = "ANSWERS DIFFER" if not measured.agrees else "yes" if measured.holds else "no"
    cells = [measured.workload, measured.against]
    cells += [f"{figure(value, 3)} {measured.unit}" for value in (measured.ours, measured.reference)]
    cells += [f"{figure(measured.ratio, 3)}×", target, verdict, agreement]
    return f"| {' | '.join(cells)} |"


def main(filters: list[str]) -> int:
    print("| Workload | Against | Credence | Reference | Ratio | Target | Holds | Answers differ by |")
    print("|---|---|--:|--:|--:|--:|---|--:|")
    agreed = True
    for module in pkgutil.iter_modules(workloads.__path__):
        for benchmark in import_module(f"benchmarks.workloads.{module.name}").BENCHMARKS:
            name = f"{module.name}.{benchmark.__name__}"
            if filters and not any(part in name for part in filters):
                continue
            try:
                for measured in benchmark():
                    agreed &= measured.agrees
                    print(row(measured), flush=True)
            except MissingError as missing:
                print(f"| {name} | missing: {missing} | | | | | | |", flush=True)
    return int(not agreed)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
