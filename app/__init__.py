"""Credence: credibility pricing and reserving. Python programs use it through `import credence`."""

__version__ = "0.2.0"
