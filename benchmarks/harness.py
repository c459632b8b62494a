"""Timing and agreement checks that all benchmarks share."""

import json
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pyarrow as pa
from pyarrow import csv

from benchmarks import reference_data

T = TypeVar("T")
HERE = Path(__file__).resolve().parent
PEER_PYTHON = HERE.parent / ".venv-peers" / "bin" / "python"


class MissingError(Exception):
    """A peer or a data file is not on this machine."""


@dataclass(frozen=True)
class Measurement:
    """One row of the results: `ours` against `reference`, both in `unit`."""

    workload: str
    against: str
    ours: float
    reference: float
    target: float
    # "faster": reference / ours must reach the target. "at most" and "at least": ours / reference must.
    rule: str = "faster"
    unit: str = "s"
    difference: float | None = None  # the largest relative difference between the two answers
    tolerance: float = 0.0

    @property
    def ratio(self) -> float:
        return self.reference / self.ours if self.rule == "faster" else self.ours / self.reference

    @property
    def holds(self) -> bool:
        return self.ratio <= self.target if self.rule == "at most" else self.ratio >= self.target

    @property
    def agrees(self) -> bool:
        return self.difference is None or self.difference <= self.tolerance


@dataclass(frozen=True)
class Scalable:
    """A workload that can be built at a multiple of its size, for the growth rows."""

    name: str
    build: Callable[[int], Callable[[], object]]  # makes the data at that multiple and returns the fit to time


def median_time(work: Callable[[], T], runs: int = 7) -> tuple[float, T]:
    """Return the median time after one warm-up run, and the answer."""
    answer, times = work(), []
    for _ in range(runs):
        started = time.perf_counter()
        answer = work()
        times.append(time.perf_counter() - started)
    return statistics.median(times), answer


def largest_difference(ours: Any, theirs: Any) -> float:
    ours, theirs = np.asarray(ours, dtype=float), np.asarray(theirs, dtype=float)
    if ours.shape != theirs.shape:
        return float("inf")
    return float(np.max(np.abs(ours - theirs) / np.maximum(np.abs(theirs), 1e-3 * np.mean(np.abs(theirs)))))


def public_data(name: str) -> Path:
    path = reference_data.FOLDER / "data" / "public" / name
    if not path.exists():
        raise MissingError(reference_data.absent(f"data/public/{name}"))
    return path


def run_peer(script: str, table: pa.Table | None, *arguments: str) -> Mapping[str, Any]:
    """Run `peers/<script>` (R or Python) with the path of a CSV file and `arguments`.

    The script reads the file, times its own work, and prints as its last line a JSON object with `seconds` (the median)
    and its answers.
    """
    program = shutil.which("Rscript" if script.endswith(".R") else PEER_PYTHON)
    if program is None:
        raise MissingError(f"nothing here runs {script}")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "input.csv"
        if table is not None:
            csv.write_csv(table, path)
        command = [program, str(HERE / "peers" / script), str(path), *arguments]
        done = subprocess.run(command, capture_output=True, text=True, check=False)
    if "there is no package called" in done.stderr or "ModuleNotFoundError" in done.stderr:
        raise MissingError(f"a package that {script} needs is not installed")
    if done.returncode:
        sys.stderr.write(done.stderr)
        done.check_returncode()
    answer: Mapping[str, Any] = json.loads(done.stdout.splitlines()[-1])
    return answer
