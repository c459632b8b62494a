"""Maximum likelihood for variance components: y ~ N(μ, σ²V), with V = errors + Σ γₖ ZₖZₖ' and γₖ = aₖ/σ².

A model supplies log|V| and r'V⁻¹r with their derivatives. This package profiles σ² out, holds what is known, searches
the rest with 0 allowed, and finds the standard errors. The nested, crossed and drifting models all go through it.
"""
