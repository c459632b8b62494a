"""What a Bühlmann–Straub fit reads beside the portfolio, and what its options ask of the rows."""

from app.estimators.classical.hierarchy import Known
from app.estimators.classical.large_losses import Capping, cap_by_size, cap_values
from app.estimators.groups import Groups
from app.kinds.buhlmann_straub.schema import BuhlmannStraubKnown, BuhlmannStraubRequest
from app.kinds.shared.rating import Portfolio
from app.problems import InputError, figure

_SMALLEST_SHARE = 1e-11  # the filter loses as many digits as an entity's weights span


def read_known(request: BuhlmannStraubRequest) -> Known:
    given = request.known or BuhlmannStraubKnown()
    within, between, constant = given.within_variance, given.between_variance, given.credibility_constant
    if constant is not None and (within or between):
        within = within or constant * (between or 0.0)
        between, constant = within / constant, None
    return Known(given.collective_mean, within, {} if between is None else {0: between}, constant)


def require_counts(request: BuhlmannStraubRequest, portfolio: Portfolio) -> None:
    experience, cure = portfolio.experience, "The method `poisson` is for claim counts. Use `unbiased` for amounts."
    if experience.values.min() < 0:
        field = next(name for name in ("value", "total", "value_columns", "total_columns") if getattr(request, name))
        column = request.value or request.total or field
        raise experience.table.error((experience.values < 0).argmax(), column, field, "a negative value", cure)


def require_comparable_weights(portfolio: Portfolio, entities: Groups) -> None:
    shares = portfolio.weights / entities.sum(portfolio.weights)[entities.codes]
    if shares.min() < _SMALLEST_SHARE:
        row = portfolio.experience.table.row_number(shares.argmin())
        raise InputError(
            f"Row {row} holds only {shares.min():.1g} of its entity's weight, which is too little for the arithmetic "
            "of `decay`. Set its weight to 0 to leave it out.",
            field="weight",
            row=row,
        )


def capped(request: BuhlmannStraubRequest, portfolio: Portfolio, entities: Groups) -> Capping:
    values, weights, cap = portfolio.values, portfolio.weights, request.large_losses
    if cap == "estimate":
        return cap_by_size(entities, values, weights, portfolio.volumes)
    if cap is not None and cap <= values.min() < values.max():
        scale = "ratios per unit of weight" if portfolio.manual is None else "actual over expected"
        raise InputError(
            f"A cap of {figure(cap)} leaves no experience: it applies to {scale}, which run from "
            f"{figure(values.min())} to {figure(values.max())}. Give a higher one.",
            field="large_losses",
        )
    return cap_values(entities, values, weights, portfolio.volumes, cap)
