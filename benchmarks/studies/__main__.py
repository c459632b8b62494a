"""Rerun the studies and write the page. The exit status is 1 if one of its findings does not hold."""

import argparse
from pathlib import Path

from benchmarks.studies.page import findings, render
from benchmarks.studies.runs import Runs


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=500)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--output", type=Path, default=Path(__file__).resolve().parents[2] / "docs" / "studies.md")
    options = parser.parse_args()
    runs = Runs(options.replicates, options.seed)
    options.output.write_text(render(runs), encoding="utf-8")
    return int(not all(holds for *_, holds in findings(runs)))


if __name__ == "__main__":
    raise SystemExit(main())
