"""A frequency tariff with four curves, five factors and a map, by REML in superglm. `held_out` rows are predicted."""

import json
import statistics
import sys
import time

import pandas as pd
from superglm import Categorical, Spline, SuperGLM

policies = pd.read_csv(sys.argv[1])
learn, test = policies[policies["held_out"] == 0], policies[policies["held_out"] == 1]
curves, factors = ["ageph", "bm", "power", "agec", "lat", "long"], ["coverage", "sex", "fuel", "use", "fleet"]


def fit():
    # Its map is a curve in each coordinate. Their tensor product as well would take several times as long.
    features = {name: Spline(kind="cr", k=10) for name in curves} | {name: Categorical() for name in factors}
    model = SuperGLM(family="poisson", selection_penalty=0.0, discrete=True, features=features)
    rates = learn["nclaims"] / learn["expo"]
    return model.fit_reml(learn[curves + factors], rates, sample_weight=learn["expo"], runtime_validation="skip")


model, times = fit(), []
for _ in range(3):
    started = time.perf_counter()
    fit()
    times.append(time.perf_counter() - started)
print(json.dumps({"seconds": statistics.median(times), "premiums": model.predict(test[curves + factors]).tolist()}))
