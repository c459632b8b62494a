"""A tariff's method and result, in words."""

from typing import Any

from app.kinds.results import Result
from app.kinds.tariff.replies import TariffParameters
from app.kinds.tariff.request import TariffRequest
from app.problems import figure, listed, quoted

_SLIGHT = 0.01  # a spread of log relativities that no price would notice
_MOST_DRIVERS = 3


def reference(request: TariffRequest) -> str:
    if request.claims and not (request.amount and request.expected):
        model = "A Poisson frequency times a gamma severity" if request.amount else "A Poisson frequency"
    else:
        model = "A Tweedie pure premium"
    sentences = [
        f"{model}, as a multiplicative model of raw factors{' on top of current rates' if request.expected else ''}.",
        "Every relativity has a Gaussian prior, whose variance is estimated by REML on the working model, as in Schall "
        "(1991). Curves are smoothed by Whittaker–Henderson penalties.",
        "Areas share an effect that fades with distance." if request.location else "",
        "Each entity has a Poisson–gamma level of its own." if request.entity else "",
        "Intervals take the variances as known.",
    ]
    return " ".join(filter(None, sentences))


def finding(request: TariffRequest, result: Result[TariffParameters]) -> str:
    factors = result.tables["factors"].to_pylist() if "factors" in result.tables else []
    priced = [row for row in factors if row["type"] not in ("period", "entity")]
    drivers = [row for row in priced if row["spread"] >= _SLIGHT and row["type"] != "interaction"]
    if drivers:
        opening = "The current rates miss most on" if request.expected else "The price depends most on"
        sentences = [f"{opening} {'; then on '.join(map(_driver, drivers[:_MOST_DRIVERS]))}."]
    else:
        held = "the shape of the current rates" if request.expected else "one rate for all"
        sentences = [f"The data give no factor enough credibility to move far from {held}."]
    if others := [row["factor"] for row in drivers[_MOST_DRIVERS:]]:
        sentences.append(f"It depends less on {listed(others, 8)}.")
    if drivers and (flat := [row["factor"] for row in priced if row not in drivers and row["type"] != "interaction"]):
        sentences.append(f"{listed(flat, 8)} make{'s' * (len(flat) == 1)} next to no difference.")
    if pairs := result.parameters.interactions:
        sentences.append(f"Fitted together are {'; '.join(' and '.join(map(quoted, pair)) for pair in pairs[:8])}.")
    for row in factors:
        if row["type"] == "entity" and row["spread"] >= _SLIGHT:
            sentences.append(f"Own experience multiplies the price by {row['lowest']:.2f} to {row['highest']:.2f}.")
    return " ".join([*sentences, _tested(result)])


def _driver(row: dict[str, Any]) -> str:
    ratio = row["highest"] / row["lowest"]
    size = (
        f"{figure(ratio, 2 if ratio < 100 else 3)} times as high as" if ratio >= 2 else f"{ratio - 1:.0%} higher than"
    )
    high, low = (_place(row[end], row["type"]) for end in ("highest_at", "lowest_at"))
    return f"{quoted(row['factor'])} (at {high} it is {size} at {low})"


def _place(level: str, kind: str) -> str:
    return figure(float(level), 4) if kind == "curve" and level[0] != "(" else quoted(level)


def _tested(result: Result[TariffParameters]) -> str:
    if "validation" not in result.tables:
        return "It has not been tested on held-out rows: `validation` does that."
    scores = {row["model"]: row for row in result.tables["validation"].to_pylist() if row["response"] == "premium"}
    explained, error = scores["tariff"]["explained"], scores["tariff"]["standard_error"]
    if explained is None or error is None:
        return "The held-out rows leave a flat rate no deviance to explain."
    current = scores["expected"]["explained"] if "expected" in scores else None
    beside = "" if current is None else f", and the current rates {current:.1%}"
    verdict = "" if explained > 2 * error else " That is no clear gain over a flat rate."
    return f"On held-out rows it explains {explained:.1%} (± {error:.1%}) of the deviance{beside}.{verdict}"
