"""The models to try when a request names only its columns. The choice looks at no held-out period."""

from typing import Any

import numpy as np

from app.estimators.arrays import Vector
from app.estimators.backtest import are_whole
from app.estimators.groups import Groups
from app.kinds.comparison.history import History
from app.kinds.comparison.schema import WIDE, Candidate

_MOST_DISPERSION = 10.0  # whole numbers that vary more than this many times a Poisson count are amounts of money
_LARGEST_USUAL_COUNT = 20


def suggest(history: History, entity: str, period: str) -> list[Candidate]:
    periods, earlier = history.tested[0], history.ranks < history.tested[0]
    values, weights = history.experience.values[earlier], history.experience.weights[earlier]
    counts = _are_counts(Groups(history.risks.codes[earlier], history.risks.count), values, weights)
    plain, trend = {"kind": "buhlmann-straub"}, {"kind": "regression", "terms": [], "fixed_terms": [period]}
    capped, drifting = {"large_losses": "estimate"}, {"decay": "estimate"}
    models: list[tuple[bool, str, dict[str, Any]]] = [
        (periods >= 2 or not counts, "Bühlmann–Straub", plain),
        (periods >= 2, "Bühlmann–Straub by REML", {**plain, "method": "reml"}),
        (counts, "Poisson Bühlmann–Straub", {**plain, "method": "poisson"}),
        (
            counts and history.outcome not in WIDE,
            "Poisson mixed model",
            {"kind": "glm", "terms": [], "random": [entity]},
        ),
        (periods >= 2, "large losses capped", {**plain, **capped}),
        (periods >= 3, "drifting risks", {**plain, **drifting}),
        (periods >= 3, "drifting risks, large losses capped", {**plain, **drifting, **capped}),
        (periods >= 3, "common trend", trend),
        (periods >= 4, "common trend, AR(1) errors", {**trend, "errors": {"structure": "ar"}}),
        (periods >= 3, "own trends", {"kind": "regression", "terms": [period]}),
        (periods >= 3 and values.min() > 0, "common exponential trend", {**trend, "trend": "exponential"}),
    ]
    return [Candidate.model_validate({"name": name, **fields}) for suits, name, fields in models if suits]


def _are_counts(risks: Groups, values: Vector, weights: Vector) -> bool:
    totals = values * weights
    if not are_whole(totals) or not totals.any():
        return False
    freedom = len(values) - np.count_nonzero(risks.sizes)
    if not freedom:
        return bool(np.median(totals[totals > 0]) <= _LARGEST_USUAL_COUNT)
    within = weights @ (values - risks.weighted_means(values, weights)[1][risks.codes]) ** 2 / freedom
    return bool(within <= _MOST_DISPERSION * np.average(values, weights=weights))
