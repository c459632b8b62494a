"""Premiums at any covariates, from the stored draws and each contract's weights on them."""

import numpy as np

from app.estimators.glm.links import LINKS
from app.estimators.glm.partial.blend import premiums_at, within_range
from app.kinds.glm_credibility.schema import GlmCredibilityParameters, GlmCredibilityRequest
from app.kinds.quoting import Positions, QuoteColumns, Quoter, QuoteRows
from app.kinds.results import Result
from app.kinds.shared.extrapolation import beyond, outside_data
from app.kinds.shared.layout import Layout
from app.tabular.building import column_array

_CHUNK_CELLS = 2**18


def quoter(request: GlmCredibilityRequest, result: Result[GlmCredibilityParameters]) -> Quoter:
    link, layout = LINKS[request.link], Layout.from_state(result.state["layout"])
    collective = np.array(result.state["collective"])
    drawn, unit = np.ascontiguousarray(column_array(result.tables["_draws"], "coefficients").T), np.eye(len(collective))
    own, draw_weights = (column_array(result.tables["_contracts"], name) for name in ("own", "draw_weights"))
    positions = Positions(result.tables["entities"].column("entity"))
    step = max(_CHUNK_CELLS // drawn.shape[1], 1)

    def quote(rows: QuoteRows) -> QuoteColumns:
        found = np.array(positions.of(rows.labels(request.entity)))
        known, variables = found < len(own), layout.read_rows(rows)
        entries = layout.entries(variables)
        found[~known] = -1  # any contract will do, as its numbers are not used
        design = np.einsum("nt,ntp->np", entries.values, unit[entries.columns])
        means, blended = link.mean(design @ collective), np.empty(len(rows))
        for start in range(0, len(rows), step):
            part = slice(start, start + step)
            blended[part] = premiums_at(link, design[part], collective, drawn, draw_weights[found[part]])
        premiums, clipped = within_range(link, np.where(known, blended, means))
        own_means = np.where(known, link.mean(np.einsum("np,np->n", design, own[found])), np.nan)
        return {
            "premium": premiums,
            "own": own_means,
            "collective": means,
            "known_entity": known,
            "outside_data": outside_data(len(rows), {request.entity: ~known}, beyond(layout.ranges, variables.numbers)),
            "clipped": clipped,
        }

    return quote
