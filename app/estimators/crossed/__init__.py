"""Two-way crossed classification: y = μ + row effect + column effect + interaction + error.

Equation numbers are those of section 5 of the paper on linear mixed models in credibility (Variance 2:1). Variances
are listed as (b₁, b₂, a): the first factor, the second, and their interaction.
"""
