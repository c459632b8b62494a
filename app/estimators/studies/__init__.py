"""Simulation studies: portfolios whose truth is known, and how near each estimator comes to it."""
