"""Levels with no claims, and separation, in the user's terms."""

from collections.abc import Iterator

import numpy as np

from app.estimators.glm.separation import Separation
from app.estimators.glm.solution import Solution
from app.kinds.glm.coefficients import unbounded_coefficients
from app.kinds.glm.reading import Portfolio
from app.kinds.shared.layout import cell_keys
from app.problems import Notice, listed


def is_usable(portfolio: Portfolio, solution: Solution) -> bool:
    """Whether any separation is confined to whole levels, such as one with no claims, and leaves the others sound."""
    separation = solution.separation
    return separation is None or (not separation.rows.all() and _pure_levels(portfolio, solution, separation)[1])


def separation_notices(portfolio: Portfolio, solution: Solution, separation: Separation) -> Iterator[Notice]:
    layout, rows = portfolio.layout, np.flatnonzero(separation.rows)
    unbounded = [layout.names[index] for index in np.flatnonzero(unbounded_coefficients(portfolio, separation))]
    levels, complete = _pure_levels(portfolio, solution, separation)
    causes = [f"There are {what} in {listed(names)}." for what, names in levels.items() if names]
    if not complete:
        causes.append("The terms separate some responses perfectly.")
    yield Notice(
        "boundary_estimate",
        f"{' '.join(causes)} Under such separation the fitted mean of {len(rows):,} of the rows (the first is row "
        f"{portfolio.table.row_number(rows[0])}) runs to the edge of its range, and their classes are not quoted. "
        "Group such levels with others, or make the factor random.",
    )
    message = f"These coefficients have no finite estimate and are null: {listed(unbounded)}."
    code = "not_identified" if is_usable(portfolio, solution) else "not_converged"
    yield Notice(code, f"{message} The others rest on the remaining rows.")


def _pure_levels(portfolio: Portfolio, solution: Solution, separation: Separation) -> tuple[dict[str, list[str]], bool]:
    """Name the levels and combinations whose rows all lie at one edge, and say if they hold every separated row."""
    layout, high = portfolio.layout, solution.model.response > 0
    found: dict[str, list[str]] = {}
    named = np.zeros(portfolio.classes.count, dtype=bool)
    for what, rows in (("no claims", ~high), ("only successes", high)):
        others, found[what] = portfolio.classes.sum((~(rows & separation.rows)).astype(float)) > 0, []
        for term in layout.terms:
            if term.columns and len(layout.factors_of(term)) == len(term.columns):
                keys = cell_keys(term.columns, layout.factors, portfolio.variables)
                cells = np.setdiff1d(keys[~named | (len(term.columns) == 1)], keys[others])
                found[what] += [layout.cell_name(term, int(cell)) for cell in cells]
                named |= np.isin(keys, cells)
    return found, bool(named[portfolio.classes.codes[separation.rows]].all())
