"""From a request to the result of a hierarchical fit."""

from collections.abc import Sequence

from app.estimators.classical import hierarchy, posterior
from app.kinds.hierarchical.reading import read_known, read_tree
from app.kinds.hierarchical.schema import HierarchicalErrors, HierarchicalParameters, HierarchicalRequest
from app.kinds.hierarchical.tables import nodes
from app.kinds.kind import Context
from app.kinds.results import Result
from app.kinds.shared.intervals import law_of
from app.kinds.shared.rating import diagnostics, error_of_mean, interval_state, read_portfolio
from app.problems import TooLargeError


def estimate(request: HierarchicalRequest, context: Context) -> Result[HierarchicalParameters]:
    portfolio, known = read_portfolio(request, context), read_known(request)
    names, tree = read_tree(portfolio.experience.table, request.levels)
    if sum(map(len, tree.labels)) > context.limits.max_rows:
        raise TooLargeError("The number of nodes", context.limits.max_rows, "max_rows")
    context.progress(0.2)
    values, weights, law = portfolio.values, portfolio.weights, law_of(portfolio.values)
    fitted = hierarchy.fit(tree, values, weights, request.method, known, request.levels)
    context.progress(0.6)
    errors = posterior.of_hierarchy(tree, values, weights, request.method, known, fitted) if context.intervals else None
    context.progress(0.8)
    return Result(
        _parameters(request.levels, fitted),
        diagnostics(len(values), fitted.maximum, fitted.iterations, fitted.converged),
        [*portfolio.experience.notices, *fitted.notices],
        {
            "nodes": nodes(request.levels, names, tree, fitted.rating, portfolio, errors, law),
            **portfolio.experience.tables,
        },
        {"error": fitted.rating.collective_error, **interval_state(errors, law)},
    )


def _parameters(levels: Sequence[str], fitted: hierarchy.Estimate) -> HierarchicalParameters:
    between = dict(zip(levels, fitted.between, strict=True))
    negative = {level: raw for level, raw in zip(levels, fitted.raw_between, strict=True) if raw is not None}
    return HierarchicalParameters(
        collective_mean=fitted.rating.collective,
        within_variance=fitted.within,
        between_variances=between,
        raw_between_variances=between | negative if negative else None,
        standard_errors=_standard_errors(levels, fitted),
    )


def _standard_errors(levels: Sequence[str], fitted: hierarchy.Estimate) -> HierarchicalErrors:
    errors = fitted.standard_errors()
    return HierarchicalErrors(
        collective_mean=error_of_mean(fitted.rating.collective_error),
        within_variance=errors.within,
        between_variances=dict(zip(levels, errors.variances.tolist(), strict=True)),
    )
