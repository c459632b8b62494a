"""Mack's method on the paid triangles of chainladder's `clrd` sample.

With the argument `sample`, print where that file is. Otherwise fit the table that is given.
"""

import json
import statistics
import sys
import time
import warnings
from pathlib import Path

import chainladder as cl
import numpy as np
import pandas as pd


def fit(frame: pd.DataFrame) -> dict[str, list]:
    columns = {"origin": "AccidentYear", "development": "DevelopmentYear", "columns": "CumPaidLoss"}
    triangles = cl.Triangle(frame, index=["GRNAME", "LOB"], cumulative=True, **columns)
    model = cl.MackChainladder().fit(cl.Development(sigma_interpolation="mack").fit_transform(triangles))
    return {
        "groups": triangles.index.to_numpy().tolist(),
        "reserves": np.nansum(model.ibnr_.set_backend("numpy").values, axis=(1, 2, 3)).tolist(),
        "errors": np.nan_to_num(np.asarray(model.total_mack_std_err_, dtype=float)).ravel().tolist(),
    }


if sys.argv[2:] == ["sample"]:
    print(json.dumps({"path": str(Path(cl.__file__).parent / "utils" / "data" / "clrd.csv")}))
else:
    warnings.simplefilter("ignore")
    table, times = pd.read_csv(sys.argv[1]), []
    for _ in range(6):
        started = time.perf_counter()
        answer = fit(table)
        times.append(time.perf_counter() - started)
    print(json.dumps({"seconds": statistics.median(times[1:]), **answer}))
