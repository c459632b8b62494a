"""A slow reference: the mixed model with one dense covariance matrix for all rows, sharing no code with the fit."""

from dataclasses import dataclass, field

import numpy as np

from app.estimators.groups import Groups
from app.estimators.likelihood.structures import error_structure
from app.estimators.likelihood.whitening import CorrelatedErrors
from app.estimators.regression.model import Panel


@dataclass
class Book:
    entity: np.ndarray
    period: np.ndarray
    values: np.ndarray
    weights: np.ndarray
    terms: list
    fixed_terms: list = field(default_factory=list)
    errors: str = "independent"
    order: int = 1

    def panel(self):
        groups, structure = Groups(self.entity, self.entity.max() + 1), error_structure(self.errors, self.order)
        errors = structure and CorrelatedErrors(structure, groups, self.period)
        return Panel(groups, self.values, self.weights, self.terms, self.fixed_terms, errors)


class Dense:
    """With `own`, every entity has a dummy, and its terms are measured from its weighted centre."""

    def __init__(self, book, *, own=False):
        self.book, self.rows = book, len(book.values)
        self.same = book.entity[:, None] == book.entity
        self.lags = np.abs(book.period[:, None] - book.period)
        self.random = np.column_stack([np.ones(self.rows), *book.terms])
        self.design = np.column_stack([self.random, *book.fixed_terms])
        if own:
            self.random = self.random - self.same * book.weights @ self.random / (self.same @ book.weights)[:, None]
            self.design = np.column_stack([np.eye(book.entity.max() + 1)[book.entity], self.design[:, 1:]])

    def correlation(self, given):
        """Return the errors' correlation matrices, (..., rows, rows), from their first correlations, (..., order)."""
        given, kind = np.asarray(given, dtype=float), self.book.errors
        table = [np.ones(given.shape[:-1]), *np.moveaxis(given, -1, 0)]
        if kind == "ar":
            order = given.shape[-1]
            toeplitz = np.stack(table, axis=-1)[..., np.abs(np.subtract.outer(range(order), range(order)))]
            coefficients = np.linalg.solve(toeplitz, given[..., None])[..., 0]  # Yule and Walker
        while len(table) <= self.lags.max():
            if kind == "ar":
                table.append(sum(coefficients[..., k] * table[-1 - k] for k in range(order)))
            else:
                table.append(table[1] if kind == "exchangeable" else 0 * table[0])
        return np.stack(table, axis=-1)[..., self.lags] * self.same

    def covariance(self, between, within, correlations=()):
        noise = self.correlation(correlations) / np.sqrt(np.outer(self.book.weights, self.book.weights))
        return self.random @ between @ self.random.T * self.same + within * noise

    def gls(self, covariance):
        """Return the coefficients and their covariance."""
        solved = np.linalg.solve(covariance, self.design)
        inverse = np.linalg.inv(self.design.T @ solved)
        return inverse @ solved.T @ self.book.values, inverse

    def log_likelihoods(self, covariances, restricted, *, profile=False):
        """For a stack of covariance matrices, each known only up to a multiple if `profile`."""
        roots = np.linalg.cholesky(covariances)
        whitened = np.linalg.solve(roots, np.column_stack([self.design, self.book.values]))
        pivots = np.square(np.linalg.qr(whitened, mode="r").diagonal(axis1=-2, axis2=-1))
        degrees, squares = self.rows - restricted * self.design.shape[1], pivots[..., -1]
        deviance = 2 * np.log(roots.diagonal(axis1=-2, axis2=-1)).sum(axis=-1) + degrees * np.log(2 * np.pi)
        deviance += restricted * np.log(pivots[..., :-1]).sum(axis=-1)
        return -(deviance + (degrees * (np.log(squares / degrees) + 1) if profile else squares)) / 2

    def log_likelihood(self, fitted, restricted):
        return self.log_likelihoods(self.covariance(fitted.between, fitted.within, fitted.correlations), restricted)

    def search(self, restricted, generator, *, diagonal=False, population=24, rounds=8):
        """Return the highest log-likelihood that a random search finds, narrowing in from all sizes of F/σ²."""
        book, size = self.book, self.random.shape[1]
        centred = self.random - (not diagonal) * np.append(0, self.random.mean(axis=0)[1:])
        centred = centred / np.maximum(np.sqrt(np.mean(centred**2, axis=0)), 1e-300)
        shape = np.eye(size) if diagonal else np.tri(size)
        longest = np.bincount(book.entity).max()
        low, high = {"ma": (-0.5, 0.5), "ar": (-0.99, 0.99), "exchangeable": (-0.99 / (longest - 1), 0.99)}.get(
            book.errors, (0, 0)
        )
        scaled = 1 / np.sqrt(np.outer(book.weights, book.weights))
        sizes = np.exp(
            generator.uniform(*np.log([0.01 / book.weights.max(), 1e3 / book.weights.min()]) / 2, population)
        )
        factors = generator.normal(size=(population, size, size)) * sizes[:, None, None]
        correlations, best = generator.uniform(low, high, (population, 1)), -np.inf
        for done in range(rounds):
            loadings = centred @ (factors * shape)
            covariances = loadings @ loadings.mT * self.same + self.correlation(correlations) * scaled
            found = self.log_likelihoods(covariances, restricted, profile=True)
            if found.max() > best:
                best, factor, correlation = found.max(), factors[found.argmax()], correlations[found.argmax()]
            steps = 10 ** generator.uniform(-1 - 2 * done / rounds, 0, (population, 1))
            noise = generator.normal(size=(2, population, size, size)) * steps[..., None]
            factors = factor * np.exp(noise[0]) + 0.3 * np.abs(factor * shape).max() * noise[1] * steps[..., None]
            correlations = np.clip(correlation + 0.5 * steps * generator.normal(size=(population, 1)), low, high)
        return best
