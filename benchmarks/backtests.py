"""Does a model chosen on earlier years beat Bühlmann–Straub on the last? `python -m benchmarks.backtests`.

The choice is made by a comparison that is not given the last year, and holds out the two years before it.
"""

import json
from collections.abc import Iterator
from typing import Any

from app.kinds.local import fit
from benchmarks.harness import public_data

_PLAIN = "Bühlmann–Straub"
PORTFOLIOS: dict[str, tuple[range, dict[str, str]]] = {
    "workers_comp.csv": (range(1, 7), {"entity": "CL", "period": "YR", "total": "LOSS", "weight": "PR"}),
    "french_motor_panel.csv.gz": (
        range(1999, 2007),
        {"entity": "IDpol", "period": "Year", "total": "NbClaim", "weight": "Expo"},
    ),
    "massachusetts_bi.csv": (range(1993, 1998), {"entity": "TOWNCODE", "period": "YEAR", "value": "AC"}),
}


def _ranking(comparison: Any) -> dict[str, dict[str, Any]]:
    return {row["name"]: row for row in comparison.result.tables["ranking"].to_pylist()}


def rows(file: str) -> Iterator[list[str]]:
    (earlier, columns), path = PORTFOLIOS[file], public_data(file)
    choice = fit("comparison", path, **columns, holdout=2, where={columns["period"]: list(earlier)})
    tried, chosen = _ranking(choice), choice.result.parameters
    hindsight = fit("comparison", path, **columns)
    last = _ranking(hindsight)
    roles = {
        "baseline": ["own experience", "collective"],
        "to beat": [_PLAIN],
        "**chosen on earlier years**": [chosen.best],
        "lowest error on earlier years": [chosen.leader],
        "lowest error in hindsight": [hindsight.result.parameters.leader],
    }
    for role, name in ((role, name) for role, names in roles.items() for name in names):
        change = f"{last[name]['error'] / last[_PLAIN]['error'] - 1:+.2%}"
        if name != _PLAIN and role != "baseline":
            models = [{"name": n, "kind": tried[n]["kind"], **json.loads(tried[n]["request"])} for n in (name, _PLAIN)]
            pair = _ranking(fit("comparison", path, **columns, candidates=models))
            change += f" ± {max(pair[n]['standard_error'] for n in (name, _PLAIN)) / last[_PLAIN]['error']:.2%}"
        yield [file.split(".")[0], role, name, f"{last[name]['error']:.4g}", change if name != _PLAIN else ""]


def main() -> None:
    print("| Data | Role | Model | Error in the last year | Against Bühlmann–Straub |\n|---|---|---|---|---|")
    for file in PORTFOLIOS:
        for row in rows(file):
            print(f"| {' | '.join(row)} |", flush=True)


if __name__ == "__main__":
    main()
