"""Rates by LightGBM, with its rounds chosen by three-fold cross-validation.

Arguments: the CSV file, the column of totals, that of their weights, the Tweedie power, the numbers and the factors,
and the depths to choose among. Rows marked `held_out` are only predicted.
"""

import json
import sys
import time

import lightgbm
import numpy as np
import pandas as pd

path, total, weight, power, numbers, factors, depths = sys.argv[1:]
policies, factors = pd.read_csv(path), factors.split(",")
family = {"1": {"objective": "poisson"}, "2": {"objective": "gamma"}}
objective = family.get(power, {"objective": "tweedie", "tweedie_variance_power": float(power)})

started = time.perf_counter()
columns = policies[numbers.split(",") + factors].astype(dict.fromkeys(factors, "category"))
is_learnt = (policies["held_out"] == 0) & (policies[total] > 0 if power == "2" else True)
learn, tried = policies[is_learnt], []
mean = learn[total].sum() / learn[weight].sum()
rows = lightgbm.Dataset(
    columns[is_learnt], learn[total] / learn[weight] / mean, weight=learn[weight], free_raw_data=False
)
for depth in map(int, depths.split(",")):
    settings = {**objective, "max_depth": depth, "num_leaves": 2**depth, "learning_rate": 0.05, "verbose": -1}
    settings |= {"min_data_in_leaf": min(100, len(learn) // 30), "seed": 1}
    stop = lightgbm.early_stopping(50, verbose=False)
    losses = next(iter(lightgbm.cv(settings, rows, 3000, nfold=3, stratified=False, callbacks=[stop]).values()))
    tried.append((min(losses), int(np.argmin(losses)) + 1, depth, settings))
_, rounds, _, settings = min(tried)
model = lightgbm.train(settings, rows, rounds)
seconds = time.perf_counter() - started

# Boosting stops short of balance, so it is scaled to the losses as a tariff is.
scale = learn[total].sum() / (model.predict(columns[is_learnt]) @ learn[weight])
print(
    json.dumps({"seconds": seconds, "premiums": (scale * model.predict(columns[policies["held_out"] == 1])).tolist()})
)
