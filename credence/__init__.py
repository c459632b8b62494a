"""Credibility pricing and reserving with no server: `credence.fit(kind, data, **fields)`."""

from credence import _guard

_guard.require_own_app()

from app import __version__
from app.kinds.registry import KIND_NAMES
from app.problems import InputError, Notice, ProblemError
from app.python.calculators import bayes, limited_fluctuation
from app.python.fits import Fit
from app.python.fitting import fit, load

__all__ = [
    "KIND_NAMES",
    "Fit",
    "InputError",
    "Notice",
    "ProblemError",
    "__version__",
    "bayes",
    "fit",
    "limited_fluctuation",
    "load",
]
