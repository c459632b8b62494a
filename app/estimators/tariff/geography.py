"""Areas on a map: an effect whose covariance falls with distance, plus an independent one."""

from dataclasses import replace

import numpy as np
from scipy import linalg
from scipy.spatial.distance import cdist

from app.estimators.arrays import Codes, Matrix, Vector
from app.estimators.groups import Groups
from app.estimators.tariff.terms import Prior, SmallCodes, Term, centred, level_term

_LANDMARKS, _RANK = 250, 100


def points_of(latitudes: Vector, longitudes: Vector, in_degrees: bool) -> Matrix:
    """Return points whose straight distances are in proportion to those on the ground, or through it on a globe."""
    if not in_degrees:
        return np.column_stack([latitudes, longitudes])
    north, east = np.radians(latitudes), np.radians(longitudes)
    return np.column_stack([np.cos(north) * np.cos(east), np.cos(north) * np.sin(east), np.sin(north)])


def are_degrees(latitudes: Vector, longitudes: Vector) -> bool:
    """Coordinates that cannot be degrees are taken for those of a flat grid."""
    return not ((np.abs(latitudes) > 90) | (np.abs(longitudes) > 360)).any()


def area_term(codes: SmallCodes, points: Matrix, exposures: Vector) -> Term:
    """An area whose point is NaN has only its independent effect."""
    term, placed = level_term(codes, len(points)), ~np.isnan(points.sum(axis=1))
    places, place_of = np.unique(points[placed], axis=0, return_inverse=True)
    if len(places) < 3:
        return term
    by_place = _smooth_basis(places, Groups(place_of, len(places)).sum(exposures[placed]))
    basis = np.zeros((len(points), by_place.shape[1]))
    basis[placed] = by_place[place_of]
    return replace(term, priors=(*term.priors, Prior(centred(basis, exposures, placed))))


def nearness(points: Matrix, known: Matrix) -> Matrix:
    """Return the weights of the known areas for each new point: in proportion to distance⁻⁴ (Shepard, 1968)."""
    squares = cdist(points, known, "sqeuclidean") + 1e-300
    weights = (squares.min(axis=1, keepdims=True) / squares) ** 2
    return np.asarray(weights / weights.sum(axis=1, keepdims=True))


def _smooth_basis(places: Matrix, exposures: Vector) -> Matrix:
    """Return B, for which BB′ is the leading part of an exponential covariance that reaches across half the map.

    It is exact at the landmarks (Nyström's approximation), and keeps the patterns that matter most where the exposure
    is. What is finer than those falls to the independent effect.
    """
    weights = np.sqrt(exposures / exposures.max())
    middle = np.median(places, axis=0)
    reach = np.quantile(np.linalg.norm(places - middle, axis=1), 0.9)
    landmarks = _landmarks(places, weights.round(6))
    covariance = np.exp(-cdist(places, places[landmarks]) / reach)
    lower = np.linalg.cholesky(covariance[landmarks] + 1e-9 * np.eye(len(landmarks)))
    basis = linalg.solve_triangular(lower, covariance.T, lower=True).T
    if basis.shape[1] <= _RANK:
        return np.asarray(basis)
    basis -= weights @ basis / weights.sum()
    sizes, patterns = linalg.eigh(basis.T * weights @ basis, driver="evd")
    return np.asarray(basis @ patterns[:, sizes > sizes[-_RANK - 1] * (1 + 1e-6)])  # equal patterns go together


def _landmarks(places: Matrix, weights: Vector) -> Codes:
    """Return places that cover the map, closer together where the weight is: each is the worst served so far."""
    if len(places) <= _LANDMARKS:
        return np.arange(len(places))
    chosen, gaps, by_axis = [int(np.argmax(weights))], np.full(len(places), np.inf), places.T.copy()
    for _ in range(_LANDMARKS - 1):
        np.minimum(gaps, ((by_axis - by_axis[:, chosen[-1], None]) ** 2).sum(axis=0), out=gaps)
        chosen.append(int(np.argmax(gaps * weights)))
    return np.unique(chosen)
