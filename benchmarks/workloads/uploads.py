"""Uploads over HTTP: their time against pandas, and the server's memory against the file's size."""

import io
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.harness import Measurement, MissingError, largest_difference, median_time
from benchmarks.serving import serving
from benchmarks.workloads.service import ROUNDS, portfolio

GIGABYTE = 10**9


def claims(rows: int = 500_000) -> bytes:
    """As a German system exports them: an id for each row, dates with points, and decimal commas."""
    random = np.random.default_rng(1)
    days = pd.Series(pd.date_range("2015-01-01", periods=3650).strftime("%d.%m.%Y"))
    table = {
        "claim": [f"P{number:07}" for number in range(rows)],
        "occurred": days.take(random.integers(0, len(days), rows)).to_numpy(),
        "town": random.choice(["Köln", "München", "Berlin", "Düsseldorf"], rows),
        "paid": random.lognormal(7, 1.5, rows).round(2),
    }
    return pd.DataFrame(table).to_csv(sep=";", decimal=",", index=False).encode()


def repeated(content: bytes, size: int) -> bytes:
    """Return about `size` bytes of copies of a file's rows, each copy with ids of its own."""
    header, _, rows = content.partition(b"\n")
    copies = (rows.replace(b"P0", b"P%03d" % copy) for copy in range(round(size / len(rows.replace(b"P0", b"P000")))))
    return b"".join((header, b"\n", *copies))


def upload_time() -> Iterator[Measurement]:
    content = portfolio()[1]
    with serving() as server:
        # In turn, so that a slow spell of the machine falls on both.
        sides = (lambda: server.call("POST", "/v1/datasets", content), lambda: pd.read_csv(io.BytesIO(content)))
        uploading, reading = np.median([[median_time(side, 3)[0] for side in sides] for _ in range(ROUNDS)], axis=0)
        dataset, frame = sides[0](), sides[1]()
    ours = [dataset["rows"], *(row["ratio"] for row in dataset["preview"])]
    difference = largest_difference(ours, [len(frame), *frame["ratio"][: len(ours) - 1]])
    workload = "Upload of a CSV of 1,000,000 rows"
    yield Measurement(workload, "`pandas.read_csv`", uploading, reading, 3, "at most", "s", difference, 1e-12)


def upload_memory(size: int = GIGABYTE) -> Iterator[Measurement]:
    if sys.platform != "linux":
        raise MissingError("a server's peak memory is read from /proc")
    for kind, sample in (("CSV", portfolio()[1]), ("CSV with decimal commas, dates and an id for each row", claims())):
        content = repeated(sample, size)
        with serving() as server:
            rows = server.call("POST", "/v1/datasets", content)["rows"]
            peak = int(Path(f"/proc/{server.pid}/status").read_text().split("VmHWM:")[1].split()[0]) * 1024
        workload = f"Peak memory of an upload of a {size / GIGABYTE:g} GB {kind}"
        difference = abs(rows / (content.count(b"\n") - 1) - 1)
        yield Measurement(workload, "the file's size", peak / 1e6, len(content) / 1e6, 2, "at most", "MB", difference)


BENCHMARKS = [upload_time, upload_memory]
