"""Henderson's mixed model equations. The last factor's block is diagonal, and is eliminated first."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Self

import numpy as np
from scipy import sparse

from app.estimators.arrays import Codes, Mask, Matrix, Vector
from app.estimators.glm.covariance import DENSE_CELLS, Covariance, LevelMatrix, level_forms
from app.estimators.glm.design import Design, Runs, Term
from app.estimators.glm.linear import Cholesky
from app.estimators.groups import Groups, ratio_or_zero


@dataclass(frozen=True)
class Information:
    """[X Z]'W[X Z], in blocks: the head is X and every random factor but the last."""

    head: Matrix  # (m, m)
    cross: LevelMatrix  # (q, m)
    last: Vector  # (q,), the diagonal. With k effects a level it is (q, k, k), and `cross` has k·q rows


@dataclass(frozen=True)
class MixedDesign:
    """[X Z]. Effects are listed in the order of its columns: β, and then factor after factor.

    The random effects u have the covariance D, which `deviations` determine: here one τ for each factor.
    """

    fixed: Design
    free: Mask  # (p,), the coefficients that are solved for; the others keep their values
    factors: Sequence[Groups]  # the one with most levels last
    offset: Vector | float = 0.0

    def predictor(self, effects: Vector) -> Vector:
        return self.whole.times(effects) + self.offset

    @cached_property
    def whole(self) -> Design:
        return Design(self.fixed.rows, [*self.fixed.terms, *(Term(f.count, f.codes) for f in self.factors)])

    @cached_property
    def head(self) -> Design:
        count = len(self.fixed.terms) + len(self.factors) - 1
        return self.fixed if len(self.factors) == 1 else Design(self.fixed.rows, self.whole.terms[:count])

    @cached_property
    def random(self) -> Self:
        """Z alone."""
        return replace(self, fixed=Design(self.fixed.rows, []), free=np.zeros(0, bool), offset=0.0)

    @cached_property
    def deviation_owners(self) -> Codes:
        """The factor of each of the `deviations`."""
        return np.arange(len(self.factors))

    @cached_property
    def start(self) -> Vector:
        """The `deviations` of independent effects of variance 1."""
        return np.ones(len(self.factors))

    @cached_property
    def lowest(self) -> Vector:
        """The lower bounds of the `deviations`."""
        return np.zeros(len(self.factors))

    @cached_property
    def owners(self) -> Codes:
        """The factor of each random effect."""
        return np.repeat(np.arange(len(self.factors)), [factor.count for factor in self.factors])

    def by_factor(self, values: Vector) -> Vector:
        """Return each factor's sum of values that belong to all the effects."""
        return np.asarray(np.bincount(self.owners, values[self.fixed.width :]), dtype=float)

    def precisions(self, deviations: Vector) -> Vector:
        """Return each effect's prior precision. It is 0 for a coefficient, and for an effect that is held at 0."""
        return np.append(np.zeros(self.fixed.width), ratio_or_zero(np.ones(1), deviations**2)[self.owners])

    def prior(self, deviations: Vector) -> Callable[[Vector], Vector]:
        """Return what multiplies effects by their prior precision, D⁺."""
        return partial(np.multiply, self.precisions(deviations))

    def allowed(self, deviations: Vector, effects: Vector) -> Vector:
        """Return the effects without any part that has no variance."""
        return np.where(np.append(np.ones(self.fixed.width), deviations[self.owners]) != 0, effects, 0.0)

    def variances(self, deviations: Vector) -> tuple[Vector, Matrix]:
        """Return the variance of each factor's intercepts, and its derivatives in the deviations."""
        return deviations**2, np.diag(2 * deviations)

    def form_slopes(self, deviations: Vector, left: Vector, right: Vector) -> Vector:
        """Return the derivatives of left'·D·right in the deviations."""
        return 2 * deviations * self.by_factor(left * right)

    def explained(self, deviations: Vector, covariance: Covariance) -> Vector:
        """Return the share of each random effect's variance that the data remove."""
        prior = deviations[self.owners] ** 2
        return ratio_or_zero(prior - covariance.diagonal[self.fixed.width :], prior)

    def system(self, information: Information, deviations: Vector) -> "System":
        return System(self, information, deviations)

    def information(self, weights: Vector) -> Information:
        last, totals = self.factors[-1], self.last_runs.sum(weights)
        if not self.head.width:
            return Information(np.empty((0, 0)), np.empty((last.count, 0)), totals)
        return Information(self.head.gram(weights), level_sums(self.head, last, weights), totals)

    @cached_property
    def last_runs(self) -> Runs:
        return Runs(self.factors[-1].codes, self.factors[-1].count)

    def row_variances(self, covariance: Covariance) -> Vector:
        if not self.head.width:
            return self.last_runs.spread(covariance.own)
        return covariance.quadratic_forms(self.head, self.factors[-1].codes)


