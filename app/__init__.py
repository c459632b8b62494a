"""Credence: credibility pricing and reserving. `from app.kinds.local import fit` fits a table with no server."""

__version__ = "0.1.0"
