"""Bühlmann–Straub credibility: one premium for each entity."""

import numpy as np

from app.kinds.buhlmann_straub.examples import examples
from app.kinds.buhlmann_straub.fitting import estimate
from app.kinds.buhlmann_straub.quotes import quoter
from app.kinds.buhlmann_straub.schema import BuhlmannStraubEntity, BuhlmannStraubParameters, BuhlmannStraubRequest
from app.kinds.buhlmann_straub.simulating import SIMULATOR
from app.kinds.declarations import Prediction, Report, Structure
from app.kinds.kind import Kind
from app.kinds.parameters import given_in
from app.kinds.results import LikelihoodDiagnostics, Result
from app.kinds.shared.adjust import ADJUSTMENT_TABLES
from app.kinds.shared.rating import LIKELIHOODS
from app.kinds.shared.rating_quotes import RatedQuote
from app.problems import figure
from app.tabular.building import column_array

_ESTIMATORS = {
    "unbiased": "the unbiased moment estimators, eqs. 2.15 and 3.1 of Ohlsson (2005)",
    "iterative": "the iterative pseudo-estimator, eq. 2.16 of Ohlsson (2005)",
    "poisson": "the moment estimators for claim counts, whose within variance is their mean",
    **LIKELIHOODS,
}


def reference(request: BuhlmannStraubRequest) -> str:
    sentences = [f"Bühlmann–Straub credibility. The variances come from {_ESTIMATORS[request.method]}."]
    if request.decay is not None:
        sentences.append("Each entity's level follows an AR(1), as in evolutionary credibility (Gerber and Jones).")
    if request.large_losses is not None:
        sentences.append("Ratios are capped, and the excess is spread over the portfolio (Gisler and Reinhard).")
    if request.expected is not None:
        sentences.append("Credibility is given to actual over expected losses.")
    return " ".join(sentences)


def finding(request: BuhlmannStraubRequest, result: Result[BuhlmannStraubParameters]) -> str:
    parameters, credibility = result.parameters, column_array(result.tables["entities"], "credibility")
    subject = "premium" if request.expected is None else "modifier"
    sentences = [f"The collective {subject} is {figure(parameters.collective_mean)}."]
    if parameters.between_variance == 0:
        sentences.append("The entities differ no more than chance explains, so all of them get it.")
    else:
        low, middle, high = (f"{share:.0%}" for share in np.quantile(credibility, [0, 0.5, 1]))
        spread = "" if low == high else f" to {high}, and for {middle} at the median"
        sentences.append(f"Own experience counts for {low}{spread}.")
        if parameters.decay is None:
            unit = "a weight" if request.expected is None else "a weight (scaled by the manual rate)"
            sentences.append(f"It takes {unit} of {figure(parameters.credibility_constant or 0, 4)} to earn 50%.")
        else:
            sentences.append(f"An entity keeps {parameters.decay:.0%} of its difference from one period to the next.")
    if parameters.large_loss_cap is not None:
        load, cap = parameters.large_loss_load, parameters.large_loss_cap
        which = "The average" if request.large_losses == "estimate" else "Every"
        sentences.append(f"{which} {subject} holds {figure(load or 0, 4)} for what exceeds the cap of {figure(cap)}.")
    return " ".join(sentences)


def given(request: BuhlmannStraubRequest, result: Result[BuhlmannStraubParameters]) -> set[str]:
    names = given_in(request.known) | ({"decay"} if isinstance(request.decay, float) else set())
    if "credibility_constant" in names:  # it ties the between variance to the within
        return names | {"between_variance"} | ({"within_variance"} if "between_variance" in names else set())
    return names


def extra_parameters(request: BuhlmannStraubRequest, result: Result[BuhlmannStraubParameters]) -> int:
    """A decay or a cap makes a model less plain even where it is given. Counts have no within variance of their own."""
    is_implied = request.method == "poisson" and "within_variance" not in given_in(request.known)
    return (request.large_losses is not None) + isinstance(request.decay, float) - is_implied


KIND = Kind(
    name="buhlmann-straub",
    summary="Experience rating: one premium for each entity",
    description="Blends each entity's own mean with the portfolio's, by how much weight stands behind it. It can "
    "modify manual rates (`expected`), let old periods count for less (`decay`) and cap large losses (`large_losses`). "
    "A new entity is quoted at the collective premium.",
    task="Experience rating",
    request=BuhlmannStraubRequest,
    parameters=BuhlmannStraubParameters,
    diagnostics=LikelihoodDiagnostics,
    tables={"entities": BuhlmannStraubEntity, **ADJUSTMENT_TABLES},
    estimate=estimate,
    examples=examples,
    reference=reference,
    finding=finding,
    quote=RatedQuote,
    quoter=quoter,
    quote_columns=lambda request, result: [request.entity, *filter(None, [request.expected])],
    optional_columns=lambda request, result: [] if request.decay is None else [str(request.period)],
    has_modifier=lambda request: request.expected is not None,
    prediction=Prediction(risks=lambda request: [request.entity], extra_parameters=extra_parameters),
    structure=Structure(("collective_mean", "between_variance", "within_variance", "decay"), given),
    simulator=SIMULATOR,
    report=Report(plots=["rating.entities"]),
)