def level_sums(design: Design, factor: Groups, weights: Vector, dense: bool = False) -> LevelMatrix:
    """Return Z'WX for one factor. It is sparse if it is large, unless it has to be `dense`."""
    dense = dense or factor.count * design.width <= DENSE_CELLS
    runs = Runs(factor.codes, factor.count)
    parts: list[LevelMatrix] = [np.empty((factor.count, 0))]
    for term in (term for term in design.terms if term.width):
        values = weights if term.values is None else weights * term.values
        shape = (factor.count, term.width + 1)
        if term.codes is None:
            parts.append(runs.sum(values)[:, None])
        elif dense:
            table = np.bincount(factor.codes * shape[1] + term.codes, values, shape[0] * shape[1])
            parts.append(table.reshape(shape)[:, :-1])
        else:
            parts.append(sparse.csr_array((values, (factor.codes, term.codes)), shape)[:, :-1])
    return np.hstack(parts) if dense else sparse.hstack([sparse.csr_array(part) for part in parts], format="csr")


class System:
    """C = Λ[X Z]'W[X Z]Λ + P, where Λ holds the standard deviations and P is 1 for each random effect.

    Nothing is divided by a standard deviation, so any of them may be 0.
    """

    def __init__(self, design: MixedDesign, information: Information, deviations: Vector) -> None:
        self._design, self._information, self._deviations = design, information, deviations
        others = design.owners[design.owners < len(design.factors) - 1]
        self._scales: Vector = np.append(design.free, deviations[others])
        last, eliminated = self._eliminate_last()
        self._absorbed = np.asarray(information.head - information.cross.T @ last.loadings)
        priors = np.append(~design.free, np.ones(len(others)))
        factor = Cholesky.of(self._absorbed * self._scales * self._scales[:, None] + np.diag(priors))
        self._inverse = factor.inverse()
        self.log_determinant = eliminated + factor.log_determinant
        self.covariance = replace(last, head=self._inverse * self._scales * self._scales[:, None])

    def _eliminate_last(self) -> tuple[Covariance, float]:
        """Return the last factor's covariance, as yet with no head, and its part of log |C|."""
        variance = float(self._deviations[-1]) ** 2
        self._pivots = 1 + variance * self._information.last
        if not self._pivots.min() > 0:
            raise np.linalg.LinAlgError("The information is not positive.")
        own = variance / self._pivots
        loadings = self._information.cross * own[:, None]
        loadings = loadings.tocsr() if sparse.issparse(loadings) else loadings
        return Covariance(np.empty((0, 0)), loadings, own), float(np.log(self._pivots).sum())

    def log_determinant_slopes(self) -> Vector:
        """Return the derivative of log |C| in each effect's own standard deviation."""
        shared = level_forms(self._information.cross, self.covariance.head)
        last = self._deviations[-1] * (self._information.last - shared / self._pivots) / self._pivots
        return np.append(self._head_slopes(), 2 * last)

    def _head_slopes(self) -> Vector:
        return np.asarray(2 * (self._inverse * self._absorbed) @ self._scales)

    def determinant_gradient(self) -> Vector:
        """Return the derivatives of log |C| in the deviations."""
        return self._design.by_factor(self.log_determinant_slopes())

    def squares_gradient(self, totals: Vector, effects: Vector) -> Vector:
        """Return those of the least penalised sum of squares. `effects` solve the equations for `totals`."""
        pulls = self._design.prior(self._deviations)(effects)
        return -self._design.form_slopes(self._deviations, pulls, pulls)


def credibility_factors(design: MixedDesign, weights: Vector, deviations: Vector) -> Vector:
    """Return the share of each effect's variance that the data remove, given β and the factors with fewer levels.

    For nested factors these are the z of hierarchical credibility.
    """
    random, shares = design.random, np.zeros(len(design.owners))
    information = random.information(weights)
    ranks = np.argsort(np.argsort([factor.count for factor in design.factors], kind="stable"))
    for index in np.unique(design.deviation_owners[deviations != 0]):
        finer, own = np.where(ranks[design.deviation_owners] >= ranks[index], deviations, 0.0), design.owners == index
        shares[own] = random.explained(finer, random.system(information, finer).covariance)[own]
    return np.clip(shares, 0.0, 1.0)
