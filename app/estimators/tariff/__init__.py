"""A multiplicative tariff as one penalised GLM, whose variances give every relativity its credibility.

`pricing.fit_tariff` is the way in. `terms`, `curves` and `geography` make its terms.
"""
