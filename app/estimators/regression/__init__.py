"""Regression credibility: every entity has a line of its own, which is blended with the portfolio's.

`fitting.fit` is the entry point. Stacks of small matrices keep the entities on their last axis, so that each step of a
factorisation is one operation on long vectors.
"""
