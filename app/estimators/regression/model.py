"""What goes into a regression credibility fit, in the user's units.

The model is yᵢ = Zᵢβᵢ + Xᵢγ + εᵢ, with E βᵢ = β, Var βᵢ = F and Var εᵢⱼ = σ²/wᵢⱼ. Lo, Fung and Zhu (2007), eq. 1.
There are m coefficients in βᵢ, the intercept first, and p in β and γ together.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Literal, TypeAlias

from app.estimators.arrays import Matrix, Vector
from app.estimators.groups import Groups
from app.estimators.likelihood.whitening import CorrelatedErrors

Method: TypeAlias = Literal["hachemeister", "hachemeister-m", "iterative", "barycentric", "gee", "ml", "reml"]
MOMENT_METHODS = ("hachemeister", "hachemeister-m", "iterative", "barycentric")
INTERCEPT = "Intercept"


@dataclass(frozen=True)
class Panel:
    """Rows in any order. Every entity has at least one, and every weight is positive."""

    entities: Groups
    values: Vector
    weights: Vector
    terms: Sequence[Vector] = ()  # the columns of Z after the intercept
    fixed_terms: Sequence[Vector] = ()  # the columns of X
    errors: CorrelatedErrors | None = None
    labels: Sequence[str] = ()  # of the terms and then the fixed terms, for messages

    @property
    def size(self) -> int:
        """m, the number of coefficients that an entity has of its own."""
        return 1 + len(self.terms)

    @property
    def names(self) -> list[str]:
        count = len(self.terms) + len(self.fixed_terms)
        return [INTERCEPT, *(self.labels or (f"term {index + 1}" for index in range(count)))]


@dataclass(frozen=True)
class Known:
    """Parameters that are given. NaN marks an entry that is still to be estimated."""

    coefficients: Vector | None = None  # β and then γ, (p,)
    within: float | None = None  # σ², positive
    between: Matrix | None = None  # F, (m, m), symmetric
    correlations: Vector | None = None  # of the errors, by lag from 1


@dataclass(frozen=True)
class Model:
    """The moment methods take independent errors, no fixed terms, and F either wholly known or not at all."""

    method: Method = "reml"
    diagonal: bool = False  # F is diagonal in the user's units
    own_intercept: bool = False  # every entity keeps its own level, and only slopes are blended
    known: Known = field(default_factory=Known)
