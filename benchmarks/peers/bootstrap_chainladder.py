"""The over-dispersed Poisson bootstrap of one cumulative triangle, with as many draws as the argument says."""

import json
import statistics
import sys
import time
import warnings

import chainladder as cl
import numpy as np
import pandas as pd


def fit(frame: pd.DataFrame, draws: int) -> dict[str, object]:
    triangle = cl.Triangle(frame, origin="origin", development="valued", columns="paid", cumulative=True)
    samples = cl.BootstrapODPSample(n_sims=draws, random_state=1).fit_transform(triangle)
    reserves = np.nansum(cl.Chainladder().fit(samples).ibnr_.values, axis=(1, 2, 3))
    return {"deviation": reserves.std(), "percentiles": np.quantile(reserves, [0.05, 0.25, 0.5, 0.75, 0.95]).tolist()}


warnings.simplefilter("ignore")
table, times = pd.read_csv(sys.argv[1]), []
for _ in range(4):
    started = time.perf_counter()
    answer = fit(table, int(sys.argv[2]))
    times.append(time.perf_counter() - started)
print(json.dumps({"seconds": statistics.median(times[1:]), **answer}))
