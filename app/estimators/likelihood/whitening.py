"""Removing the correlation of errors from many short series at once.

With R = LL' the correlation matrix of a series, L⁻¹ turns its rows (already multiplied by √w) into rows with
independent errors of unit weight. Series with the same pattern of periods share one L, and all the patterns of one
length are factorised together.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from app.estimators.arrays import Codes, Matrix, Stack, Vector
from app.estimators.groups import Groups
from app.estimators.likelihood.structures import ErrorStructure

_GATHERED_NUMBERS = 2**19  # bounds the copies of matrices that are made for series with differing patterns


@dataclass(frozen=True)
class _Batch:
    """The series of one length T."""

    series: Codes  # (n,)
    rows: Codes  # (n, T), in order of time
    patterns: Codes  # (n,), positions in `offsets`
    offsets: Codes  # (patterns, T), periods since the first

    def multiply(self, matrices: Stack, values: Stack) -> Stack:
        """Multiply each series in `values`, (columns, n, T), by its pattern's matrix."""
        if len(matrices) == 1:
            return values @ matrices.mT
        result, step = np.empty_like(values), max(_GATHERED_NUMBERS // matrices[0].size, 1)
        for start in range(0, len(self.series), step):
            part = slice(start, start + step)
            result[:, part] = (matrices[self.patterns[part]] @ values[:, part].transpose(1, 2, 0)).transpose(2, 0, 1)
        return result


@dataclass(frozen=True)
class CorrelatedErrors:
    """An error structure on given series (entities, or cells). Rows may come in any order."""

    structure: ErrorStructure
    series: Groups
    periods: Codes  # (rows,), whole numbers that are distinct within a series

    @property
    def longest(self) -> int:
        return int(self.series.sizes.max())

    @property
    def bounds(self) -> tuple[Vector, Vector]:
        return self.structure.bounds(self.longest)

    @property
    def bytes_needed(self) -> int:
        """Return roughly the memory that the matrices of the patterns take."""
        numbers = sum(batch.offsets.size * batch.offsets.shape[1] for batch in self.batches)
        return 8 * numbers * (6 + 2 * self.structure.order)

    def at(self, parameters: Vector) -> "Whitening":
        """Raises `LinAlgError` where a correlation matrix is singular to working precision."""
        lags, positions = self.lags
        correlations = self.structure.correlations(parameters, lags)
        return Whitening(self, parameters, [np.linalg.inv(np.linalg.cholesky(correlations[at])) for at in positions])

    @cached_property
    def batches(self) -> list[_Batch]:
        sizes = self.series.sizes
        order, starts = np.lexsort((self.periods, self.series.codes)), np.cumsum(sizes) - sizes
        batches = []
        for length in np.unique(sizes[sizes > 0]):
            members = np.flatnonzero(sizes == length)
            rows = order[starts[members, None] + np.arange(length)]
            times = self.periods[rows] if self.structure.uses_distance else np.arange(length)[None]
            offsets = (times - times[:, :1]).astype(np.intp)
            if (offsets == offsets[0]).all():
                batches.append(_Batch(members, rows, np.zeros(len(members), dtype=np.intp), offsets[:1]))
            else:
                keys = offsets.view(np.dtype((np.void, offsets[0].nbytes))).ravel()
                _, first, patterns = np.unique(keys, return_index=True, return_inverse=True)
                batches.append(_Batch(members, rows, patterns, offsets[first]))
        return batches

    @cached_property
    def lags(self) -> tuple[Codes, list[Codes]]:
        """Return the distances that occur, from 0, and for each batch their positions there, (patterns, T, T)."""
        distances = [np.abs(batch.offsets[:, :, None] - batch.offsets[:, None, :]) for batch in self.batches]
        distinct = np.unique(np.concatenate([np.unique(distance) for distance in distances]))
        return distinct, [np.searchsorted(distinct, distance) for distance in distances]


@dataclass(frozen=True)
class Whitening:
    """The errors at one value of their parameters. Arrays of data are (columns, rows), in the rows' own order.

    Derivatives come through Aₖ = L⁻¹ (∂R/∂θₖ) L⁻ᵀ: for whitened u and v, ∂(u'v)/∂θₖ = −u'Aₖv, and
    ∂log|R|/∂θₖ = tr Aₖ.
    """

    errors: CorrelatedErrors
    parameters: Vector  # θ
    inverse_factors: list[Stack]  # L⁻¹ for each batch, (patterns, T, T)

    def whiten(self, columns: Matrix) -> Matrix:
        return self._multiply(self.inverse_factors, columns)

    def differentiate(self, whitened: Matrix) -> Stack:
        """Return Aₖ times each whitened column, (parameters, columns, rows)."""
        indices = range(len(self.parameters))
        return np.stack([self._multiply([slopes[k] for slopes in self._slopes], whitened) for k in indices])

    @cached_property
    def log_determinant(self) -> float:
        """Return Σ log|R| over the series."""
        pairs = self._with_batches(self.inverse_factors)
        return -2 * sum(float(np.log(np.einsum("ptt->pt", part)).sum(axis=1)[b.patterns].sum()) for b, part in pairs)

    def traces(self) -> Matrix:
        """Return tr Aₖ for each series, (parameters, series)."""
        traces = np.zeros((len(self.parameters), self.errors.series.count))
        for batch, slopes in self._with_batches(self._slopes):
            traces[:, batch.series] = np.einsum("kptt->kp", slopes)[:, batch.patterns]
        return traces

    def trace_products(self) -> Matrix:
        """Return Σ tr(AₖAₗ) over the series."""
        products = np.zeros((len(self.parameters),) * 2)
        for batch, slopes in self._with_batches(self._slopes):
            products += np.einsum("kpst,lpst->klp", slopes, slopes) @ np.bincount(batch.patterns)
        return products

    @cached_property
    def _slopes(self) -> list[Stack]:
        """Return Aₖ for each batch, (parameters, patterns, T, T)."""
        lags, positions = self.errors.lags
        jacobian = self.errors.structure.jacobian(self.parameters, lags).T
        return [part @ jacobian[:, at] @ part.mT for part, at in zip(self.inverse_factors, positions, strict=True)]

    def _with_batches(self, matrices: Sequence[Stack]) -> Iterator[tuple[_Batch, Stack]]:
        return zip(self.errors.batches, matrices, strict=True)

    def _multiply(self, matrices: Sequence[Stack], columns: Matrix) -> Matrix:
        result = np.empty(columns.shape)
        for batch, part in self._with_batches(matrices):
            products = batch.multiply(part, columns.take(batch.rows, axis=1))
            for target, product in zip(result, products, strict=True):
                target[batch.rows] = product
        return result
