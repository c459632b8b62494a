"""Two-way crossed classification: y = μ + row effect + column effect + interaction + error.

Equation numbers are those of section 5 of Fung and Xu (2009). Variances are listed as (b₁, b₂, a): the first
factor, the second, and their interaction.
"""
