"""Bühlmann–Straub, hierarchical, limited-fluctuation and conjugate Bayesian credibility."""
