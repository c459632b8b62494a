"""Generalized linear models: families, links, fitting, mixed models, and full and partial credibility."""
