"""Claim frequency with standard errors in glum. Arguments: the CSV file, the factors and the numeric terms."""

import json
import statistics
import sys
import time

import numpy as np
import pandas as pd
from glum import GeneralizedLinearRegressor
from threadpoolctl import threadpool_limits

policies = pd.read_csv(sys.argv[1])
factors, numbers = sys.argv[2].split(","), sys.argv[3].split(",")


def fit():
    terms = policies[factors + numbers].astype(dict.fromkeys(factors, "category"))
    # With no penalty, glum's least-squares solver on its own categorical matrices is its quickest path.
    model = GeneralizedLinearRegressor(family="poisson", alpha=0, solver="irls-ls", drop_first=True, gradient_tol=1e-8)
    rates, exposures = policies["nclaims"] / policies["expo"], policies["expo"]
    model.fit(terms, rates, sample_weight=exposures)
    errors = model.std_errors(terms, rates, sample_weight=exposures, dispersion=1.0, robust=False)
    return model.predict(terms), errors


def median_time(threads):
    times = []
    with threadpool_limits(threads):
        for _ in range(6):
            started = time.perf_counter()
            fit()
            times.append(time.perf_counter() - started)
    return statistics.median(times[1:])


premiums, errors = fit()
# glum inflates its covariance by Σw/(Σw − p), which R and Credence do not.
errors = np.asarray(errors) * np.sqrt(1 - len(errors) / policies["expo"].sum())
answer = {"premiums": premiums[:1000].tolist(), "errors": errors[-len(numbers) :].tolist()}
# Its threads can lose more than they gain on few cores, so it gets the better of one and all.
print(json.dumps({"seconds": min(median_time(1), median_time(None)), **answer}))
