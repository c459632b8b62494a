"""Rows whose likelihood keeps rising as coefficients run to infinity: levels with no claims, and separation."""

from dataclasses import dataclass

import numpy as np

from app.estimators.arrays import Mask, Matrix, Vector
from app.estimators.glm.design import Design
from app.estimators.glm.linear import independent_columns, null_directions
from app.estimators.glm.model import Model, Point

UNDETERMINED = 1e-6  # a row x has no finite estimate if x'N exceeds this


@dataclass(frozen=True)
class Separation:
    rows: Mask  # (n,), whose means tend to 0 or 1
    free: Mask  # (p,), a largest set of coefficients that the other rows determine
    directions: Matrix  # N, (p, k), in which the other rows say nothing; each moves some row's η by 1 at most

    @property
    def probe(self) -> Vector:
        """One direction in general position among N: x'N is 0 just where x times this is."""
        return self.directions @ np.random.default_rng(0).uniform(1, 2, self.directions.shape[1])


def find_separation(
    design: Design, model: Model, point: Point, move: Vector, known: Separation | None
) -> Separation | None:
    """Return the separation, if there is more than is known, from a Newton move in η that gains next to nothing.

    Such a move still takes separated rows a good part of the way to their responses, and leaves the others in place.
    """
    at_edge = (model.response <= 0) | (model.response == model.family.highest)
    gaps = np.maximum(model.response, 0.0) - point.mean  # a link that keeps means positive can reach no further
    arrived = at_edge & (np.abs(gaps) < 1e-12 * np.abs(point.mean).mean())
    if known is not None:
        arrived |= known.rows
    leaving = arrived | (at_edge & (move * model.link.slope(point.predictor, point.mean) / gaps > 1e-3))
    if not leaving.any():
        return None
    gram = design.gram((~leaving).astype(float))
    free = independent_columns(gram)
    if free.sum() >= (design.width if known is None else known.free.sum()):
        return None
    directions = null_directions(gram, free)
    directions /= [np.abs(design.times(direction)).max() for direction in directions.T]
    rows = leaving & (np.abs(design.times(Separation(leaving, free, directions).probe)) > UNDETERMINED)
    # A thin class that is still settling moves too. Only separation moves along N alone.
    moving = rows & ~arrived
    pulls = design.transposed_times(np.where(moving, move, 0.0)) @ directions
    along = np.linalg.lstsq(directions.T @ design.gram(moving.astype(float)) @ directions, pulls)[0]
    if (design.times(directions @ along)[moving] / move[moving] < 0.5).any():
        return None
    return Separation(rows, free, directions)
