"""A national insurer's book through the service, for the sizing in the docs. It needs about 12 GB of memory."""

import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from functools import partial
from typing import Any

import psutil

from benchmarks.serving import Server, serving
from benchmarks.workloads.service import FIELDS, PERIODS, policies, portfolio

ENTITIES = 5_000_000


def measured(server: Server, step: str, work: Callable[[], Any]) -> Any:
    """Print the step's time, and the most memory that the API process and any fit's process had during it."""
    api, peaks, started = psutil.Process(server.pid), [0, 0], time.perf_counter()
    with ThreadPoolExecutor(1) as thread:
        running = thread.submit(work)
        while not running.done():
            with suppress(psutil.Error):
                fits = [child.memory_info().rss for child in api.children(recursive=True)]
                peaks = [max(peaks[0], api.memory_info().rss), max(peaks[1], *fits)]
            time.sleep(0.02)
    stored = sum(file.stat().st_size for file in server.folder.glob("credence.db*"))
    gigabytes = " | ".join(f"{size / 1e9:.1f} GB" for size in (*peaks, stored))
    print(f"| {step} | {time.perf_counter() - started:.1f} s | {gigabytes} |", flush=True)
    return running.result()


def main() -> None:
    content, bodies = portfolio(ENTITIES)[1], [{"rows": [row]} for row in policies(100_000, ENTITIES)]
    print("| Step | Time | API's memory | Fit's memory | Database |\n|---|--:|--:|--:|--:|")
    with serving() as server:
        post = partial(server.call, "POST")
        step = f"Upload {ENTITIES * PERIODS:,} rows, {len(content) / 1e9:.1f} GB of CSV"
        request = {**FIELDS, "dataset": measured(server, step, partial(post, "/v1/datasets", content))["id"]}
        for kind, fields in (("regression", {"terms": ["year"]}), ("buhlmann-straub", {})):
            fit = measured(server, f"Fit `{kind}`", partial(post, f"/v1/fits/{kind}?wait=300", request | fields))
        path = f"/v1/fits/{fit['id']}/quotes"
        measured(server, "Load that fit for its first quote", partial(post, path, bodies[0]))
        print(f"\nIt then gives {server.load(path, bodies, 32, 10)[0]:,.0f} one-row quotes a second.")


if __name__ == "__main__":
    main()
