"""Random effects in a GLM: likelihood methods, and credibility on the many-level factors."""
